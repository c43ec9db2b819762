//! A caller who holds back a request's body, or stops reading an answer.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::{Body, BodyDataStream};
use axum::http::Request;
use futures_util::{FutureExt, StreamExt, stream};
use keyward_server::Surface;
use keyward_tests::providers::authentik::AUTHENTIK;
use keyward_tests::providers::{Mock, Person, Table};
use keyward_tests::*;
use reqwest::Method;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tower::{Layer, ServiceExt, service_fn};

const AGENT: &str = "[[agents]]\nid = 'default'\naccess = 'everyone'\nmcp = 'builtin'\n";

/// Sends a request's head, waits until the server asks for the body, and gives what finishes it.
pub async fn hold(
    site: &Site,
    line: &str,
    credential: &str,
    body: Value,
) -> impl Future<Output = String> + use<> {
    let mut stream = TcpStream::connect(site.url.trim_start_matches("http://")).await.unwrap();
    let head = format!(
        "{line} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\nexpect: 100-continue\r\n\
         authorization: Bearer {credential}\r\ncontent-length: {}\r\n\r\n",
        body.to_string().len()
    );
    stream.write_all(head.as_bytes()).await.unwrap();
    stream.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()]).await.unwrap();
    async move {
        stream.write_all(body.to_string().as_bytes()).await.unwrap();
        let mut answer = String::new();
        stream.read_to_string(&mut answer).await.unwrap();
        answer["HTTP/1.1 ".len()..][..3].to_owned()
    }
}

/// Like [`hold`], for a message to `/mcp` that needs no session.
pub async fn hold_message(site: &Site, token: &str) -> impl Future<Output = String> + use<> {
    let client = json!({"name": "test", "version": "1"});
    let hello = json!({"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": client});
    let message = json!({"jsonrpc": "2.0", "id": 1, "method": "initialize", "params": hello});
    hold(site, "POST /mcp", token, message).await
}

#[tokio::test]
async fn a_held_body_fails_once_its_caller_has_lost_a_role_or_a_membership_but_not_for_a_gain() {
    let rule = "tool_access.whoami = { organization = 'acme' }";
    let server = Server::with(&format!("{AGENT}{rule}")).await;
    let (ada, token) = (server.jwt(ADA).await, server.grant(BOB, "/mcp").await.access_token);
    let acme = server.organization(&ada, "acme").await;

    let held = hold_message(&server, &token).await;
    let bob = server.add_member(&ada, &acme, BOB, "member").await;
    assert_eq!(held.await, "200");

    let member = format!("{acme}/members/{}", server.get_as(&bob, "/api/v1/me").await.field("id"));
    for (role, status) in [("admin", "200"), ("member", "401")] {
        let held = hold_message(&server, &token).await;
        let change = server.request(Method::PATCH, &member).json(&json!({"role": role}));
        change.bearer_auth(&ada).reply().await.expect(204);
        assert_eq!(held.await, status, "{role}");
    }

    let held = hold_message(&server, &token).await;
    server.delete_as(&ada, &member).await.expect(204);
    assert_eq!(held.await, "401");
    assert_eq!(hold_message(&server, &token).await.await, "200");
}

#[tokio::test]
async fn a_held_body_fails_once_its_caller_has_left_a_group() {
    let mock = Mock::start(&AUTHENTIK, Table::Oidc).await;
    let server =
        mock.server(&format!("{AGENT}tool_access.whoami = {{ groups = ['finance'] }}")).await;
    let (browser, kim) = (Browser::new(&server), Person::new("kim-1", "kim@example.com"));
    let in_finance = kim.clone().in_groups(["finance"]);
    mock.sign_in_with(&browser, &in_finance).await.expect(200);
    let token = server.flow("/mcp").await.complete(&browser).await.access_token;
    for (person, status) in [(&in_finance, "200"), (&kim, "401")] {
        let held = hold_message(&server, &token).await;
        server.clock.advance(1);
        mock.sign_in(&server, person).await.expect(200);
        assert_eq!(held.await, status);
    }
}

/// An answer that never ends, behind the guard. It is polled by hand, as hyper stops doing so at a moment
/// that no client can choose exactly.
async fn endless(server: &Server, credential: &str) -> BodyDataStream {
    let endless = service_fn(async |_| {
        Ok::<_, Infallible>(Body::from_stream(stream::repeat(Ok::<_, Infallible>("x"))))
    });
    let request = Request::builder().header("authorization", format!("Bearer {credential}"));
    let guarded = server.keyward.guard(Surface::Api).layer(endless);
    let response = guarded.oneshot(request.body(Body::empty()).unwrap()).await.unwrap();
    response.into_body().into_data_stream()
}

#[tokio::test]
async fn a_client_that_stops_reading_in_the_middle_of_a_check_holds_up_nobody_else() {
    let server = Server::start().await;
    let (ada, bob) = (server.jwt(ADA).await, server.jwt(BOB).await);
    server.get_as(&bob, "/api/v1/me").await.expect(200);
    let mut frames = endless(&server, &ada).await;
    for _ in 0..10 {
        frames.next().await.unwrap().unwrap();
    }

    server.clock.advance(1);
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(2)).await;
    tokio::time::resume();
    assert!(frames.next().now_or_never().is_some());

    let other = tokio::time::timeout(Duration::from_secs(20), server.get_as(&bob, "/api/v1/me"));
    other.await.expect("the check still has its turn at the store").expect(200);
}

#[tokio::test]
async fn a_client_that_reads_nothing_until_it_is_revoked_gets_nothing() {
    let server = Server::start().await;
    let mut frames = endless(&server, &server.jwt(BOB).await).await;
    server.operate(&["user", "disable", BOB], "").await.ok();
    eventually("the stream is closed", async || Logs::take().contains("closed a stream")).await;
    assert!(frames.next().await.unwrap().is_err());
}
