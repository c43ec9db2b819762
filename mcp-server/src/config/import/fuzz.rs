//! What the fuzzer asserts of a client's file of servers.

use std::collections::BTreeSet;

use super::{env_file, parse, read};
use crate::config::agents::is_reserved;
use crate::config::{Access, Files, is_slug};

/// Every server has an id of its own, none is opened to more than the owner, and no note shows the
/// value of a variable.
pub(crate) fn servers(text: &str) {
    // That would have the fuzzer read any file of its machine.
    if parse(text).is_ok_and(|document| document.to_string().contains("envFile")) {
        return;
    }
    let path = "/nowhere/.mcp.json".as_ref();
    let Ok(imported) = read(text, path, &mut Files::default()) else { return };
    let mut seen = BTreeSet::new();
    for id in imported.agents.iter().map(|agent| &agent.id).chain(&imported.left_out) {
        let folded = id.to_ascii_lowercase();
        assert!(is_slug(&folded) && !is_reserved(id) && seen.insert(folded), "{id}");
    }
    for agent in &imported.agents {
        assert!(agent.access == Access::Owner && !agent.mcp_accepts_keys);
        assert!(agent.mcp_command.is_some() != agent.mcp.is_some());
    }
    let value = std::env::var("PATH").unwrap();
    for note in &imported.notes {
        assert!(!note.text.contains(&value) && !note.text.contains(['\n', '\r', '\x1b']));
    }
}

/// What is quoted in an `envFile` is read back.
pub(crate) fn variables(text: &str) {
    drop(env_file::parse(text));
    let value = text.replace('\\', "");
    let quoted = value.replace('"', "\\\"").replace('\n', "\\n");
    assert_eq!(env_file::parse(&format!("export A=\"{quoted}\" # b")).unwrap()["A"], value);
}
