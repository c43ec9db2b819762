//! The challenge, the metadata, CORS, and the checks on `Host` and `Origin`.

use keyward_tests::*;
use reqwest::Method;
use serde_json::json;

const RESOURCE: &str = "/.well-known/oauth-protected-resource";
const SERVER: &str = "/.well-known/oauth-authorization-server";

#[tokio::test]
async fn each_mcp_url_leads_to_metadata_that_names_that_very_url() {
    let server = Server::start().await;
    let url = &server.url;
    for path in ["/mcp", "/default/mcp", "/mcp/"] {
        for method in [Method::GET, Method::POST, Method::DELETE] {
            let challenge = server.request(method, path).reply().await.expect(401);
            assert_eq!(
                challenge.header("www-authenticate"),
                format!(r#"Bearer resource_metadata="{url}{RESOURCE}{path}", scope="mcp""#)
            );
        }
        let metadata = server.get(&format!("{RESOURCE}{path}")).reply().await.json();
        assert_eq!(
            (&metadata["resource"], &metadata["authorization_servers"]),
            (&json!(format!("{url}{path}")), &json!([url]))
        );
    }
    assert_eq!(server.get(RESOURCE).reply().await.field("resource"), format!("{url}/mcp"));
    server.get(&format!("{RESOURCE}/other/mcp")).reply().await.expect(404);
    let challenge = server.whoami("a.b.c", "/mcp/").await.expect(401);
    assert!(
        challenge
            .header("www-authenticate")
            .starts_with(r#"Bearer error="invalid_token", resource_metadata="#)
    );
}

#[tokio::test]
async fn urls_come_from_the_configuration_and_never_from_the_request() {
    let server = Server::start().await;
    let honest = server.get(SERVER).reply().await;
    let spoofed = server
        .get(SERVER)
        .header("host", "evil.example")
        .header("x-forwarded-host", "evil.example");
    assert_eq!(spoofed.header("x-forwarded-proto", "https").reply().await.text, honest.text);
    let metadata = honest.json();
    assert_eq!(metadata["issuer"], server.url);
    assert_eq!(metadata["code_challenge_methods_supported"], json!(["S256"]));
    assert_eq!(metadata["token_endpoint_auth_methods_supported"][0], "none");
    assert_eq!(metadata["client_id_metadata_document_supported"], true);
    assert_eq!(metadata["authorization_response_iss_parameter_supported"], true);
}

#[tokio::test]
async fn a_client_that_misses_discovery_signs_in_on_the_routes_that_it_guesses() {
    let server = Server::start().await;
    let metadata = json!({"redirect_uris": [CALLBACK], "token_endpoint_auth_method": "none"});
    let flow = Flow::new(
        &server,
        &server.post("/register").json(&metadata).reply().await.expect(201).field("client_id"),
    );
    let browser = Browser::signed_in(&server, ADA).await;
    let forwarded = browser.open(&flow.url().replace("/oauth/authorize", "/authorize")).await;
    let code = browser.approve(forwarded.header("location")).await.redirect_param("code").unwrap();
    let fields =
        [("grant_type", "authorization_code"), ("code", &code), ("code_verifier", VERIFIER)];
    server
        .whoami(&flow.call("/token", &fields).reply().await.field("access_token"), "/mcp")
        .await
        .expect(200);
}

#[tokio::test]
async fn preflight_is_answered_before_authentication_and_never_allows_credentials() {
    let server = Server::start().await;
    let inspector = "http://localhost:6274";
    for path in [
        "/mcp",
        RESOURCE,
        SERVER,
        "/oauth/register",
        "/oauth/token",
        "/oauth/revoke",
        "/token",
        "/api/v1/me",
    ] {
        let request = server
            .request(Method::OPTIONS, path)
            .header("origin", inspector)
            .header("access-control-request-method", "POST");
        let reply = request
            .header("access-control-request-headers", "mcp-param-x,last-event-id")
            .reply()
            .await
            .expect(204);
        assert!([inspector, "*"].contains(&reply.header("access-control-allow-origin")), "{path}");
        assert_eq!(reply.header("access-control-allow-headers"), "mcp-param-x,last-event-id");
        assert_eq!(reply.header("access-control-allow-credentials"), "");
    }
    let refused = server.mcp("/mcp").header("origin", inspector).reply().await.expect(401);
    assert_eq!(
        (refused.header("access-control-allow-origin"), refused.header("vary")),
        (inspector, "Origin")
    );
    assert!(
        refused
            .header("access-control-expose-headers")
            .starts_with("WWW-Authenticate, Mcp-Session-Id")
    );
    let page = server.get("/oauth/authorize").header("origin", inspector).reply().await;
    assert_eq!(page.header("access-control-allow-origin"), "");
}

#[tokio::test]
async fn a_rebound_name_or_a_foreign_origin_is_refused_even_with_a_good_token() {
    let server = Server::with(
        "allowed_origins = ['https://App.example.com/']\nallowed_hosts = ['internal']",
    )
    .await;
    let token = server.grant(ADA, "/mcp").await.access_token;
    let call = async |name: &str, value: &str| {
        server
            .tool("/mcp", "whoami", json!({}))
            .bearer_auth(&token)
            .header(name, value)
            .reply()
            .await
    };
    for origin in [
        "https://evil.example",
        "null",
        "http://localhost.evil.example",
        "http://app.example.com",
        "http://localhost:1@evil.example",
    ] {
        assert_eq!(
            call("origin", origin)
                .await
                .refused(403, "forbidden", "allowed_origins")
                .header("access-control-allow-origin"),
            ""
        );
    }
    for origin in ["https://app.example.com", "http://[::1]:5173", &server.url] {
        call("origin", origin).await.expect(200);
    }
    for host in ["evil.example", "127.0.0.1.evil.example:80"] {
        call("host", host).await.refused(403, "forbidden", "Host");
        server.get("/account").header("host", host).reply().await.expect(403);
    }
    for host in ["LOCALHOST:1", "internal:8080"] {
        call("host", host).await.expect(200);
    }
    server.get("/healthz").header("host", "pod-7").reply().await.expect(200);
}
