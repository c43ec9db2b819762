//! `keyward serve --watch`.

use std::io::Write;
use std::path::PathBuf;

use keyward_tests::{
    ADA, BOB, PASSWORD, Process, Send, eventually, keyward, run, spawn_app, upstreams,
};
use reqwest::Method;
use serde_json::json;
use tempfile::{TempDir, tempdir};

use crate::mcp_client::{CHILD, Client, Events};
use crate::slow_callers::hold_message;

const APPLIED: &str = "applied the changed configuration";
const REFUSED: &str = "the changed configuration is not applied";

struct Watched {
    server: Process,
    file: PathBuf,
    directory: TempDir,
}

impl std::ops::Deref for Watched {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.server
    }
}

impl Watched {
    async fn start(text: &str) -> Self {
        let directory = tempdir().unwrap();
        let mut command = Process::configured(directory.path(), text);
        let server = Process::start(command.arg("--watch").env("TOKEN", "hunter2")).await;
        Self { server, file: directory.path().join("keyward.toml"), directory }
    }

    /// Does `change`, and waits for the log's `verdict` on it.
    async fn after(&self, verdict: &str, change: impl FnOnce()) {
        let before = self.log().matches(verdict).count();
        change();
        eventually(verdict, async || self.log().matches(verdict).count() > before).await;
    }

    async fn save(&self, text: &str, verdict: &str) {
        self.after(verdict, || std::fs::write(&self.file, text).unwrap()).await;
    }

    async fn has_agent(&self, id: &str) -> bool {
        self.mcp(&format!("/{id}/mcp")).reply().await.status == 401
    }
}

fn child(more: &str) -> String {
    format!("[[agents]]\nid = 'default'\nmcp_command = {}\n{more}\n", json!([CHILD]))
}

fn builtin(id: &str) -> String {
    format!("[[agents]]\nid = '{id}'\nmcp = 'builtin'\n")
}

#[tokio::test]
async fn agents_come_and_go_while_an_unchanged_one_keeps_its_child_and_its_open_call() {
    let server = Watched::start(&(child("") + &builtin("old"))).await;
    let client = Client::bare(&server, ADA).await.in_session().await;
    let (pid, mut held) = (client.pid().await, client.hold("a").await);
    let old = server.grant(ADA, "/old/mcp").await;

    server.save(&(builtin("new") + &child("name = 'Renamed'")), APPLIED).await;
    server.whoami(&server.grant(ADA, "/new/mcp").await.access_token, "/new/mcp").await.expect(200);
    server.whoami(&old.access_token, "/old/mcp").await.expect(404);
    server.whoami(&old.access_token, "/new/mcp").await.expect(401);
    old.refresh().await.expect(400);

    client.call("release").await;
    assert_eq!(held.next().await.unwrap()["result"]["label"], "a");
    assert_eq!(client.pid().await, pid);
}

#[tokio::test]
async fn a_changed_server_is_stopped_and_its_session_goes_on_with_the_new_one() {
    let server = Watched::start(&child("mcp_env.A = 'old'")).await;
    let client = Client::bare(&server, ADA).await.in_session().await;
    let (tether, call) = client.tether("tether").await;
    call.await.unwrap().unwrap();

    server.save(&child("mcp_env.A = 'new'"), APPLIED).await;
    tether.snaps().await;
    assert_eq!(client.call("env").await["env"]["A"], "new");
}

#[tokio::test]
async fn a_new_scope_binds_at_once_and_a_new_secret_is_kept_from_an_unchanged_agents_next_child() {
    let server = Watched::start(&child("")).await;
    let client = Client::bare(&server, ADA).await;
    assert_eq!(client.in_session().await.call("env").await["env"]["TOKEN"], "hunter2");

    let other = "[[agents]]\nid = 'other'\nmcp_command = ['sh']\nmcp_env.A.env = 'TOKEN'";
    server.save(&(child("tool_scopes.state = 'look'") + other), APPLIED).await;
    client.tool("state", json!({})).reply().await.expect(403);
    server.get("/.well-known/oauth-authorization-server").reply().await.says("\"look\"");
    assert!(client.in_session().await.call("env").await["env"]["TOKEN"].is_null());
}

#[tokio::test]
async fn a_held_body_does_not_slip_under_a_new_rule_or_scope_and_outlasts_any_other_change() {
    let server = Watched::start(&child("")).await;
    let token = server.grant(ADA, "/mcp").await.access_token;
    for (change, status) in [
        ("name = 'Renamed'", "200"),
        ("tool_scopes.state = 'look'", "401"),
        ("tool_scopes.state = 'look'\ntool_access.pid = 'nobody'", "401"),
    ] {
        let held = hold_message(&server, &token).await;
        server.save(&child(change), APPLIED).await;
        assert_eq!(held.await, status, "{change}");
    }
}

#[tokio::test]
async fn whoever_loses_their_right_loses_their_open_streams_too() {
    let upstream = spawn_app(upstreams::streamable()).await;
    let agent =
        |rules: &str| format!("[[agents]]\nid = 'default'\nmcp = '{upstream}/mcp'\n{rules}");
    let server = Watched::start(&agent("access = 'everyone'\nmcp_accepts_keys = true")).await;
    let mut add = keyward();
    add.args(["user", "add", BOB, "--password-stdin", "--data-dir"]).arg(server.directory.path());
    run(&mut add, PASSWORD).await.ok();
    let listen = async |email: &str, with_key: bool| {
        let mut client = Client::bare(&server, email).await;
        if with_key {
            client.token = server.user_key(&server.jwt(email).await).await;
        }
        let client = client.in_session().await;
        (Events::open(client.http(Method::GET)).await, client)
    };
    let is_ended = async |(mut stream, client): (Events, Client), status: u16| {
        let end = tokio::time::timeout(std::time::Duration::from_secs(60), stream.next());
        assert_eq!(end.await.expect("the stream is still open"), None);
        client.tool("pid", json!({})).reply().await.expect(status);
    };
    let (bobs_token, bobs_key) = (listen(BOB, false).await, listen(BOB, true).await);
    let (mut adas_token, adas_key) = (listen(ADA, false).await, listen(ADA, true).await);

    server.save(&agent("mcp_accepts_keys = true"), APPLIED).await;
    is_ended(bobs_token, 401).await;
    is_ended(bobs_key, 401).await;
    adas_key.1.call("pid").await;

    server.save(&agent(""), APPLIED).await;
    is_ended(adas_key, 401).await;
    adas_token.1.call("announce").await;
    assert!(adas_token.0.next().await.is_some());

    server.save(&builtin("other"), APPLIED).await;
    is_ended(adas_token, 404).await;
}

#[tokio::test]
async fn a_broken_file_changes_nothing_and_a_mended_one_is_applied() {
    let server = Watched::start(&builtin("kept")).await;
    let added = builtin("added");
    for (broken, cause) in [
        (format!("{added}[[agents]]\nid = 'ke"), "line 5"),
        (String::new(), "is empty"),
        ("\u{feff}# made by a template\n".to_owned(), "is empty but for comments"),
        (format!("{added}{}", child("mcp_env.A.env = 'NOT_SET'")), "NOT_SET"),
        (format!("scopes.a.implies = ['typo']\n{added}"), "check its spelling"),
        (format!("include = 'later.json'\n{added}"), "later.json"),
    ] {
        server.save(&broken, REFUSED).await;
        assert!(server.log().lines().last().unwrap().contains(cause), "{}", server.log());
        assert!(server.has_agent("kept").await && !server.has_agent("added").await);
    }

    let later = json!({"mcpServers": {"later": {"command": CHILD}}}).to_string();
    server
        .after(APPLIED, || {
            std::fs::write(server.directory.path().join("later.json"), later).unwrap()
        })
        .await;
    assert!(server.has_agent("later").await && !server.has_agent("kept").await);

    server.after(REFUSED, || std::fs::remove_file(&server.file).unwrap()).await;
    assert!(server.has_agent("later").await);
    let mut health = keyward();
    run(health.args(["health", "--listen", &server.url, "--config"]).arg(&server.file), "")
        .await
        .ok();

    server.save("agents = []", APPLIED).await;
    assert!(!server.has_agent("later").await && !server.has_agent("default").await);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_first_half_of_a_file_is_not_applied_while_its_writer_has_it_open() {
    let whole = child("tool_scopes.state = 'look'");
    let server = Watched::start(&whole).await;
    let client = Client::bare(&server, ADA).await;

    let mut file = std::fs::File::create(&server.file).unwrap();
    file.write_all(child("").as_bytes()).unwrap();
    server.logs("not applied until its writer closes the file").await;
    client.tool("state", json!({})).reply().await.expect(403);

    server.after(APPLIED, move || file.write_all(b"tool_scopes.env = 'look'").unwrap()).await;
    client.call("state").await;
}

#[cfg(unix)]
#[tokio::test]
async fn a_clients_file_is_followed_through_a_swapped_link_and_a_slip_takes_no_server_away() {
    let servers = |a, b| json!({"mcpServers": {"a": a, "b": b}}).to_string();
    let (on, off) = (json!({"command": CHILD}), json!({"command": CHILD, "disabled": true}));
    let server = Watched::start(&servers(&on, &off)).await;

    let (target, link) = (server.directory.path().join("v2"), server.directory.path().join("link"));
    std::fs::write(&target, servers(&on, &on)).unwrap();
    std::os::unix::fs::symlink(target, &link).unwrap();
    server.after(APPLIED, || std::fs::rename(link, &server.file).unwrap()).await;
    assert!(server.has_agent("b").await);

    let slip = json!({"command": "${NOT_SET}"});
    server.save(&servers(&slip, &on), REFUSED).await;
    assert!(server.has_agent("a").await);

    server.save(&servers(&off, &off), APPLIED).await;
    for id in ["a", "b", "default"] {
        assert!(!server.has_agent(id).await, "{id}");
    }
}

#[tokio::test]
async fn a_setting_that_needs_a_restart_is_named_and_the_agents_are_still_applied() {
    let server = Watched::start(&format!("tokens.access_ttl = '1h'\n{}", builtin("a"))).await;
    let settings =
        "public_url = 'https://a.example'\ntokens.access_ttl = '2h'\napi.headers.A = 'hunter2'";
    server.save(&format!("{settings}\n{}", builtin("b")), "need a restart").await;
    let log = server.log();
    assert!(
        log.contains("\"api.headers.A public_url tokens.access_ttl\"") && !log.contains("hunter2"),
        "{log}"
    );
    server.whoami(&server.grant(ADA, "/b/mcp").await.access_token, "/b/mcp").await.expect(200);
}

#[tokio::test]
async fn a_server_that_is_removed_from_an_included_file_ends_though_rules_for_it_remain() {
    let directory = tempdir().unwrap();
    let included = directory.path().join("servers.json");
    std::fs::write(&included, json!({"mcpServers": {"a": {"command": CHILD}}}).to_string())
        .unwrap();
    let toml =
        format!("include = {}\n[[agents]]\nid = 'a'\naccess = 'everyone'\n", json!(included));
    let server = Watched::start(&toml).await;

    // A touch looks like a write that never ends.
    std::fs::File::open(&included).unwrap().set_modified(std::time::SystemTime::now()).unwrap();
    server.save(&(toml + &builtin("b")), APPLIED).await;
    assert!(server.has_agent("a").await);

    server.after(APPLIED, || std::fs::write(&included, r#"{"mcpServers": {}}"#).unwrap()).await;
    assert!(!server.has_agent("a").await && server.has_agent("b").await);
}
