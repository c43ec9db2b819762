//! What is meant for one surface, one upstream or one caller does not reach another.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::extract::Request;
use axum::routing::any;
use keyward_tests::{ADA, BOB, Send, Server, claims, spawn_app};
use reqwest::{Method, StatusCode};
use serde_json::json;

use crate::proxy::{Proxied, mirror, watched};

#[tokio::test]
async fn an_api_credential_cannot_reach_an_agents_upstream() {
    let (app, seen) = watched();
    let upstream = spawn_app(app).await;
    let alias = upstream.replace("127.0.0.1", "localhost");
    let server = Server::with(&format!(
        "api.upstream = '{upstream}'
        [[agents]]\nid = 'notes'\nmcp = '{alias}/tools/mcp'\na2a = '{upstream}'
        [[agents]]\nid = 'talk'\na2a = '{upstream}/rpc/'"
    ))
    .await;
    let jwt = server.jwt(BOB).await;
    let closed = "/tools/mcp /tools/mcp/ /tools/mcp/x /TOOLS/Mcp /tools/%6dcp /tools/%25256dcp \
                  /tools;a/mcp;b /tools/mcp%20 /tool%C5%BF/mcp /tools/mcp?a=1 / /rpc /rpc/message:send";
    for credential in [&server.user_key(&jwt).await, &jwt] {
        for path in closed.split_whitespace() {
            assert_eq!(server.post_as(credential, path, json!({})).await.status, 404, "{path}");
        }
    }
    let open = ["/tools", "/tools/mcpx", "/items/tools/mcp"];
    for path in open {
        server.post_as(&jwt, path, json!({})).await.expect(200);
    }
    assert_eq!(*seen.lock().unwrap(), open);
    let token = server.grant(ADA, "/notes/mcp").await.access_token;
    server.mcp("/notes/mcp").bearer_auth(token).reply().await.expect(200);
}

#[tokio::test]
async fn no_depth_of_encoding_hides_an_agents_api_from_the_access_check() {
    let (app, seen) = watched();
    let proxied = Proxied::to(app).await;
    let bob = proxied.server.jwt(BOB).await;
    for (a, status) in [("%61", 404), ("%2561", 404), ("%252561", 404), ("%25252561", 400)] {
        proxied.server.get_as(&bob, &format!("/api/v1/{a}gents/notes/x")).await.expect(status);
    }
    assert!(seen.lock().unwrap().is_empty());
}

#[tokio::test]
async fn a_request_that_may_have_been_carried_out_is_not_repeated() {
    let repeats = Arc::new(Mutex::new(0));
    let count = repeats.clone();
    let redirect = async |request: Request| {
        let status = StatusCode::from_bytes(request.uri().query().unwrap().as_bytes()).unwrap();
        (status, [("location", format!("{}/", request.uri().path()))])
    };
    let app = Router::new()
        .route("/base/items/", any(async move || *count.lock().unwrap() += 1))
        .route("/mcp/", any(mirror))
        .fallback(redirect);
    let proxied = Proxied::to(app).await;
    for status in [301, 302] {
        for method in [Method::POST, Method::PUT, Method::PATCH, Method::DELETE] {
            let reply = proxied.api(method, &format!("/items?{status}")).reply().await;
            assert_eq!(reply.expect(status).header("location"), "/items/");
        }
    }
    assert_eq!(*repeats.lock().unwrap(), 0);
    for (method, status) in
        [(Method::GET, 301), (Method::HEAD, 302), (Method::POST, 307), (Method::POST, 308)]
    {
        proxied.api(method, &format!("/items?{status}")).reply().await.expect(200);
    }
    let call = proxied.server.mcp("/notes/mcp?302").bearer_auth(&proxied.token).body("{}");
    assert_eq!(call.reply().await.expect(200).json()["body"], "{}");
}

#[tokio::test]
async fn each_upstream_gets_only_its_own_headers_and_an_assertion_for_itself() {
    let proxied = Proxied::to(watched().0).await;
    let server = &proxied.server;
    let key = server.agent_key(&proxied.jwt, "notes").await;
    for (request, added, audience, credential) in [
        (proxied.mcp(), json!(["acme", null]), "/notes/mcp", "mcp_token"),
        (server.a2a("notes", "hi").bearer_auth(key), json!([null, "blue"]), "/notes", "agent_key"),
        (proxied.api(Method::GET, "/things"), json!([null, null]), "", "user_jwt"),
    ] {
        let headers = &request.reply().await.expect(200).json()["headers"];
        assert_eq!(json!([headers["x-tenant"], headers["x-team"]]), added);
        let assertion = headers["x-keyward-assertion"].as_str().unwrap();
        let kind = jsonwebtoken::decode_header(assertion).unwrap().typ;
        assert_eq!(kind.as_deref(), Some("keyward-assertion+jwt"));
        let claims = claims(assertion);
        assert_eq!(claims["aud"], format!("{}{audience}", server.url));
        assert_eq!([&claims["credential"], &headers["x-keyward-credential"]], [credential; 2]);
        assert_eq!(claims["exp"].as_i64().unwrap() - claims["iat"].as_i64().unwrap(), 60);
    }
}

#[tokio::test]
async fn a_shared_cache_may_not_keep_an_answer() {
    const FOR_CDNS: [&str; 3] =
        ["cdn-cache-control", "cloudflare-cdn-cache-control", "surrogate-control"];
    let cached = async |lines: String| {
        let own: Vec<_> = lines.lines().map(|line| ("cache-control", line.to_owned())).collect();
        (FOR_CDNS.map(|name| (name, "max-age=600")), axum::response::AppendHeaders(own), "mine")
    };
    let proxied = Proxied::to(Router::new().fallback(cached)).await;
    for (theirs, ours) in [
        ("", "private"),
        ("Public, S-Maxage=600, Max-Age=60", "private, max-age=60"),
        ("no-store\npublic,no-cache", "private, no-store, no-cache"),
        ("private=\"a, public, b\", no-transform", "private, no-transform"),
    ] {
        for request in [proxied.mcp(), proxied.api(Method::POST, "/things")] {
            let reply = request.body(theirs).reply().await.expect(200);
            assert_eq!(Vec::from_iter(reply.headers.get_all("cache-control")), [ours]);
            assert_eq!(FOR_CDNS.map(|name| reply.header(name)), [""; 3]);
        }
    }
}

#[tokio::test]
async fn a_location_keeps_the_public_path_prefix() {
    let created =
        async || (StatusCode::CREATED, [("location", "/jobs/7"), ("content-location", "7")]);
    let upstream = spawn_app(Router::new().fallback(created)).await;
    let toml =
        format!("api.upstream = '{upstream}'\nsurfaces.api.url = 'https://api.example.com/auth'");
    let server = Server::with(&toml).await;
    let request = server.post("/auth/jobs/").header("host", "api.example.com");
    let reply = request.bearer_auth(server.jwt(ADA).await).reply().await.expect(201);
    assert_eq!([reply.header("location"), reply.header("content-location")], ["/auth/jobs/7"; 2]);
}
