//! The sessions that Keyward holds: the same limits and the same life, whatever the back end.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use keyward_server::Agent;
use keyward_tests::{ADA, BOB, Logs, Send, Server, eventually};
use reqwest::Method;
use serde_json::json;

use crate::mcp_backends::{Kind, for_held};
use crate::mcp_client::{Client, Events};

const DAY: u64 = 24 * 3600;

#[tokio::test]
async fn a_session_goes_on_after_a_restart_and_is_still_nobody_elses() {
    for_held(async |kind| {
        let server = kind.serve("").await;
        let (ada, mut bob) =
            (Client::bare(&server, ADA).await.in_session().await, Client::bare(&server, BOB).await);
        assert_eq!(
            (&ada.state().await["calls"], &ada.state().await["calls"]),
            (&json!(1), &json!(2))
        );

        let _server = server.restart().await;
        bob.session = ada.session.clone();
        bob.has_no_session().await;
        assert_eq!(ada.state().await["calls"], 1, "{kind:?}");
        let state = ada.state().await;
        assert_eq!(
            (&state["client"], &state["initialized"], &state["calls"]),
            (&json!("test"), &json!(1), &json!(2))
        );
        bob.has_no_session().await;
    })
    .await;
    let log = Logs::take();
    assert_eq!(log.matches("resuming an MCP session").count(), 3);
    assert_eq!(log.matches("the session id was not issued to this caller").count(), 6);
}

#[tokio::test]
async fn a_session_that_has_ended_stays_ended_after_a_restart() {
    for_held(async |kind| {
        let server = kind.serve("").await;
        let client = Client::bare(&server, ADA).await.in_session().await;
        client.http(Method::DELETE).reply().await.expect(200);
        client.has_no_session().await;
        let _server = server.restart().await;
        client.has_no_session().await;
    })
    .await;
    assert_eq!(Logs::take().matches(r#"code="session_not_found""#).count(), 6);
}

#[tokio::test]
async fn an_idle_instance_is_stopped_and_its_session_gets_a_new_one() {
    for_held(async |kind| {
        let server = kind.serve("").await;
        let bare = Client::bare(&server, ADA).await;
        let (idle, watched) = (bare.in_session().await, bare.in_session().await);
        let _stream = Events::open(watched.http(Method::GET)).await;
        idle.state().await;
        watched.state().await;
        rest(&server, &idle).await;
        assert_eq!(watched.state().await["calls"], 2, "{kind:?}");
    })
    .await;
}

/// Lets `client` be idle until it is seen to have a new instance. The sweep runs in its own time.
async fn rest(server: &keyward_tests::Server, client: &Client) {
    eventually("the instance is stopped", async || {
        server.clock.advance(600);
        tokio::time::sleep(std::time::Duration::from_millis(600)).await;
        let reply = client.tool("state", json!({})).reply().await;
        reply.status == 404 || reply.text.contains(r#"\"calls\":1"#)
    })
    .await;
}

#[tokio::test]
async fn a_server_that_cannot_bear_a_new_instance_can_refuse_one() {
    for_held(async |kind| {
        let server = kind.serve_with("", false).await;
        let bare = Client::bare(&server, ADA).await;
        let idle = bare.in_session().await;
        idle.state().await;
        rest(&server, &idle).await;
        idle.has_no_session().await;

        let client = bare.in_session().await;
        client.at(&server.replica().await.site).has_no_session().await;
        client.state().await;
        let _server = server.restart().await;
        client.has_no_session().await;
    })
    .await;
}

#[tokio::test]
async fn past_the_limit_the_least_recently_used_session_ends_unless_it_is_in_use() {
    for_held(async |kind| {
        let server = kind.serve("sessions.per_user = 3").await;
        let (bare, bob) =
            (Client::bare(&server, ADA).await, Client::bare(&server, BOB).await.in_session().await);
        let watched = bare.in_session().await;
        let _stream = Events::open(watched.http(Method::GET)).await;
        let (used, abandoned) = (bare.in_session().await, bare.in_session().await);
        used.state().await;
        let newest = bare.in_session().await;
        abandoned.has_no_session().await;
        for client in [watched, used, newest, bob] {
            client.state().await;
        }
    })
    .await;
}

#[tokio::test]
async fn the_limit_also_counts_the_sessions_that_only_the_store_has() {
    let server = Kind::Embedded.serve("sessions.per_user = 2").await;
    let bare = Client::bare(&server, ADA).await;
    let oldest = bare.in_session().await;
    server.clock.advance(1);
    let older = bare.in_session().await;
    let server = server.restart().await;
    server.clock.advance(601);
    bare.in_session().await;
    oldest.has_no_session().await;
    older.state().await;
}

#[tokio::test]
async fn a_session_ends_after_thirty_days_without_use() {
    let mut server = Kind::Embedded.serve("").await;
    let bare = Client::bare(&server, ADA).await;
    let (mut kept, mut expired) = (bare.in_session().await, bare.in_session().await);
    server = server.restart().await;
    server.clock.advance(30 * DAY - 1);
    kept.token = server.grant(ADA, "/mcp").await.access_token;
    kept.state().await;
    server.clock.advance(1);
    expired.token = kept.token;
    expired.has_no_session().await;
}

#[tokio::test]
async fn what_a_session_keeps_of_its_client_is_bounded() {
    for_held(async |kind| {
        let server = kind.serve("").await;
        let bare = Client::bare(&server, ADA).await;
        bare.initialize(&"x".repeat(65_000)).reply().await.expect(200);
        bare.initialize(&"x".repeat(65_536)).reply().await.refused(
            413,
            "payload_too_large",
            "65536",
        );
        let long_id = json!({"id": "x".repeat(257), "method": "ping"});
        let client = bare.in_session().await;
        client.send(long_id).await.expect(400).says("up to 256 bytes");
        for (id, status, says) in [
            ("18446744073709551615", 200, "18446744073709551615"),
            ("18446744073709551616", 400, "of 64 bits"),
        ] {
            let ping = format!(r#"{{"jsonrpc": "2.0", "id": {id}, "method": "ping"}}"#);
            client.http(reqwest::Method::POST).body(ping).reply().await.expect(status).says(says);
        }
    })
    .await;
}

#[tokio::test]
async fn a_copy_of_the_database_does_not_show_what_a_client_said() {
    let server = Kind::Embedded.serve("").await;
    let bare = Client::bare(&server, ADA).await;
    let session = bare
        .initialize("a telling name")
        .reply()
        .await
        .expect(200)
        .header("mcp-session-id")
        .to_owned();
    let stored =
        server.stored_bytes("SELECT id || encode(sealed, 'escape') FROM mcp_sessions").await;
    let (id, tag) = session.split_once('.').unwrap();
    assert!(stored.contains(id) && !stored.contains(tag) && !stored.contains("a telling name"));
}

#[tokio::test]
async fn an_embedded_handler_sees_its_requests_as_rmcp_would_show_them() {
    let server = Kind::Embedded.serve("").await;
    let bare = Client::bare(&server, ADA).await;
    let client = bare.in_session().await;
    let call =
        json!({"jsonrpc": "2.0", "id": 41, "method": "tools/call", "params": {"name": "state"}});
    let own_id = client.session.as_deref().unwrap().split_once('.').unwrap().0;
    let seen =
        client.http(Method::POST).header("x-custom", "kept").json(&call).reply().await.expect(200);
    seen.says(r#"\"id\":41"#)
        .says(r#"\"custom\":\"kept\""#)
        .says(&format!(r#"\"session\":\"{own_id}\""#));

    // An id that is not the caller's never reaches it.
    let mut forger = bare.modern();
    forger.session = Some(own_id.to_owned());
    assert_eq!(forger.state().await["session"], json!(null));
    bare.tool("state", json!({})).reply().await.expect(400).says("send `initialize` first");
    assert_eq!(
        bare.request("1", "initialize", json!({})).reply().await.json()["error"]["code"],
        -32602
    );
}

#[tokio::test]
async fn a_client_that_loses_a_calls_stream_gets_the_rest_of_it() {
    for_held(async |kind| {
        let server = kind.serve("").await;
        let client = Client::bare(&server, ADA).await.in_session().await;
        let resume = |id: &str| client.http(Method::GET).header("last-event-id", id);
        let after_progress = client.hold("kept").await.last_id;
        client.call("release").await;
        // The second time it had been sent, and is sent again.
        let mut last_id = String::new();
        for _ in 0..2 {
            let mut rest = Events::open(resume(&after_progress)).await;
            assert_eq!(
                rest.next().await.unwrap()["result"]["content"][0]["text"],
                "kept",
                "{kind:?}"
            );
            assert_eq!(rest.next().await, None);
            last_id = rest.last_id;
        }
        resume(&last_id).reply().await.expect(204);

        // Where it is not kept, the call is ended rather than left waiting.
        let lost = client.hold("lost").await.last_id;
        let _server = server.restart().await;
        let failure = Events::open(resume(&lost)).await.next().await.unwrap();
        assert_eq!((&failure["id"], &failure["error"]["code"]), (&json!("hold"), &json!(-32603)));
    })
    .await;
}

#[tokio::test]
async fn a_quiet_call_can_be_resumed_before_its_first_message() {
    let server = Kind::Embedded.serve("").await;
    let client = Client::bare(&server, ADA).await.in_session().await;
    let mut events = Events::open(client.tool("wait", json!({}))).await;
    assert_eq!(events.next_data().await.unwrap(), "");
    let mut rest =
        Events::open(client.http(Method::GET).header("last-event-id", &events.last_id)).await;
    client.call("release").await;
    assert_eq!(rest.next().await.unwrap()["id"], "wait");
    assert_eq!(events.next().await, None);
}

#[tokio::test]
async fn a_sessions_own_stream_is_taken_up_after_the_last_event_that_arrived() {
    let server = Kind::Embedded.serve("").await;
    let client = Client::bare(&server, ADA).await.in_session().await;
    let (mut events, mut ids) = (Events::open(client.http(Method::GET)).await, Vec::new());
    for _ in 0..2 {
        client.call("announce").await;
        events.next().await.unwrap();
        ids.push(events.last_id.clone());
    }
    let mut again = Events::open(client.http(Method::GET).header("last-event-id", &ids[0])).await;
    again.next().await.unwrap();
    assert!(again.last_id == ids[1] && ids[0] != ids[1]);
}

struct Panicking;

#[rmcp::tool_router(server_handler)]
impl Panicking {
    #[rmcp::tool(description = "Has a bug")]
    fn broken(&self) -> String {
        panic!("an inner secret")
    }

    #[rmcp::tool(description = "Has none")]
    fn sound(&self) {}
}

#[tokio::test]
async fn a_handler_that_panics_fails_that_call_alone() {
    let server = Server::built(|it| it.agent(Agent::new("default").mcp(|| Panicking))).await;
    let bare = Client::bare(&server, ADA).await;
    for client in [bare.in_session().await, bare.modern()] {
        let answer = client.tool("broken", json!({})).reply().await.expect(200);
        answer.says(r#""error":{"code":-32603,"message":"the server failed"}"#);
        assert_eq!(client.call("sound").await["isError"], false);
    }
}

#[tokio::test]
async fn a_panic_in_making_a_handler_fails_that_request_alone() {
    static IS_BROKEN: AtomicBool = AtomicBool::new(false);
    let set_broken = |to| IS_BROKEN.store(to, Relaxed);
    let make = || {
        assert!(!IS_BROKEN.load(Relaxed), "an inner secret");
        Panicking
    };
    let server = Server::built(move |it| it.agent(Agent::new("default").mcp(make))).await;
    let bare = Client::bare(&server, ADA).await;
    set_broken(true);
    let hello = json!({"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": {"name": "a", "version": "1"}});
    let opened = bare.send(json!({"id": 1, "method": "initialize", "params": hello})).await;
    let called = bare.modern().tool("sound", json!({})).reply().await;
    for answer in [opened, called] {
        assert!(!answer.expect(502).text.contains("secret"));
    }
    set_broken(false);
    for client in [bare.in_session().await, bare.modern()] {
        assert_eq!(client.call("sound").await["isError"], false);
    }
}

#[tokio::test]
async fn no_server_is_sent_params_that_it_might_pass_over_in_silence() {
    for_held(async |kind| {
        let server = kind.serve("").await;
        let client = Client::bare(&server, ADA).await.in_session().await;
        let list = |params| client.send(json!({"id": 1, "method": "tools/list", "params": params}));
        for empty in [json!(null), json!([])] {
            list(empty).await.expect(200).says("\"tools\"");
        }
        for other in [json!(5), json!(["a"])] {
            list(other).await.expect(400).says("params must be an object");
        }
    })
    .await;
}

#[tokio::test]
async fn a_method_cannot_hide_from_a_proxy_in_base64() {
    let server = Kind::Embedded.serve("").await;
    let client = Client::bare(&server, ADA).await.in_session().await;
    let ping = client.request("1", "ping", json!({})).header("mcp-method", "=?base64?cGluZw==?=");
    ping.reply().await.expect(400).says("-32020");
}

#[tokio::test]
async fn a_server_that_cancels_a_request_of_its_own_ends_no_call_with_that_number() {
    let server = crate::mcp_client::serve("", "").await;
    let output = r#"{"jsonrpc":"2.0","method":"notifications/cancelled","params":{"requestId":ID}}
        {"jsonrpc":"2.0","id":ID,"result":{"is":"kept"}}
        "#;
    let client = Client::bare(&server, ADA).await.modern();
    client.tool("write", json!({"output": output})).reply().await.says("kept");
}

/// 2025-11-25, "Resumability and Redelivery".
#[tokio::test]
async fn a_stream_that_is_resumed_is_not_given_what_went_to_another() {
    let server = Kind::Embedded.serve("").await;
    let client = Client::bare(&server, ADA).await.in_session().await;
    let announced_on = async |get: reqwest::RequestBuilder| {
        let mut events = Events::open(get).await;
        client.call("announce").await;
        events.next().await.unwrap();
        events
    };
    let first = announced_on(client.http(Method::GET)).await;
    let second = announced_on(client.http(Method::GET)).await;
    let resumed =
        announced_on(client.http(Method::GET).header("last-event-id", &first.last_id)).await;
    assert!(
        second.last_id.ends_with(".2") && resumed.last_id.ends_with(".3"),
        "{}",
        resumed.last_id
    );
}
