//! An agent's id for each server's name.
//!
//! Tokens are for an id. None is a count or depends on the order of the file, so that moving,
//! disabling or removing a server hands its grants to no other. A name that is an id always has it.

use std::collections::HashMap;

use crate::config::agents::is_reserved;
use crate::config::values::is_slug;
use crate::crypto;

/// Leaves room for a suffix.
const MAX_STEM: usize = 56;

/// One id for each name, in their order.
pub(super) fn for_names<'a>(names: impl Iterator<Item = &'a String>) -> Vec<String> {
    let wishes: Vec<(&String, String)> = names.map(|name| (name, wished(name))).collect();
    let mut rivals = HashMap::<String, usize>::new();
    for (_, wish) in &wishes {
        *rivals.entry(wish.to_ascii_lowercase()).or_default() += 1;
    }

    let mut ids = Vec::new();
    for (name, wish) in wishes {
        let folded = wish.to_ascii_lowercase();
        let is_sure = *name == folded || rivals.get(&folded) == Some(&1);
        ids.push(if is_sure && !wish.is_empty() { wish } else { marked(&folded, name, &rivals) });
    }
    ids
}

/// The id that `name` would have had in place of `id`, but for another name.
pub(super) fn taken_wish(name: &str, id: &str) -> Option<String> {
    Some(wished(name)).filter(|wish| !wish.is_empty() && wish != id)
}

fn wished(name: &str) -> String {
    let folded = name.to_ascii_lowercase();
    if is_slug(&folded) && !is_reserved(&folded) {
        return name.to_owned();
    }
    let words = folded.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let stem: String = words.collect::<Vec<_>>().join("-").chars().take(MAX_STEM).collect();
    if is_reserved(&stem) { format!("{stem}-server") } else { stem }
}

/// `stem` and the first six digits of the name's hash, or the next six if that is what another name wishes.
fn marked(stem: &str, name: &str, wishes: &HashMap<String, usize>) -> String {
    let stem = if stem.is_empty() { "server" } else { &stem[..stem.len().min(MAX_STEM)] };
    let hash = crypto::sha256(name);
    let with = |digits: &[u8]| format!("{stem}-{}", hex::encode(digits));
    let free = hash.chunks(3).map(with).find(|id| !wishes.contains_key(id));
    free.unwrap_or_else(|| with(&hash[..3]))
}
