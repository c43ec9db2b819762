//! A grant holds only its own agent's scopes, and only those that the person left ticked.

use keyward_tests::*;
use serde_json::Value;

const TWO_AGENTS: &str = r#"
    [scopes]
    "notes:write" = { implies = ["notes:read"] }
    "files:write" = { implies = ["files:read"] }
    admin = { implies = ["notes:write", "files:write"] }
    "notes:read" = {}
    "files:read" = {}
    billing = { description = "Checked by the servers themselves" }

    [[agents]]
    id = "notes"
    mcp = "builtin"
    tool_scopes = { echo = "notes:write" }

    [[agents]]
    id = "files"
    mcp = "builtin"
    tool_scopes = { echo = "files:write" }
"#;

/// The scope of the token that allowing `flow` with these fields gives.
async fn granted(server: &Server, flow: &Flow, typed: &[(&str, &str)]) -> Reply {
    let browser = Browser::signed_in(server, ADA).await;
    let typed = [typed, &[("decision", "approve")]].concat();
    let answer = browser.submit(&browser.open(&flow.url()).await, "Allow", &typed).await;
    let tokens = flow.exchange(&answer.redirect_param("code").unwrap(), &[]).reply().await;
    assert_eq!(claims(&tokens.field("access_token"))["scope"], tokens.json()["scope"]);
    tokens
}

#[tokio::test]
async fn a_client_that_asks_for_every_scope_gets_only_those_of_its_agent() {
    let server = Server::with(TWO_AGENTS).await;
    let metadata = server.get("/.well-known/oauth-authorization-server").reply().await.json();
    let all = metadata["scopes_supported"].as_array().unwrap().iter().filter_map(Value::as_str);
    let flow = server.flow("/notes/mcp").await.set("scope", &all.collect::<Vec<_>>().join(" "));
    let page = Browser::signed_in(&server, ADA).await.open(&flow.url()).await;
    assert!(!page.text.contains("<code>files:"));

    let tokens = granted(&server, &flow, &[]).await;
    assert_eq!(tokens.field("scope"), "admin billing mcp notes:read notes:write");
    let narrowed = flow.refresh(&tokens.field("refresh_token"), &[("scope", "files:write")]).await;
    assert_eq!(narrowed.field("scope"), "mcp");
    let picked = granted(&server, &flow.without("resource"), &[("agent", "files")]).await;
    assert_eq!(picked.field("scope"), "admin billing files:read files:write mcp");
    assert_eq!(granted(&server, &flow.set("scope", "files:read"), &[]).await.field("scope"), "mcp");
}

#[tokio::test]
async fn the_person_can_leave_out_each_scope_but_cannot_write_one_in() {
    let server = Server::with(TWO_AGENTS).await;
    let flow = server.flow("/notes/mcp").await.set("scope", "notes:write notes:read");
    for (ticked, scope) in [
        (&[("scope", "mcp"), ("scope", "notes:read")][..], "notes:read"),
        (&[("scope", "mcp")], "mcp"),
        (&[("scope", "mcp"), ("scope", "admin"), ("also", "files:write")], "mcp"),
    ] {
        let tokens = granted(&server, &flow, ticked).await;
        assert_eq!(tokens.field("scope"), scope);
        let again = flow.refresh(&tokens.field("refresh_token"), &[("scope", "notes:write")]).await;
        let echo = server.tool("/notes/mcp", "echo", serde_json::json!({"message": "hi"}));
        echo.bearer_auth(again.field("access_token")).reply().await.expect(403);
    }
}

#[tokio::test]
async fn a_machine_client_of_two_agents_gets_each_agents_scopes_apart() {
    let server = Server::with(TWO_AGENTS).await;
    let add = "client add robot --json --agent notes --agent files --scope notes:write,files:write";
    let added = server.operate(&Vec::from_iter(add.split(' ')), "").await.ok();
    let added: Value = serde_json::from_str(&added).unwrap();
    let fields = [
        ("grant_type", "client_credentials"),
        ("client_secret", added["client_secret"].as_str().unwrap()),
        ("resource", &format!("{}/files/mcp", server.url)),
    ];
    let robot = Flow::new(&server, added["client_id"].as_str().unwrap());
    assert_eq!(robot.call("/oauth/token", &fields).reply().await.field("scope"), "files:write");
}
