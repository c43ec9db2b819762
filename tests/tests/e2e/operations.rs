//! What an operator does and watches: key rotation, pruning, shutdown, probes, metrics and logs.

use axum::body::Body;
use keyward_tests::*;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::sync::watch;

const ME: &str = "/api/v1/me";
const DAY: u64 = 24 * 3600;

fn kid(jwt: &str) -> String {
    jsonwebtoken::decode_header(jwt).unwrap().kid.unwrap()
}

async fn published(server: &Site) -> Vec<String> {
    let set = server.get("/.well-known/jwks.json").reply().await.json();
    set["keys"].as_array().unwrap().iter().map(|key| key["kid"].as_str().unwrap().into()).collect()
}

async fn serve(toml: &str) -> (Process, TempDir) {
    let directory = TempDir::new().unwrap();
    let file = directory.path().join("keyward.toml");
    std::fs::write(&file, toml).unwrap();
    let mut command = Process::command(directory.path());
    command.envs(new_database().await.map(|url| ("KEYWARD_DATABASE", url)));
    (Process::start(command.env("KEYWARD_CONFIG", file)).await, directory)
}

#[tokio::test]
async fn new_signing_keys_are_published_before_they_sign_and_old_ones_outlast_their_tokens() {
    let server = Server::start().await;
    let (old, grant) = (server.jwt(ADA).await, server.grant(ADA, "/mcp").await);
    server.operate(&["signing-keys", "rotate"], "").await.ok();
    eventually("both sets are published", async || published(&server).await.len() == 4).await;
    assert_eq!(kid(&server.jwt(ADA).await), kid(&old));

    server.clock.advance(1800);
    let new = server.jwt(ADA).await;
    assert_ne!(kid(&new), kid(&old));
    let other = server.replica().await;
    other.get_as(&old, ME).await.expect(200);
    other.get_as(&new, ME).await.expect(200);
    other.whoami(&grant.access_token, "/mcp").await.expect(200);

    server.clock.advance(DAY);
    eventually("the old set goes", async || {
        server.clock.advance(1);
        published(&server).await.len() == 2
    })
    .await;
    assert!(published(&server).await.contains(&kid(&new)));
    server.whoami(&grant.refresh().await.field("access_token"), "/mcp").await.expect(200);
}

#[tokio::test]
async fn withdrawing_signing_keys_ends_their_tokens_but_signs_nobody_out() {
    let server = Server::start().await;
    let (login, grant) = (server.login(ADA, PASSWORD).await, server.grant(ADA, "/mcp").await);
    let old = login.field("access_token");
    server.get_as(&old, ME).await.expect(200);
    server.operate(&["signing-keys", "rotate", "--now"], "").await.ok();
    eventually("the old set goes", async || !published(&server).await.contains(&kid(&old))).await;

    server.clock.advance(1);
    server.get_as(&old, ME).await.expect(401);
    server.whoami(&grant.access_token, "/mcp").await.expect(401);
    let new = server.refresh_login(&login.field("refresh_token")).await.field("access_token");
    server.get_as(&new, ME).await.expect(200);
    server.whoami(&grant.refresh().await.field("access_token"), "/mcp").await.expect(200);
}

#[tokio::test]
async fn a_running_server_prunes_what_is_old_but_not_a_client_that_was_used() {
    let server = Server::start().await;
    let (unused, used) = (server.flow("/mcp").await, server.grant(ADA, "/mcp").await);
    assert!(server.operate(&["audit"], "").await.ok().contains("consent_given"));
    server.clock.advance(100 * DAY);
    eventually("the grant is pruned", async || {
        used.refresh().await.text.contains("not one of this")
    })
    .await;
    assert_eq!(server.operate(&["audit"], "").await.ok(), "");
    unused.exchange("code", &[]).reply().await.refused(401, "invalid_client", "");
    used.flow.complete(&Browser::signed_in(&server, ADA).await).await;
}

/// An upstream whose answers begin at once, and end when the sender says so.
async fn slow_upstream() -> (String, watch::Sender<bool>) {
    let (finish, finished) = watch::channel(false);
    let answer = async move || {
        let mut finished = finished.clone();
        let last = async move { finished.wait_for(|done| *done).await.map(|_| "data: last\n\n") };
        let first =
            futures_util::stream::iter([Ok::<_, watch::error::RecvError>("data: first\n\n")]);
        let events = futures_util::StreamExt::chain(first, futures_util::stream::once(last));
        ([("content-type", "text/event-stream")], Body::from_stream(events))
    };
    (spawn_app(axum::Router::new().fallback(answer)).await, finish)
}

#[tokio::test]
async fn shutdown_lets_a_call_finish_but_does_not_wait_for_a_subscription() {
    let (upstream, finish) = slow_upstream().await;
    let (mut server, _directory) =
        serve(&format!("api.upstream = '{upstream}'\nlimits.shutdown_grace = '1h'")).await;
    let jwt = server.jwt(ADA).await;
    let call = server.post("/work").bearer_auth(&jwt).send().await.unwrap();
    let subscription = server.get("/events").bearer_auth(&jwt).send().await.unwrap();

    server.terminate().await;
    assert!(!subscription.text().await.unwrap().contains("last"));
    assert!(server.get("/readyz").send().await.unwrap_err().is_connect());
    assert!(server.child.try_wait().unwrap().is_none());
    finish.send_replace(true);
    assert_eq!(call.text().await.unwrap(), "data: first\n\ndata: last\n\n");
    assert!(server.child.wait().await.unwrap().success());
}

#[tokio::test]
async fn a_call_that_never_ends_does_not_hold_up_shutdown() {
    let (upstream, _finish) = slow_upstream().await;
    let (mut server, _directory) =
        serve(&format!("api.upstream = '{upstream}'\nlimits.shutdown_grace = '1s'")).await;
    let call = server.post("/work").bearer_auth(server.jwt(ADA).await).send().await.unwrap();
    server.terminate().await;
    eventually("the server ends", async || server.child.try_wait().unwrap().is_some()).await;
    assert!(server.child.wait().await.unwrap().success());
    assert!(server.log().contains("outlasted shutdown_grace"));
    assert!(call.text().await.is_err(), "a cut answer looked whole");
}

#[tokio::test]
async fn probes_need_no_credential_and_no_particular_host() {
    let server = Server::start().await;
    for path in ["/healthz", "/readyz"] {
        server.get(path).header("host", "10.0.0.7:9080").reply().await.expect(200);
    }
}

#[tokio::test]
async fn metrics_are_on_their_own_listener_and_nothing_else_is() {
    let address = format!("127.0.0.1:{}", free_port());
    let server = Server::with(&format!("metrics.listen = '{address}'")).await;
    server.get_as(&server.jwt(ADA).await, ME).await.expect(200);
    server.get_as("wrong", ME).await.expect(401);

    let private = Site::new(format!("http://{address}"));
    let scrape = private.get("/metrics").reply().await.expect(200);
    scrape
        .says("keyward_responses_total{status=\"200\"} 2\n")
        .says("keyward_refusals_total{code=\"invalid_token\"} 1\n")
        .says("keyward_response_seconds_count 3\n")
        .says("keyward_connections ")
        .says("keyward_connections_refused_total 0\n");
    private.get(ME).reply().await.expect(404);
    let public = server.get("/metrics").reply().await;
    assert!(public.status >= 400 && !public.text.contains("keyward_"));
}

#[tokio::test]
async fn each_json_log_line_can_be_found_by_its_request_id_and_holds_no_secret() {
    let (server, _directory) = serve("log = { json = true, requests = true }").await;
    let jwt = server.jwt(ADA).await;
    let refused = server.get(&format!("{ME}?access_token={jwt}")).reply().await.expect(401);

    let log = server.log();
    let lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let of_request = lines.filter(|line| line["request_id"] == refused.header("x-request-id"));
    let gist: Value =
        of_request.map(|it| json!([it["message"], it["path"], it["status"]])).collect();
    assert_eq!(gist, json!([["refused", ME, 401], ["answered", ME, 401]]));
    assert!(!log.contains(&jwt) && !log.contains(PASSWORD));
}

#[tokio::test]
async fn only_a_trusted_proxy_names_the_client_or_the_request() {
    for (proxies, address, keeps_id) in [
        ("[]", "127.0.0.1", false),
        ("['10.0.0.0/8']", "127.0.0.1", false),
        ("['127.0.0.1']", "10.0.0.7", true),
        ("['127.0.0.1', '10.0.0.0/8']", "203.0.113.9", true),
    ] {
        let server =
            Server::empty(move |it| it.config_toml(format!("trusted_proxies = {proxies}"))).await;
        let request = server
            .get(ME)
            .header("x-forwarded-for", "192.0.2.1, 203.0.113.9, 10.0.0.7")
            .header("x-request-id", "from-the-proxy");
        assert_eq!(request.reply().await.header("x-request-id") == "from-the-proxy", keeps_id);
        assert!(Logs::take().contains(&format!("address={address} ")), "{proxies}");
    }
}
