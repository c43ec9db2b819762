use keyward_sdk::{A2aHandle, ErrorKind, Profile};
use serde_json::{Value, json};

use crate::support::*;

fn notes(mock: &Mock) -> A2aHandle {
    builder(Profile::beeos(), mock)
        .agent_key("notes", AGENT_KEY.parse().unwrap())
        .build()
        .unwrap()
        .a2a("notes")
}

#[tokio::test]
async fn a_message_is_sent_in_a2a_1_0_and_each_shape_of_answer_is_read() {
    for result in [
        r#"{"message":{"role":"ROLE_AGENT","parts":[{"text":"he"},{"data":{}},{"text":"llo"}]}}"#,
        r#"{"task":{"status":{"message":{"parts":[{"text":"done"}]}},"artifacts":[{"parts":[{"text":"hello"}]}]}}"#,
        r#"{"task":{"status":{"message":{"parts":[{"text":"hello"}]}}}}"#,
        r#"{"kind":"message","parts":[{"kind":"text","text":"hello"}]}"#,
    ] {
        let mock = Mock::script([Reply::json(
            200,
            format!(r#"{{"jsonrpc":"2.0","id":1,"result":{result}}}"#),
        )]);
        assert_eq!(notes(&mock).send("hi").await.unwrap().text, "hello");
        let (seen, call) = (mock.last(), mock.last().json());
        assert_eq!(
            (&*seen.line, seen.header("a2a-version"), seen.bearer()),
            ("POST /notes", Some("1.0"), Some(AGENT_KEY))
        );
        assert_eq!(
            (&call["method"], &call["params"]["message"]["parts"]),
            (&json!("SendMessage"), &json!([{"text": "hi"}]))
        );
    }
}

#[tokio::test]
async fn a_json_rpc_error_is_not_taken_for_an_answer() {
    let mock = Mock::script([
        Reply::json(200, r#"{"id":1,"error":{"code":-32001,"message":"Task not found"}}"#),
        Reply::ok(),
    ]);
    let error = fails(
        notes(&mock).call::<Value>("GetTask", &json!({"id": "t"})).await,
        ErrorKind::Rpc,
        "Task not found",
    );
    assert_eq!(error.code(), Some("-32001"));
    fails(notes(&mock).send("hi").await, ErrorKind::Protocol, "not a JSON-RPC response");
}

#[tokio::test]
async fn the_public_card_is_fetched_without_the_key() {
    let mock = Mock::script([Reply::json(200, r#"{"name":"Notes"}"#)]);
    assert_eq!(notes(&mock).card::<Value>().await.unwrap()["name"], "Notes");
    assert_eq!(
        (&*mock.last().line, mock.last().bearer()),
        ("GET /notes/.well-known/agent-card.json", None)
    );
}

#[tokio::test]
async fn events_arrive_as_they_are_sent_and_an_endless_one_is_refused() {
    let (events, reply) = Reply::stream("text/event-stream");
    let mut stream = notes(&Mock::script([reply])).stream("hi").await.unwrap();
    events.send(": keep-alive\n\ndata: {\"result\":{\"artifactUpdate\":".into()).unwrap();
    events.send("{\"artifact\":{\"parts\":[{\"text\":\"one\"}]}}}}\r\n\r\ndata: ".into()).unwrap();
    assert_eq!(stream.next().await.unwrap().unwrap().text, "one");
    events.send("x".repeat(18 << 20)).unwrap();
    fails(stream.next().await, ErrorKind::Protocol, "16 MiB");
}
