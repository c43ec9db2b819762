//! A2A 1.0 (`a2a.proto`), 0.3 (`types.ts`), and BeeOS's pages under `a2a/`.

use futures_util::{StreamExt, TryStreamExt};
use keyward_sdk::{A2aHandle, A2aReply, ErrorKind, Profile, TaskState};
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

fn result(result: Value) -> Reply {
    Reply::json(200, json!({"jsonrpc": "2.0", "id": 1, "result": result}))
}

fn rpc_error(code: i32) -> Reply {
    Reply::json(200, json!({"jsonrpc": "2.0", "id": 1, "error": {"code": code, "message": "Why"}}))
}

fn sse(events: &[Value]) -> Reply {
    let body: String = events.iter().map(|event| format!("data: {event}\n\n")).collect();
    Reply::json(200, body).header("content-type", "text/event-stream")
}

/// What comes of a task in `state`: as an answer and as an event, in each dialect.
async fn outcomes(state: &Value) -> Vec<keyward_sdk::Result<A2aReply>> {
    let status = json!({"state": state, "message": {"parts": [{"text": "out of credit"}]}});
    let event = |result: Value| sse(&[json!({"jsonrpc": "2.0", "id": 1, "result": result})]);
    let bare = json!({"type": "status", "task_id": "t1", "status": {"state": state, "message": "out of credit"}});
    let agent = notes(&Mock::script([
        result(json!({"task": {"id": "t1", "status": status}})),
        result(json!({"kind": "task", "id": "t1", "status": status})),
        event(json!({"statusUpdate": {"taskId": "t1", "contextId": "c1", "status": status}})),
        event(json!({"kind": "status-update", "taskId": "t1", "status": status, "final": true})),
        sse(&[bare]),
    ]));
    let mut outcomes = vec![agent.send("hi").await, agent.send("hi").await];
    for _ in 0..3 {
        outcomes.extend(agent.stream("hi").await.unwrap().collect::<Vec<_>>().await);
    }
    assert_eq!(outcomes.len(), 5);
    outcomes
}

#[tokio::test]
async fn a_reply_tells_the_state_of_its_task() {
    for (spellings, state) in [
        (json!(["TASK_STATE_SUBMITTED", "submitted", 1]), TaskState::Submitted),
        (json!(["TASK_STATE_WORKING", "working", 2]), TaskState::Working),
        (json!(["TASK_STATE_COMPLETED", "completed", 3]), TaskState::Completed),
        (json!(["TASK_STATE_INPUT_REQUIRED", "input-required", 6]), TaskState::InputRequired),
        (json!(["TASK_STATE_AUTH_REQUIRED", "auth-required", 8]), TaskState::AuthRequired),
        (json!(["TASK_STATE_UNSPECIFIED", "unknown", 0, "TASK_STATE_NEW", 99]), TaskState::Unknown),
    ] {
        for spelling in spellings.as_array().unwrap() {
            for reply in outcomes(spelling).await.into_iter().map(Result::unwrap) {
                assert_eq!((reply.state, reply.task_id.as_deref()), (Some(state), Some("t1")));
                assert_eq!(reply.text, "out of credit");
            }
        }
    }
}

#[tokio::test]
async fn a_task_that_came_to_nothing_is_an_error() {
    for (spellings, code) in [
        (json!(["TASK_STATE_FAILED", "failed", 4, "timeout"]), "failed"),
        (json!(["TASK_STATE_CANCELED", "canceled", 5, "cancelled"]), "canceled"),
        (json!(["TASK_STATE_REJECTED", "rejected", 7]), "rejected"),
    ] {
        for spelling in spellings.as_array().unwrap() {
            for outcome in outcomes(spelling).await {
                let error = fails(outcome, ErrorKind::TaskFailed, "out of credit");
                assert_eq!(error.code(), Some(code));
                assert!(error.details().unwrap().to_string().contains("t1"));
            }
        }
    }
}

#[tokio::test]
async fn each_event_of_beeos_gives_its_text() {
    let parts = |text| json!({"parts": [{"kind": "text", "text": text}]});
    let mock = Mock::script([sse(&[
        json!({"type": "status", "task_id": "t1", "status": {"state": "working", "message": "Busy"}}),
        json!({"type": "artifact_delta", "task_id": "t1", "delta": parts("he")}),
        json!({"type": "agent_reply_delta", "text": "llo"}),
        json!({"type": "artifact", "task_id": "t1", "artifact": parts("hello")}),
        json!({"type": "agent_reply", "text": "hello", "context_id": "c1"}),
        json!({"type": "status", "task_id": "t1", "status": {"state": "completed"}}),
    ])]);
    let events: Vec<_> = notes(&mock).stream("hi").await.unwrap().try_collect().await.unwrap();
    assert_eq!(
        events.iter().map(|event| (&*event.text, event.append)).collect::<Vec<_>>(),
        [
            ("Busy", false),
            ("he", true),
            ("llo", true),
            ("hello", false),
            ("hello", false),
            ("", false)
        ]
    );
}

#[tokio::test]
async fn an_error_event_of_beeos_is_an_error() {
    for (event, kind) in [
        (
            json!({"type": "error", "code": "internal_error", "status_code": 500, "message": "Why"}),
            ErrorKind::TaskFailed,
        ),
        (
            json!({"type": "error", "code": "service_timeout", "status_code": 504, "message": "Why"}),
            ErrorKind::OutcomeUnknown,
        ),
        (
            json!({"type": "done", "text": "Why", "is_error": true, "code": "agent_reply_error"}),
            ErrorKind::TaskFailed,
        ),
    ] {
        let mut stream = notes(&Mock::script([sse(&[event])])).stream("hi").await.unwrap();
        fails(stream.next().await, kind, "Why");
    }
}

#[tokio::test]
async fn beeos_own_codes_say_what_to_do_only_in_answer_to_a_message() {
    let limited = rpc_error(-32000).header("retry-after", "60");
    let agent =
        notes(&Mock::script([rpc_error(-32002), rpc_error(-32003), limited, rpc_error(-32002)]));
    fails(agent.send("hi").await, ErrorKind::TryLater, "-32002");
    fails(agent.send("hi").await, ErrorKind::OutcomeUnknown, "-32003");
    let error = fails(agent.send("hi").await, ErrorKind::RateLimited, "Why");
    assert_eq!(error.retry_after(), Some(minutes(1)));
    fails(agent.call::<Value>("CancelTask", &json!({"id": "t"})).await, ErrorKind::Rpc, "-32002");
}

/// An agent that knows only `method` under `version`, and wants `"role": "user"` and `kind`.
fn older_agent(card: Value, version: &'static str, method: &'static str) -> Mock {
    Mock::new(move |seen| {
        if seen.line == "GET /notes/.well-known/agent-card.json" {
            return Reply::json(200, &card);
        }
        let (call, message) = (seen.json(), seen.json()["params"]["message"].take());
        if seen.header("a2a-version") != Some(version) || call["method"] != method {
            return rpc_error(-32601);
        }
        if message["role"] != "user" || message["parts"][0]["kind"] != "text" {
            return rpc_error(-32602);
        }
        result(json!({"id": "t1", "status": {"state": "completed"}, "artifacts": [message]}))
    })
}

#[tokio::test]
async fn an_agent_that_cannot_read_a_message_gets_it_in_the_form_of_its_card() {
    let url = "https://a2a.example.com/notes";
    let interface = json!({"url": url, "protocolBinding": "JSONRPC", "protocolVersion": "0.3"});
    for (card, version, method) in [
        (json!({"url": url, "supportedInterfaces": {"a2a": url}}), "1.0", "SendMessage"),
        (json!({"url": url, "protocolVersion": "0.3.0"}), "0.3", "message/send"),
        (json!({"supportedInterfaces": [interface]}), "0.3", "message/send"),
    ] {
        let mock = older_agent(card, version, method);
        let agent = notes(&mock);
        for _ in 0..2 {
            assert_eq!(agent.send("hello").await.unwrap().text, "hello");
        }
        assert_eq!((mock.count("POST /notes"), mock.seen().len()), (3, 4));

        let informed = notes(&mock);
        informed.card::<Value>().await.unwrap();
        tokio::spawn(async move { informed.send("hello").await }).await.unwrap().unwrap();
        assert_eq!(mock.count("POST /notes"), 4);
    }
}

#[tokio::test]
async fn a_message_is_not_sent_twice_unless_it_was_unreadable_and_the_card_names_another_form() {
    let current =
        json!({"supportedInterfaces": [{"protocolBinding": "JSONRPC", "protocolVersion": "1.0"}]});
    for replies in [
        vec![rpc_error(-32603)],
        vec![rpc_error(-32602), Reply::json(200, current)],
        vec![rpc_error(-32602), Reply::error(404, "agent_not_found")],
    ] {
        let expected = replies.len();
        let mock = Mock::script(replies);
        fails(notes(&mock).send("hi").await, ErrorKind::Rpc, "Why");
        assert_eq!(mock.seen().len(), expected);
    }
}
