//! Malformed, oversized and slow requests.

use keyward_tests::*;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const LOGIN: &str = "/api/v1/auth/login";

fn head(path: &str, headers: &str) -> String {
    format!("POST {path} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n{headers}\r\n")
}

#[tokio::test]
async fn a_malformed_body_gets_its_cause_and_is_not_quoted() {
    let server = Server::start().await;
    let post = |body: &[u8]| server.post(LOGIN).body(body.to_vec()).reply();
    post(b"").await.refused(400, "invalid_json", "EOF");
    post(b"{\n\"email\": }").await.refused(400, "invalid_json", "line 2");
    post(b"{\"email\": \"\xff\"}").await.refused(400, "invalid_json", "not UTF-8");
    post("[".repeat(10_000).as_bytes()).await.refused(400, "invalid_json", "recursion limit");
    post(br#"{"email": "a@b"}"#).await.refused(400, "missing_param", "password is required");
    assert!(
        !post(br#"{"email": "a@b", "password": 987654}"#)
            .await
            .refused(400, "invalid_param", "password must be")
            .text
            .contains("987654")
    );
    server.login(ADA, &"x".repeat(1025)).await.refused(400, "invalid_param", "longer than 1024");
    post(format!("\u{feff}{}\r\n", json!({"email": ADA, "password": PASSWORD})).as_bytes())
        .await
        .expect(200);

    let form = |body: &'static str| server.post("/oauth/token").body(body);
    form("grant_type=%ff").reply().await.refused(400, "invalid_request", "not UTF-8");
    form("grant_type=a&grant_type=b").reply().await.refused(400, "invalid_request", "given twice");
    form("--x").header("content-type", "multipart/form-data").reply().await.refused(
        400,
        "invalid_request",
        "x-www-form-urlencoded",
    );
    server.get(LOGIN).reply().await.refused(405, "method_not_allowed", "method");
    server.get("/nothing").reply().await.refused(404, "not_found", "route");
    server.get("/api/v1/nothing").reply().await.expect(401);
    server.delete_as(&server.jwt(ADA).await, "/api/v1/api-keys/%ff").await.refused(
        400,
        "invalid_param",
        "not UTF-8",
    );

    let token = server.grant(ADA, "/mcp").await.access_token;
    for body in ["{".to_owned(), "[".repeat(10_000), String::new()] {
        let reply = server.mcp("/mcp").bearer_auth(&token).body(body).reply().await;
        assert!((400..500).contains(&reply.status) && !reply.text.is_empty(), "{reply:?}");
    }
}

#[tokio::test]
async fn an_oversized_request_is_refused_before_it_has_been_sent() {
    let server = Server::with("limits.message_bytes = 1000").await;
    let bearer =
        format!("authorization: Bearer {}\r\n", server.grant(ADA, "/mcp").await.access_token);
    for (path, limit) in
        [(LOGIN, 65_536), ("/oauth/token", 65_536), ("/account/sign-in", 65_536), ("/mcp", 1000)]
    {
        let declared =
            raw(&server.url, head(path, &format!("{bearer}content-length: {}\r\n", limit + 1)))
                .await;
        assert!(
            declared.starts_with("HTTP/1.1 413") && declared.contains(&limit.to_string()),
            "{declared}"
        );
        assert_eq!(declared.contains("error_description"), path == "/oauth/token");
        let chunk = format!("{:x}\r\n{}\r\n", limit + 1, "x".repeat(limit + 1));
        let streamed = raw(
            &server.url,
            head(path, &format!("{bearer}transfer-encoding: chunked\r\n")) + &chunk,
        )
        .await;
        assert!(streamed.starts_with("HTTP/1.1 413"), "{streamed}");
    }
    for (headers, status) in [
        (format!("x: {}\r\n", "y".repeat(140_000)), 431),
        ("x: y\r\n".repeat(101), 431),
        ("bad header\r\n".into(), 400),
    ] {
        assert!(
            raw(&server.url, head(LOGIN, &headers))
                .await
                .starts_with(&format!("HTTP/1.1 {status}"))
        );
    }
}

#[tokio::test]
async fn a_sender_that_stalls_is_cut_off() {
    let server = Server::with("limits.request_timeout = '300ms'").await;
    assert_eq!(raw(&server.url, "POST / HTTP/1.1\r\nhost: loc").await, "");
    let stalled = raw(&server.url, head(LOGIN, "content-length: 100\r\n") + "{").await;
    assert!(stalled.starts_with("HTTP/1.1 408") && stalled.contains("too slowly"), "{stalled}");
}

#[tokio::test]
async fn connections_past_the_limit_are_turned_away_until_one_closes() {
    let server = Server::with("limits.connections = 1").await;
    let probe = "GET /healthz HTTP/1.1\r\nhost: localhost\r\n";
    let mut held =
        tokio::net::TcpStream::connect(server.url.trim_start_matches("http://")).await.unwrap();
    held.write_all(format!("{probe}\r\n").as_bytes()).await.unwrap();
    assert_eq!(held.read_u8().await.unwrap(), b'H');
    let once = format!("{probe}connection: close\r\n\r\n");
    assert!(raw(&server.url, &once).await.starts_with("HTTP/1.1 503"));
    drop(held);
    eventually("a place is free", async || {
        raw(&server.url, &once).await.starts_with("HTTP/1.1 200")
    })
    .await;
}

#[tokio::test]
async fn a_flood_of_refusals_does_not_flood_the_log() {
    let server = Server::start().await;
    Logs::take();
    for _ in 0..250 {
        server.get("/api/v1/me").reply().await.expect(401);
    }
    assert_eq!(Logs::take().lines().count(), 200);
    server.clock.advance(1);
    server.get("/api/v1/me").reply().await.expect(401);
    assert!(Logs::take().contains("count=50"));
}
