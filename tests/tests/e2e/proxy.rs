//! What crosses the proxy to an HTTP upstream and back, and what does not.

use std::sync::{Arc, Mutex};

use axum::extract::Request;
use axum::response::{AppendHeaders, Html, IntoResponse, Redirect};
use axum::routing::{any, get};
use axum::{Json, Router};
use keyward_tests::{ADA, BOB, Logs, Send, Server, claims, free_port, raw, spawn_app};
use reqwest::{Method, RequestBuilder, StatusCode};
use serde_json::{Value, json};

/// Keyward in front of one upstream, which serves the agent `notes` and the API.
pub struct Proxied {
    pub server: Server,
    pub upstream: String,
    pub jwt: String,
    pub token: String,
}

impl Proxied {
    pub async fn to(app: Router) -> Self {
        Self::at(spawn_app(app).await, "").await
    }

    pub async fn at(upstream: String, more: &str) -> Self {
        let server = Server::with(&format!(
            r#"
            api = {{ upstream = "{upstream}/base" }}
            {more}
            [[agents]]
            id = "notes"
            mcp = "{upstream}/mcp"
            a2a = "{upstream}/a2a"
            mcp_headers = {{ X-Tenant = "acme" }}
            a2a_headers = {{ X-Team = "blue" }}
            "#
        ))
        .await;
        let (jwt, grant) = (server.jwt(ADA).await, server.grant(ADA, "/notes/mcp").await);
        Self { server, upstream, jwt, token: grant.access_token }
    }

    pub fn mcp(&self) -> RequestBuilder {
        self.server.mcp("/notes/mcp").bearer_auth(&self.token)
    }

    pub fn api(&self, method: Method, path: &str) -> RequestBuilder {
        self.server.request(method, path).bearer_auth(&self.jwt)
    }

    /// A request that no client library tidies up.
    async fn raw(&self, line: &str) -> String {
        let (url, jwt) = (&self.server.url, &self.jwt);
        let host = url.trim_start_matches("http://");
        let head = format!("{line} HTTP/1.1\r\nHost: {host}\r\nAuthorization: Bearer {jwt}\r\n");
        raw(url, format!("{head}Connection: close\r\n\r\n")).await
    }
}

/// Answers with the request as it arrived.
pub async fn mirror(request: Request) -> Json<Value> {
    let (head, body) = request.into_parts();
    let values = |name| head.headers.get_all(name).iter().map(|value| value.to_str().unwrap());
    let headers: Value = head
        .headers
        .keys()
        .map(|name| (name.as_str(), Vec::from_iter(values(name)).join(",")))
        .collect();
    let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
    Json(
        json!({"uri": head.uri.to_string(), "headers": headers, "body": String::from_utf8_lossy(&body)}),
    )
}

/// A mirror, and the URIs that it has been asked for.
pub fn watched() -> (Router, Arc<Mutex<Vec<String>>>) {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = seen.clone();
    let app = Router::new().fallback(async move |request: Request| {
        log.lock().unwrap().push(request.uri().to_string());
        mirror(request).await
    });
    (app, seen)
}

#[tokio::test]
async fn an_upstream_learns_who_calls_but_never_their_credential() {
    let proxied = Proxied::to(watched().0).await;
    let server = &proxied.server;
    let (user_key, agent_key) =
        (server.user_key(&proxied.jwt).await, server.agent_key(&proxied.jwt, "notes").await);
    let requests = [
        (proxied.mcp(), &proxied.token),
        (proxied.api(Method::GET, "/api/v1/things"), &proxied.jwt),
        (server.get("/api/v1/things").bearer_auth(&user_key), &user_key),
        (server.a2a("notes", "hi").header("x-agent-api-key", &agent_key), &agent_key),
    ];
    for (request, credential) in requests {
        let request = request.header("cookie", "a=crumb").query(&[("access_token", credential)]);
        let reply = request.reply().await.expect(200);
        assert!(
            !reply.text.contains(credential.as_str()) && !reply.text.contains("crumb"),
            "{reply:?}"
        );
        let headers = &reply.json()["headers"];
        assert_eq!(headers["host"], proxied.upstream.trim_start_matches("http://"));
        let assertion = claims(headers["x-keyward-assertion"].as_str().unwrap());
        assert_eq!(assertion["sub"], headers["x-keyward-subject"].as_str().unwrap());
    }
    assert_eq!(proxied.mcp().reply().await.json()["headers"]["x-keyward-email"], ADA);
}

#[tokio::test]
async fn a_caller_cannot_write_or_remove_what_an_upstream_trusts() {
    let proxied = Proxied::to(watched().0).await;
    let forged = "x-keyward-subject x-keyward-admin x_keyward_email x.keyward.email x-tenant x_tenant \
                  forwarded x-forwarded-for x-forwarded-host x-real-ip remote-user x-original-url \
                  x-http-method-override proxy proxy-authorization referer keep-alive te x-hop";
    let request = forged.split_whitespace().fold(proxied.mcp(), |r, name| r.header(name, "forged"));
    let request = request
        .header("connection", "X-Hop, x-keyward-email, x-tenant")
        .header("origin", &proxied.server.url)
        .header("mcp-param-user_id", "7")
        .header("last-event-id", "9");
    let reply = request.reply().await.expect(200);
    assert!(!reply.text.contains("forged"), "{}", reply.text);
    let headers = &reply.json()["headers"];
    assert_eq!([&headers["x-keyward-email"], &headers["x-tenant"]], [ADA, "acme"]);
    assert_eq!([&headers["mcp-param-user_id"], &headers["last-event-id"]], ["7", "9"]);
    assert!(headers.get("origin").is_none());
}

#[tokio::test]
async fn an_upstream_cannot_act_for_our_origin() {
    const THEIRS: [&str; 12] = [
        "set-cookie",
        "clear-site-data",
        "www-authenticate",
        "access-control-allow-origin",
        "access-control-allow-credentials",
        "content-security-policy",
        "strict-transport-security",
        "service-worker-allowed",
        "alt-svc",
        "refresh",
        "x-accel-redirect",
        "x-hop",
    ];
    let page = async || {
        let theirs = AppendHeaders(THEIRS.map(|name| (name, "theirs")));
        (theirs, [("connection", "x-hop"), ("etag", "\"1\"")], Html("<script>1</script>"))
    };
    let proxied = Proxied::to(Router::new().fallback(page)).await;
    for request in [proxied.mcp(), proxied.api(Method::GET, "/page")] {
        let reply = request.reply().await.expect(200);
        assert!(reply.headers.values().all(|value| value != "theirs"), "{reply:?}");
        assert!(reply.header("content-security-policy").starts_with("sandbox; default-src 'none'"));
        assert_eq!(
            [reply.header("x-content-type-options"), reply.header("etag")],
            ["nosniff", "\"1\""]
        );
    }
    let worker = proxied.api(Method::GET, "/worker.js").header("service-worker", "script");
    worker.reply().await.expect(400).says("service workers");
}

#[tokio::test]
async fn trace_cannot_read_back_the_operators_headers() {
    let (app, seen) = watched();
    let proxied = Proxied::to(app).await;
    proxied.api(Method::TRACE, "/api/v1/things").reply().await.expect(400).says("TRACE");
    assert!(seen.lock().unwrap().is_empty());
}

#[tokio::test]
async fn no_spelling_of_a_path_leaves_an_agent() {
    let (app, seen) = watched();
    let proxied = Proxied::to(app).await;
    for escape in
        ["../x", "%2e%2E/x", "%252e%252e/x", "..;/x", "..%2fx", "a%5C..%5Cx", "a\\x", "/x", "a%00"]
    {
        let answer = proxied.raw(&format!("GET /api/v1/agents/notes/{escape}")).await;
        assert!(answer.starts_with("HTTP/1.1 400"), "{escape}: {answer}");
    }
    proxied.raw("GET /api/v1/agents/notes/caf%C3%A9?q=a%2Fb&q=..").await;
    assert_eq!(*seen.lock().unwrap(), ["/base/api/v1/agents/notes/caf%C3%A9?q=a%2Fb&q=.."]);
}

#[tokio::test]
async fn an_agents_api_is_not_forwarded_for_a_stranger() {
    let (app, seen) = watched();
    let proxied = Proxied::to(app).await;
    let bob = proxied.server.jwt(BOB).await;
    for path in [
        "/api/v1/agents/notes",
        "/api/v1/agents/notes/x",
        "/API/v1/%61gents/notes/x",
        "/api/v1/agents/nobody",
    ] {
        proxied.server.get_as(&bob, path).await.refused(404, "agent_not_found", "");
    }
    assert!(seen.lock().unwrap().is_empty());
    proxied.api(Method::GET, "/api/v1/agents/notes/x").reply().await.expect(200);
}

#[tokio::test]
async fn a_client_never_sees_a_redirect_between_spellings() {
    let redirects = Arc::new(Mutex::new(0));
    let count = redirects.clone();
    let slash = async move |request: Request| {
        *count.lock().unwrap() += 1;
        let path = format!("{}/", request.uri().path());
        axum::body::to_bytes(request.into_body(), usize::MAX).await.unwrap();
        Redirect::temporary(&path)
    };
    let app =
        Router::new().route("/mcp/", any(mirror)).route("/base/a/", any(mirror)).fallback(slash);
    let proxied = Proxied::to(app).await;
    for _ in 0..3 {
        let request = proxied
            .mcp()
            .header("x-twice", "a: b")
            .header("x-twice", "")
            .header("x-tenant", "forged");
        let heard = request.query(&[("q", "1")]).body("{}").reply().await.expect(200).json();
        assert_eq!([&heard["uri"], &heard["body"]], ["/mcp/?q=1", "{}"]);
        let told =
            ["x-twice", "x-tenant", "x-keyward-email", "host"].map(|name| &heard["headers"][name]);
        assert_eq!(told, ["a: b,", "acme", ADA, proxied.upstream.trim_start_matches("http://")]);
    }
    assert_eq!(*redirects.lock().unwrap(), 1);

    let streamed = "0123456789".repeat(30_000);
    let heard =
        proxied.api(Method::PUT, "/a").body(streamed.clone()).reply().await.expect(200).json();
    assert!(heard["body"] == streamed);
    proxied.api(Method::PUT, "/a").body(streamed.repeat(4)).reply().await.expect(502);
    assert!(Logs::take().contains("too large to resend"));
}

#[tokio::test]
async fn a_foreign_redirect_is_neither_followed_nor_shown() {
    let (other, seen) = watched();
    let other = spawn_app(other).await;
    let away =
        async move |request: Request| Redirect::temporary(&format!("{other}{}/", request.uri()));
    let proxied = Proxied::to(Router::new().fallback(away)).await;
    for request in [proxied.mcp(), proxied.api(Method::GET, "/a")] {
        let reply = request.reply().await.refused(502, "upstream_unavailable", "");
        assert!(!format!("{reply:?}").contains("127.0.0.1"), "{reply:?}");
    }
    assert!(seen.lock().unwrap().is_empty());
}

#[tokio::test]
async fn an_api_location_points_at_us() {
    let created = async |request: Request| {
        let host = request.headers()["host"].to_str().unwrap();
        Redirect::to(&format!("http://{host}/base/api/v1/jobs/7?full=1"))
    };
    let proxied = Proxied::to(Router::new().fallback(created)).await;
    let reply = proxied.api(Method::POST, "/api/v1/jobs").reply().await.expect(303);
    assert_eq!(reply.header("location"), "/api/v1/jobs/7?full=1");
}

#[tokio::test]
async fn an_upstreams_own_401_is_not_passed_on_as_ours() {
    let status = async |status: String| {
        let status = StatusCode::from_bytes(status.as_bytes()).unwrap();
        (status, [("www-authenticate", "Bearer realm=\"theirs\"")], "their words").into_response()
    };
    let proxied = Proxied::to(Router::new().fallback(status)).await;
    for (theirs, ours) in [(401, 502), (407, 502), (403, 403), (404, 404), (500, 500)] {
        let reply = proxied.mcp().body(theirs.to_string()).reply().await.expect(ours);
        assert_eq!(reply.header("www-authenticate"), "");
        assert_eq!(reply.text == "their words", theirs == ours);
    }
    assert!(Logs::take().contains("401 Unauthorized; check the headers configured"));
}

#[tokio::test]
async fn a_dead_upstream_is_502_and_keeps_its_address_to_itself() {
    for scheme in ["http", "https"] {
        let proxied = Proxied::at(format!("{scheme}://127.0.0.1:{}", free_port()), "").await;
        for request in [proxied.mcp(), proxied.server.get("/notes/.well-known/agent-card.json")] {
            let reply = request.reply().await.refused(502, "upstream_unavailable", "unavailable");
            assert!(!reply.text.contains("127.0.0.1"));
        }
    }
}

#[tokio::test]
async fn a_card_is_public_and_leads_only_to_us() {
    let fetches = Arc::new(Mutex::new(0));
    let count = fetches.clone();
    let card = async move |request: Request| {
        *count.lock().unwrap() += 1;
        let host = request.headers()["host"].to_str().unwrap();
        Json(json!({
            "name": "Notes",
            "description": format!("Runs at {host} today"),
            "iconUrl": "http://notes.internal/icon.png",
            "supportedInterfaces": [
                {"url": "notes.internal:50051", "protocolBinding": "GRPC", "protocolVersion": "1.0"},
                {"url": "http://notes.internal/a2a", "protocolBinding": "JSONRPC", "protocolVersion": "1.0"},
            ],
            "capabilities": {"streaming": true, "extendedAgentCard": true},
            "securitySchemes": {"theirs": {}},
            "signatures": [{"signature": "theirs"}],
        }))
    };
    let proxied = Proxied::to(Router::new().route("/.well-known/agent-card.json", get(card))).await;
    let ours = format!("{}/notes", proxied.server.url);
    let expected = json!({
        "name": "Notes",
        "description": format!("Runs at {ours} today"),
        "supportedInterfaces": [{"url": ours, "protocolBinding": "JSONRPC", "protocolVersion": "1.0"}],
        "capabilities": {"streaming": true},
        "securitySchemes": {
            "agentKey": {"httpAuthSecurityScheme": {"scheme": "Bearer"}},
            "agentKeyHeader": {"apiKeySecurityScheme": {"location": "header", "name": "X-Agent-API-Key"}},
        },
        "securityRequirements": [{"schemes": {"agentKey": {}}}, {"schemes": {"agentKeyHeader": {}}}],
    });
    let read = || proxied.server.get("/notes/.well-known/agent-card.json").reply();
    for reply in futures_util::future::join_all([read(), read(), read()]).await {
        assert_eq!(reply.expect(200).json(), expected);
    }
    assert_eq!(*fetches.lock().unwrap(), 1);
}

#[tokio::test]
async fn a_body_in_another_transfer_coding_is_not_passed_off_as_plain() {
    let (app, seen) = watched();
    let proxied = Proxied::to(app).await;
    let answer = proxied.raw("POST /x HTTP/1.1\r\nTransfer-Encoding: gzip, chunked\r\nX:").await;
    assert!(answer.starts_with("HTTP/1.1 400") && answer.contains("transfer coding"), "{answer}");
    assert!(seen.lock().unwrap().is_empty());
}
