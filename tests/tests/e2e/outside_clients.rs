//! What the real clients of `tests/interop/clients` depend on, checked with only Rust installed.

use keyward_tests::{ADA, Browser, Send, Server};
use reqwest::Method;
use serde_json::{Value, json};

const SCOPED: &str = r#"
    [scopes.admin]
    [scopes.report]
    [[agents]]
    id = "default"
    mcp = "builtin"
    tool_scopes = { echo = "write" }
"#;

#[tokio::test]
async fn ending_a_session_is_not_answered_with_a_status_that_clients_take_for_failure() {
    let server = Server::start().await;
    let token = server.grant(ADA, "/mcp").await.access_token;
    let session = server.session(&token, "/mcp").await;
    let send = async |request: reqwest::RequestBuilder| {
        request.bearer_auth(&token).header("mcp-session-id", &session).reply().await
    };
    send(server.request(Method::DELETE, "/mcp")).await.expect(200);
    let ping = json!({"jsonrpc": "2.0", "id": 1, "method": "ping"});
    send(server.mcp("/mcp").json(&ping)).await.expect(404);
}

#[tokio::test]
async fn a_machine_that_repeats_the_advertised_scope_does_not_lose_those_it_was_given() {
    let server = Server::with(SCOPED).await;
    let add = ["client", "add", "Job", "--json", "--agent", "default", "--scope", "write report"];
    let client: Value = serde_json::from_str(&server.operate(&add, "").await.stdout).unwrap();
    for (asked, granted, echo) in [
        ("mcp", "report write", 200),
        ("mcp offline_access", "report write", 200),
        ("report", "report", 403),
        ("mcp admin", "mcp", 403),
    ] {
        let request = server
            .post("/oauth/token")
            .basic_auth(client["client_id"].as_str().unwrap(), client["client_secret"].as_str())
            .form(&[("grant_type", "client_credentials"), ("scope", asked)]);
        let answer = request.reply().await.expect(200);
        assert_eq!(answer.field("scope"), granted, "for {asked}");
        let call = server.tool("/mcp", "echo", json!({"message": "hello"}));
        call.bearer_auth(answer.field("access_token")).reply().await.expect(echo);
    }
}

#[tokio::test]
async fn a_client_that_cannot_step_up_gets_only_the_offered_scopes_that_the_person_ticks() {
    let server = Server::with(SCOPED).await;
    let (flow, browser) = (server.flow("/mcp").await, Browser::signed_in(&server, ADA).await);
    for (ticked, granted, echo) in
        [("", "mcp", 403), ("write", "mcp write", 200), ("admin", "mcp", 403)]
    {
        // The client cannot tick the box through its own URL.
        let url = flow.set("also", "write").url();
        assert!(!browser.open(&url).await.says("show=more").text.contains("type=\"checkbox\""));
        let page = browser.open(&format!("{url}&show=more")).await;
        let page = page.says(r#"<input type="checkbox" name="also" value="write">"#);
        let typed = [("decision", "approve"), ("also", ticked)];
        let code = browser.submit(&page, "Allow", &typed).await.redirect_param("code").unwrap();
        let answer = flow.exchange(&code, &[]).reply().await.expect(200);
        assert_eq!(answer.field("scope"), granted, "for {ticked:?}");
        let call = server.tool("/mcp", "echo", json!({"message": "hello"}));
        call.bearer_auth(answer.field("access_token")).reply().await.expect(echo);
    }
}

#[tokio::test]
async fn answering_again_with_a_scope_unticked_does_not_hand_over_the_wider_code() {
    let server = Server::with(SCOPED).await;
    let (flow, browser) = (server.flow("/mcp").await, Browser::signed_in(&server, ADA).await);
    let page = browser.open(&flow.url()).await;
    browser.submit(&page, "Allow", &[("decision", "approve"), ("also", "write")]).await.expect(303);
    let again = browser.submit(&page, "Allow", &[("decision", "approve")]).await;
    again.expect(200).says("Already answered");
}
