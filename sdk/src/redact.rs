//! Making someone else's text fit for an error, which ends up in terminals and logs.

use serde_json::Value;

use crate::credential::is_credential;

const MARK: &str = "[redacted]";

/// The ends of the names of JSON fields whose values are left out. FastAPI echoes the request, with
/// any password in it, as `input`.
const WITHHELD: [&str; 7] =
    ["password", "secret", "token", "key", "authorization", "cookie", "input"];

/// `text` without `secrets`.
pub(crate) fn redacted(text: &str, secrets: &[&str]) -> String {
    let secrets = secrets.iter().filter(|secret| !secret.is_empty());
    secrets.fold(text.to_owned(), |text, secret| text.replace(secret, MARK))
}

/// `text`, bounded, with nothing that steers a terminal or has the form of a key or a JWT.
pub(crate) fn printable(text: &str) -> String {
    const MAX_CHARS: usize = 1000;
    let steers =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let text = without_credentials(text);
    text.chars().take(MAX_CHARS).map(|c| if steers(c) { ' ' } else { c }).collect()
}

pub(crate) fn without_credentials(text: &str) -> String {
    let ends_word = |c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c);
    let mut clean = String::new();
    for mut piece in text.split_inclusive(ends_word) {
        // The digits of an escape, as in `Bearer%20…`, are no part of the word.
        if clean.ends_with('%')
            && let Some((digits, rest)) = piece.split_at_checked(2)
            && digits.bytes().all(|digit| digit.is_ascii_hexdigit())
        {
            clean += digits;
            piece = rest;
        }
        let word = piece.trim_end_matches(ends_word).trim_end_matches('.');
        clean += if is_credential(word) { MARK } else { word };
        clean += &piece[word.len()..];
    }
    clean
}

/// `json` with all its text made [`printable`], and without `secrets` or fields named like one.
pub(crate) fn redacted_json(json: &Value, secrets: &[&str]) -> Value {
    let clean = |text: &str| printable(&redacted(text, secrets));
    match json {
        Value::String(text) => clean(text).into(),
        Value::Array(items) => items.iter().map(|item| redacted_json(item, secrets)).collect(),
        Value::Object(fields) => (fields.iter())
            .map(|(name, value)| {
                let value =
                    if is_withheld(name) { MARK.into() } else { redacted_json(value, secrets) };
                (clean(name), value)
            })
            .collect(),
        _ => json.clone(),
    }
}

fn is_withheld(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    WITHHELD.iter().any(|end| name.ends_with(end))
}
