//! One session whose requests arrive at different nodes.

use std::time::Duration;

use keyward_tests::{ADA, BOB, Logs, Send, eventually};
use reqwest::Method;
use serde_json::json;

use crate::mcp_backends::{Kind, for_held};
use crate::mcp_client::{Client, Events};
use crate::stopped_time::StoppedTime;

#[tokio::test]
async fn each_node_serves_the_session_and_its_end_on_one_is_its_end_on_all() {
    for_held(async |kind| {
        let first = kind.serve("").await;
        let second = first.replica().await;
        let mut here = Client::bare(&first, ADA).await;
        let opened = here.initialize("roaming").reply().await.expect(200);
        here.session = Some(opened.header("mcp-session-id").to_owned());
        let there = here.at(&second);
        there.send(json!({"method": "notifications/initialized"})).await.expect(202);
        for client in [&here, &there] {
            client.state().await;
            let state = client.state().await;
            assert_eq!(
                (&state["client"], &state["initialized"]),
                (&json!("roaming"), &json!(1)),
                "{kind:?}"
            );
        }

        let mut thief = Client::bare(&first, BOB).await.at(&second);
        thief.session = here.session.clone();
        thief.has_no_session().await;
        thief.http(Method::DELETE).reply().await.expect(404);

        there.http(Method::DELETE).reply().await.expect(200);
        first.clock.advance(1);
        here.has_no_session().await;
    })
    .await;
}

#[tokio::test]
async fn an_answer_to_a_servers_question_finds_the_node_that_asked() {
    for_held(async |kind| {
        let first = kind.serve("").await;
        let second = first.replica().await;
        let here = Client::bare(&first, ADA).await.in_session().await;
        let there = here.at(&second);
        let mut calls = [
            Events::open(here.tool("ask", json!({}))).await,
            Events::open(there.tool("ask", json!({}))).await,
        ];
        let ids = [
            calls[0].next().await.unwrap()["id"].clone(),
            calls[1].next().await.unwrap()["id"].clone(),
        ];

        // From another session, even of the same user, it answers nothing.
        there
            .in_session()
            .await
            .send(json!({"id": ids[0], "result": {"said": "forged"}}))
            .await
            .expect(202);
        there.send(json!({"id": ids[0], "result": {"said": "to the first"}})).await.expect(202);
        here.send(json!({"id": ids[1], "result": {"said": "to the second"}})).await.expect(202);
        for (call, said) in calls.iter_mut().zip(["to the first", "to the second"]) {
            let response = call.next().await.unwrap();
            assert_eq!(
                response["result"]["content"][0]["text"],
                json!({"said": said}).to_string(),
                "{kind:?}"
            );
        }
    })
    .await;
}

#[tokio::test]
async fn a_cancellation_finds_the_node_that_has_the_call() {
    for_held(async |kind| {
        let first = kind.serve("").await;
        let second = first.replica().await;
        let here = Client::bare(&first, ADA).await.in_session().await;
        let mut held = here.hold("far").await;
        let cancel = json!({"method": "notifications/cancelled", "params": {"requestId": "hold"}});
        here.at(&second).send(cancel).await.expect(202);
        assert_eq!(held.next().await, None, "{kind:?}");
        eventually("the server is told", async || {
            here.state().await["cancelled"] == json!(["far"])
        })
        .await;
    })
    .await;
}

#[tokio::test]
async fn what_waits_for_another_node_is_sealed_and_bounded() {
    let server = Kind::Embedded.serve("").await;
    let client = Client::bare(&server, ADA).await.in_session().await;
    client.send(json!({"id": "a:0", "result": {"password": "hunter2"}})).await.expect(202);
    let stored = server.stored_bytes("SELECT id || encode(sealed, 'escape') FROM mcp_mail").await;
    assert!(stored.contains("msg_") && !stored.contains("hunter2"));
    client.send(json!({"id": "a:0", "result": {"text": "x".repeat(1 << 20)}})).await.expect(413);
}

#[tokio::test]
async fn the_end_of_a_session_stops_its_streams_and_calls_on_the_other_nodes() {
    for_held(async |kind| {
        let first = kind.serve("").await;
        let (second, third) = (first.replica().await, first.replica().await);
        let client = Client::bare(&first, ADA).await.in_session().await;
        let mut held = client.at(&second).hold("far").await;
        let mut unprompted = Events::open(client.at(&third).http(Method::GET)).await;
        client.http(Method::DELETE).reply().await.expect(200);
        assert_eq!(unprompted.next().await, None, "{kind:?}");
        held.next().await.expect("the call ends with a response");
        assert_eq!(held.next().await, None, "{kind:?}");
    })
    .await;
}

#[tokio::test]
async fn an_outage_is_logged_once_however_often_the_mail_is_looked_for() {
    let server = Kind::Embedded.serve("").await;
    Client::bare(&server, ADA).await.in_session().await;
    server.execute("ALTER TABLE mcp_mail RENAME TO unreachable").await;
    let time = StoppedTime::at(&server);
    for _ in 0..100 {
        time.pass(Duration::from_millis(250)).await;
    }
    time.resume();
    assert_eq!(Logs::take().matches("cannot share MCP sessions").count(), 1);
}
