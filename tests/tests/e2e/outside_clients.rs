//! What the real clients of `tests/interop/clients` depend on, checked with only Rust installed.

use keyward_tests::{ADA, Send, Server};
use reqwest::Method;
use serde_json::json;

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
