//! An MCP client's own JSON as the configuration, or included in it.

use std::path::Path;

use keyward_tests::upstreams::Sse;
use keyward_tests::{ADA, BOB, Browser, PASSWORD, Process, Reply, Send, keyward, run, spawn_app};
use serde_json::{Value, json};
use tempfile::{TempDir, tempdir};

use crate::mcp_client::CHILD;

fn save(directory: &TempDir, name: &str, bytes: impl AsRef<[u8]>) -> std::path::PathBuf {
    let path = directory.path().join(name);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(&path, bytes).unwrap();
    path
}

fn command(directory: &TempDir, file: &Path) -> tokio::process::Command {
    let mut command = Process::command(&directory.path().join("data"));
    command.arg("--config").arg(file);
    command
}

/// The ids in the start-up notes.
fn served(server: &Process) -> Vec<&str> {
    let urls = server.banner.lines().filter_map(|line| line.strip_prefix("  MCP      "));
    urls.map(|url| url.rsplit('/').nth(1).unwrap()).collect()
}

async fn call(server: &Process, agent: &str, tool: &str) -> Reply {
    let path = format!("/{agent}/mcp");
    let token = server.grant(ADA, &path).await.access_token;
    server.tool(&path, tool, json!({})).bearer_auth(token).reply().await
}

async fn result(server: &Process, agent: &str, tool: &str) -> Value {
    call(server, agent, tool).await.expect(200).json()["result"].take()
}

#[tokio::test]
async fn claude_desktops_file_is_served_to_the_owner_alone_however_it_was_saved() {
    let text = format!(
        "// Mine\r\n{{\r\n \"globalShortcut\": \"\", /* the app's own */\r\n \"mcpServers\": {{\r\n  \
         \"notes\": {{\"command\": {}, \"args\": [\"\",], \"env\": {{\"WORD\": \"é // x\", \"PORT\": 80,}},}},\r\n }},\r\n}}\r\n",
        json!(CHILD)
    );
    let utf16: Vec<u8> =
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.clone().into_bytes(), format!("\u{feff}{text}").into_bytes(), utf16] {
        let directory = tempdir().unwrap();
        let server =
            Process::start(&mut command(&directory, &save(&directory, "config.txt", bytes))).await;
        assert_eq!(served(&server), ["notes"]);
        let seen = result(&server, "notes", "env").await;
        assert_eq!((&seen["env"]["WORD"], &seen["env"]["PORT"]), (&json!("é // x"), &json!("80")));

        let mut add = keyward();
        add.args(["user", "add", BOB, "--password-stdin", "--data-dir"])
            .arg(directory.path().join("data"));
        run(&mut add, PASSWORD).await.ok();
        let page = Browser::signed_in(&server, BOB)
            .await
            .open(&server.flow("/notes/mcp").await.url())
            .await;
        assert!(!page.text.contains("value=\"approve\""), "{page:?}");
    }
}

#[tokio::test]
async fn variables_are_expanded_as_the_clients_do_and_reach_only_the_server_that_names_them() {
    let directory = tempdir().unwrap();
    save(
        &directory,
        "work/.env",
        "\u{feff}# secrets\r\nexport FILED=\"a\\nb\" # note\r\nBARE = two words\r\nSET=file\r\n",
    );
    let script = "ARGUMENTS=\"$1 $2\" exec \"$0\"";
    let file = json!({"inputs": [], "servers": {
        "a": {
            "type": "stdio", "command": "sh", "envFile": "${workspaceFolder}${/}.env",
            "args": ["-c", script, CHILD, "${env:TOKEN}", "Authorization:${SET}"],
            "env": {"SET": "${TOKEN}|${NOT_SET:-none}|$TOKEN|${workspaceFolderBasename}", "AT": "${HOME}", "INHERITED": null},
        },
        "b": {"command": format!("'{CHILD}' plain"), "cwd": ".vscode"},
        "off": {"disabled": true, "env": {"A": "${env:OTHERS}"}},
    }});
    let mut command =
        command(&directory, &save(&directory, "work/.vscode/mcp.json", file.to_string()));
    let server = Process::start(
        command
            .env("TOKEN", "s ${HOME}\n")
            .env("INHERITED", "1")
            .env("OTHERS", "1")
            .env("HOME", "/h"),
    )
    .await;

    let (a, b) = (result(&server, "a", "env").await, result(&server, "b", "env").await);
    for (name, value) in [
        ("SET", json!("s ${HOME}|none|$TOKEN|work")),
        ("ARGUMENTS", json!("s ${HOME} Authorization:${SET}")),
        ("FILED", json!("a\nb")),
        ("BARE", json!("two words")),
        ("INHERITED", Value::Null),
        ("OTHERS", Value::Null),
    ] {
        assert_eq!(a["env"][name], value, "{name}");
    }
    assert_eq!(
        [&b["env"]["TOKEN"], &b["env"]["HOME"], &b["env"]["INHERITED"]],
        [&Value::Null, &json!("/h"), &json!("1")]
    );
    for (agent, place) in [("a", "work"), ("b", "work/.vscode")] {
        let expected = directory.path().join(place).canonicalize().unwrap();
        assert_eq!(result(&server, agent, "state").await["directory"], json!(expected));
    }
}

#[tokio::test]
async fn a_url_is_an_upstream_that_gets_its_headers() {
    let (directory, upstream) = (tempdir().unwrap(), std::sync::Arc::new(Sse::default()));
    let entry = json!({"type": "sse", "url": "${BASE}/sse", "headers": {"Authorization": "Bearer ${TOKEN}"}});
    let file =
        save(&directory, "settings.json", json!({"mcp": {"servers": {"old": entry}}}).to_string());
    let base = spawn_app(upstream.routes()).await;
    let server =
        Process::start(command(&directory, &file).env("BASE", base).env("TOKEN", "theirs")).await;
    call(&server, "old", "pid").await.expect(200).says("content");
    assert_eq!(upstream.seen.lock().await[0]["authorization"], "Bearer theirs");
}

#[tokio::test]
async fn every_name_gets_an_id_of_its_own_that_other_names_do_not_move() {
    let long = "x".repeat(80);
    let ids = async |names: &[&str]| {
        let directory = tempdir().unwrap();
        let servers = Value::from_iter(names.iter().map(|name| (*name, json!({"command": CHILD}))));
        let file = save(&directory, "a.json", json!({"mcpServers": servers}).to_string());
        let server = Process::start(&mut command(&directory, &file)).await;
        assert_eq!(server.log().contains("gives a-b too"), names.contains(&"a-b"));
        served(&server).join(" ")
    };
    let odd = ["Brave Search", "GitHub", "api", "io.github.org/my_server", &long, "日本語"];
    let expected = format!(
        "brave-search GitHub api-server io-github-org-my-server {} server-77710a",
        &long[..56]
    );
    assert_eq!(ids(&odd).await, expected);

    let rivals = ids(&["A B", "a-b", "a.b"]).await;
    let [first, "a-b", last] = rivals.split(' ').collect::<Vec<_>>()[..] else {
        panic!("{rivals}")
    };
    assert_ne!(first, last);
    assert_eq!(ids(&["a-b", "a.b"]).await, format!("a-b {last}"));
    let copied = ids(&["a-b", last, "a.b"]).await;
    assert!(copied.starts_with(&format!("a-b {last} a-b-")) && !copied.ends_with(last), "{copied}");
}

#[tokio::test]
async fn what_cannot_be_used_is_said_with_no_secret_and_the_rest_is_served() {
    let directory = tempdir().unwrap();
    save(&directory, "bad.env", "A=1\nhunter2\n");
    let port = keyward_tests::free_port();
    let cases = [
        (json!({"command": CHILD, "disabled": true}), "is disabled"),
        (json!({"command": CHILD, "enabled": false}), "is disabled"),
        (json!({"command": CHILD, "env": {"A": "hunter2${NOT_SET}"}}), "NOT_SET is not set"),
        (json!({"command": CHILD, "args": ["${input:key}"]}), "only the editor knows ${input:key}"),
        (json!({"command": CHILD, "args": ["${KEYWARD_OWNER_PASSWORD}"]}), "is Keyward's own"),
        (json!({"command": CHILD, "args": "hunter2"}), "must be a list"),
        (json!({"command": CHILD, "args": [["hunter2"]]}), "not a string"),
        (json!({"command": CHILD, "env": ["A=hunter2"]}), "must be an object"),
        (json!({"command": CHILD, "envFile": "bad.env"}), "line 2 is not NAME=value"),
        (json!({"command": CHILD, "envFile": "none.env"}), "cannot read"),
        (json!({"command": CHILD, "sandboxEnabled": true}), "asks for a sandbox"),
        (json!({"command": "a 'hunter2"}), "quote that is not closed"),
        (json!({"command": "''"}), "name a program"),
        (json!({"command": CHILD, "disabled": "True"}), "is disabled"),
        (json!({"command": CHILD, "enabled": 0}), "is disabled"),
        (json!({"command": "KEY=hunter2 npx"}), "starts with a variable"),
        (json!({"command": CHILD, "args": ["${NOT_SET:-${HOME}}"]}), "inside another"),
        (
            json!({"command": "", "url": "http://localhost:1", "headers": {"A:hunter2": ""}}),
            "not a header name",
        ),
        (json!({"type": "ws", "url": "ws://localhost/hunter2"}), "must be stdio"),
        (json!({"url": "unix:///hunter2.sock"}), "not a web address"),
        (json!({"url": "http://a:hunter2@localhost"}), "must not hold a user name"),
        (
            json!({"url": "http://localhost:1", "headers": {"A": "hunter2\nB: c"}}),
            "control character",
        ),
        (json!({"url": format!("http://localhost:{port}/good/mcp")}), "this server's own"),
        (
            json!({"command": CHILD, "args": ["mcp-remote", format!("http://127.0.0.1:{port}/mcp")]}),
            "this server's own",
        ),
        (json!("hunter2"), "neither a \"command\" nor a \"url\""),
    ];
    let mut servers = Value::from_iter(
        (10..).zip(&cases).map(|(n, (entry, _))| (format!("s{n}"), entry.clone())),
    );
    servers["good"] = json!({"command": CHILD, "timeout": 5, "disabledTools": ["x"], "autoApprove": ["y"], "headers": {}});
    let file = json!({"mcpServers": servers, "projects": {"/p": {"mcpServers": {"x": {}}}, "/q": {"mcpServers": {}}}});
    let mut command = command(&directory, &save(&directory, "a.json", file.to_string()));
    let server = Process::start(command.args(["--listen", &port.to_string()])).await;

    assert_eq!(served(&server), ["good"]);
    let log = server.log();
    for (n, (_, cause)) in (10..).zip(cases) {
        assert!(
            log.lines().any(|line| line.contains(&format!("\"s{n}\"")) && line.contains(cause)),
            "{cause}: {log}"
        );
    }
    assert!(log.contains("this is ignored: \"disabledTools\", \"timeout\"\n"), "{log}");
    assert!(
        log.contains("project \"/p\"") && !log.contains("/q") && !log.contains("hunter2"),
        "{log}"
    );
}

#[tokio::test]
async fn a_file_with_nothing_to_serve_stops_the_start_and_says_why() {
    let directory = tempdir().unwrap();
    let (deep, large) =
        (format!("{{\"a\": {}", "[".repeat(100_000)), format!("{{{}}}", " ".repeat(16 << 20)));
    for (text, cause) in [
        ("{\"mcpServers\": {\n\"a\": {\"args\": [\"hunter2\" \"b\"]}}}", "line 2: Expected comma"),
        ("{\"mcpServers\": {\n\n\"a\": {\"command\": \"hunter2", "line 3: Unterminated"),
        ("{\n“mcpServers”: {}}", "curly quotes"),
        ("{\"mcpServers\": {\"a\": {\"command\": \"C:\\Users\\hunter2\"}}}", "Windows path twice"),
        ("{\"mcpservers\": {}}", "no \"mcpServers\" or \"servers\""),
        ("{\"mcpServers\": []}", "must be an object"),
        ("{\"mcpServers\": {}}", "no server that can be served"),
        ("{\"mcpServers\": {\"a\": {\"command\": \"a\", \"disabled\": true}}}", "is disabled"),
        (&deep, "depth"),
        (&large, "larger than 16 MiB"),
    ] {
        let ran =
            run(&mut command(&directory, &save(&directory, "a.json", text)), "").await.fails(cause);
        assert!(
            !ran.stderr.contains("hunter2") && !directory.path().join("data").exists(),
            "{ran:?}"
        );
    }
}

#[tokio::test]
async fn a_toml_file_includes_servers_and_gives_them_its_own_rules() {
    let directory = tempdir().unwrap();
    let child = json!({"command": CHILD, "env": {"A": "theirs", "B": "theirs"}});
    let servers = json!({"mcpServers": {"ruled": child, "plain": child, "own": child, "off": {"disabled": true}, "mended": {"command": "${input:a}"}}});
    save(&directory, "etc/servers.json", servers.to_string());
    let toml = "include = 'servers.json'\nagents = [\n{ id = 'ruled', tool_scopes.state = 'look', mcp_env.B = 'ours' },\n\
        { id = 'own', mcp = 'builtin' },\n{ id = 'off', tool_scopes.x = 'y' },\n\
        { id = 'gone', access = 'everyone' },\n{ id = 'mended', mcp = 'builtin' }]";
    let server =
        Process::start(&mut command(&directory, &save(&directory, "etc/keyward.toml", toml))).await;

    assert_eq!(served(&server), ["ruled", "own", "mended", "plain"]);
    call(&server, "ruled", "state").await.expect(403);
    call(&server, "plain", "state").await.expect(200);
    call(&server, "own", "whoami").await.expect(200).says(ADA);
    let seen = result(&server, "ruled", "env").await;
    assert_eq!([&seen["env"]["A"], &seen["env"]["B"]], ["theirs", "ours"]);
    server.logs("as agent \"own\" has one already").await;
    server.logs("\"gone\" serves nothing, as no included file").await;
    assert!(!server.log().contains("mended"), "{}", server.log());

    for (toml, cause) in [
        ("include = 'none.json'", "cannot read"),
        ("include = 'keyward.toml'", "this is not JSON"),
        ("include = 1", "a list of paths"),
    ] {
        run(&mut command(&directory, &save(&directory, "etc/b.toml", toml)), "").await.fails(cause);
    }
}
