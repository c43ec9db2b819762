//! Answers that are surprising: from a later server, or a failure behind a success.

use keyward_sdk::{CredentialKind, ErrorKind, Profile};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn a_post_that_was_taken_is_not_called_repeatable_when_its_result_is_out_of_reach() {
    for fault in [Reply::lost, || Reply::error(503, "down"), || Reply::error(429, "rate_limited")] {
        let mock = Mock::new(move |seen| match &*seen.line {
            "POST /x" => Reply::redirect(303, "/result"),
            _ => fault(),
        });
        let request = keyed(&mock).build().unwrap().api().post("/x");
        fails(request.send().await, ErrorKind::OutcomeUnknown, "took the request");
        assert_eq!((mock.count("POST /x"), mock.count("GET /result")), (1, 4));
    }
}

#[tokio::test]
async fn a_failure_inside_a_200_cannot_echo_the_credential() {
    let mock = Mock::new(|seen| {
        let error = json!({"code": seen.bearer(), "message": format!("bad {:?}", seen.bearer())});
        let body = json!({"success": false, "error": error});
        match seen.header("accept") {
            Some("text/event-stream") => Reply::json(200, format!("data: {body}\n\n"))
                .header("content-type", "text/event-stream"),
            _ => Reply::json(200, body),
        }
    });
    let client = keyed(&mock).agent_key("notes", AGENT_KEY.parse().unwrap()).build().unwrap();
    for error in [
        client.api().get("/x").send().await.unwrap().data::<Value>().await.unwrap_err(),
        client.api().get("/x").list::<Value>().await.unwrap_err(),
        client.a2a("notes").send("hi").await.unwrap_err(),
        client.a2a("notes").stream("hi").await.unwrap().next().await.unwrap_err(),
    ] {
        let shown = format!("{error:?}");
        assert!(shown.contains("[redacted]") && !shown.contains("0123456789"), "{shown}");
    }
}

#[tokio::test]
async fn a_later_servers_words_and_a_member_with_no_email_break_no_list() {
    let time = "2030-01-01T00:00:00Z";
    let answers = [
        json!([{"id": "k", "scope": "deploy"}]),
        json!([{"user_id": "u", "email": null, "role": "auditor", "joined_at": time}]),
        json!([{"id": "i", "email": "ada@example.com", "role": "auditor", "expires_at": time}]),
        json!({"id": "u", "credential": "passkey", "scope": "deploy"}),
        json!({"id": "u", "credential": "user_jwt"}),
    ];
    let mock = Mock::script(answers.map(|answer| Reply::json(200, answer)));
    let client = signed_in(Profile::keyward(""), &mock);
    let acme = client.organization("acme");
    assert_eq!(acme.keys().list().await.unwrap()[0].scope, None);
    let member = acme.members().await.unwrap().remove(0);
    assert_eq!((member.email, member.role), (None, None));
    assert_eq!(acme.invitations().await.unwrap()[0].role, None);
    let caller = client.whoami().await.unwrap();
    assert_eq!((caller.credential, caller.scope), (None, None));
    assert_eq!(client.whoami().await.unwrap().credential, Some(CredentialKind::UserJwt));
}

async fn data<T: DeserializeOwned>(profile: Profile, reply: Reply) -> keyward_sdk::Result<T> {
    signed_in(profile, &Mock::script([reply])).api().delete("/x").send().await?.data().await
}

#[tokio::test]
async fn each_way_of_answering_with_nothing_is_a_success() {
    for (profile, status, body) in [
        (Profile::beeos(), 204, ""),
        (Profile::beeos(), 202, ""),
        (Profile::keyward(""), 200, "\r\n"),
        (Profile::beeos(), 200, r#"{"success":true}"#),
        (Profile::beeos(), 200, r#"{"success":true,"data":null}"#),
        (Profile::b3os(), 200, r#"{"code":200,"message":"success","requestId":"abc-123"}"#),
        (Profile::b3os(), 200, r#"{"code":0,"message":"success","data":null}"#),
        (Profile::gridos(), 200, "null"),
    ] {
        let reply = || Reply::json(status, body);
        data::<()>(profile.clone(), reply()).await.unwrap();
        assert_eq!(data::<Option<u32>>(profile.clone(), reply()).await.unwrap(), None, "{body}");
        fails(data::<u32>(profile, reply()).await, ErrorKind::Protocol, "expected u32");
    }
}

#[tokio::test]
async fn a_caller_that_wants_nothing_is_told_only_whether_it_worked() {
    for (profile, body) in [
        (Profile::beeos(), r#"{"success":true,"data":"destroyed"}"#),
        (Profile::beeos(), r#"{"success":true,"data":{"ok":true}}"#),
        (Profile::b3os(), r#"{"code":200,"message":"success","data":{}}"#),
        (Profile::gridos(), r#"{"status":"Success"}"#),
    ] {
        data::<()>(profile, Reply::json(200, body)).await.unwrap();
    }
    for (profile, body, kind, says) in [
        (Profile::b3os(), r#"{"code":400228,"message":"bad"}"#, ErrorKind::InvalidRequest, "bad"),
        (Profile::b3os(), r#"{"success":false,"message":"bad"}"#, ErrorKind::InvalidRequest, "bad"),
        (
            Profile::gridos(),
            r#"{"status":"Error","message":"No save file"}"#,
            ErrorKind::InvalidRequest,
            "No save file",
        ),
        (
            Profile::beeos(),
            r#"{"jsonrpc":"2.0","id":1,"error":{"code":-32004,"message":"INSTANCE_OFFLINE"}}"#,
            ErrorKind::Rpc,
            "INSTANCE_OFFLINE",
        ),
        (Profile::beeos(), "<html>", ErrorKind::Protocol, "cannot be read"),
    ] {
        fails(data::<()>(profile, Reply::json(200, body)).await, kind, says);
    }
    fails(data::<()>(Profile::beeos(), Reply::json(304, "")).await, ErrorKind::Protocol, "304");
}

#[tokio::test]
async fn each_envelope_of_b3os_gives_its_payload() {
    let run = json!({"runId": "run_1"});
    for (status, body) in [
        (200, json!({"code": 200, "message": "success", "data": run, "requestId": "abc-123"})),
        (201, json!({"code": 200, "message": "success", "data": run, "requestId": "abc-123"})),
        (200, json!({"code": 0, "message": "success", "data": run})),
        (200, json!({"success": true, "data": run})),
        (200, json!({"data": run})),
        (200, run.clone()),
    ] {
        assert_eq!(data::<Value>(Profile::b3os(), Reply::json(status, body)).await.unwrap(), run);
    }
}

#[tokio::test]
async fn an_envelope_with_no_data_keeps_its_message_for_a_caller_that_can_hold_it() {
    let body = json!({"success": true, "message": "Queued."});
    assert_eq!(data::<Value>(Profile::beeos(), Reply::json(200, &body)).await.unwrap(), body);
}
