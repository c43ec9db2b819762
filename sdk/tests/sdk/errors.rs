//! Each error that a platform publishes, and what the SDK then does.

use keyward_sdk::ErrorKind::{self, *};
use keyward_sdk::{Error, Profile};
use serde_json::{Value, json};

use crate::support::*;

/// The error of a request that always gets this answer, and how many times it was sent.
async fn refused(profile: Profile, method: &str, status: u16, body: &Value) -> (Error, usize) {
    let body = body.clone();
    let mock = Mock::new(move |_| Reply::json(status, &body));
    let builder = builder(profile, &mock).anonymous().retries(1);
    let error = builder.build().unwrap().api().request(method, "/x").send().await.unwrap_err();
    (error, mock.seen().len())
}

/// `reference/errors.mdx`, and the further codes in `beeos-platform-v1.yaml`.
#[tokio::test]
async fn each_beeos_code_is_met_as_its_error_reference_says() {
    let stop = |kind: ErrorKind| [(kind, 1), (kind, 1)];
    let repeat = |kind: ErrorKind| [(kind, 2), (kind, 2)];
    let repeat_if_harmless = [(TryLater, 2), (OutcomeUnknown, 1)];
    for (status, code, on_get_and_post) in [
        (400, "invalid_json", stop(InvalidRequest)),
        (400, "invalid_body", stop(InvalidRequest)),
        (400, "invalid_param", stop(InvalidRequest)),
        (400, "missing_param", stop(InvalidRequest)),
        (400, "action_unsupported", stop(InvalidRequest)),
        (401, "unauthorized", stop(Unauthorized)),
        (401, "invalid_token", stop(Unauthorized)),
        (401, "missing_token", stop(Unauthorized)),
        (403, "forbidden", stop(Forbidden)),
        (403, "insufficient_scope", stop(Forbidden)),
        (404, "agent_not_found", stop(NotFound)),
        (409, "conflict", stop(Conflict)),
        (409, "task_rejected", stop(Conflict)),
        (409, "device_busy", stop(Conflict)),
        (413, "payload_too_large", stop(InvalidRequest)),
        (422, "login_rejected", stop(LoginRejected)),
        (429, "rate_limited", repeat(RateLimited)),
        (500, "internal_error", repeat_if_harmless),
        (503, "agent_offline", repeat(TryLater)),
        (503, "agent_service_unavailable", repeat(TryLater)),
        (503, "device_offline", repeat(TryLater)),
        (503, "auth_unavailable", repeat(TryLater)),
        (503, "auth_transient", repeat(TryLater)),
        (503, "refresh_transient", repeat(TryLater)),
        (503, "session_unavailable", repeat(TryLater)),
        (504, "service_timeout", repeat_if_harmless),
    ] {
        let error = json!({"type": "api_error", "code": code, "message": "Why.",
            "request_id": "req_1", "param": "name", "metadata": {"agent_id": "a"}});
        let body = json!({"success": false, "error": error});
        for (method, expected) in ["GET", "POST"].into_iter().zip(on_get_and_post) {
            let (error, sent) = refused(Profile::beeos(), method, status, &body).await;
            assert_eq!((error.kind(), sent), expected, "{method}: {error}");
            assert_eq!((error.status(), error.code()), (Some(status), Some(code)));
            assert_eq!(error.details(), Some(&body));
        }
    }
}

/// Each status in B3OS's OpenAPI file, all of which have the one `ErrorResponse`.
#[tokio::test]
async fn each_b3os_status_has_a_kind_and_keeps_its_details() {
    let body = json!({"code": 400228, "message": "Why.", "details": [{"node": "n1"}], "requestId": "abc-123"});
    for (status, kind) in [
        (400, InvalidRequest),
        (401, Unauthorized),
        (402, QuotaExceeded),
        (403, Forbidden),
        (404, NotFound),
        (409, Conflict),
        (410, NotFound),
        (429, RateLimited),
        (500, TryLater),
        (502, TryLater),
        (503, TryLater),
    ] {
        let (error, _) = refused(Profile::b3os(), "GET", status, &body).await;
        assert_eq!(error.to_string(), format!("Why. (HTTP {status}, 400228)"));
        assert_eq!((error.kind(), error.details()), (kind, Some(&body)));
    }
}

#[tokio::test]
async fn the_error_on_the_introduction_page_of_b3os_is_read() {
    let body = json!({"success": false, "error": {"message": "Why.", "code": "ERROR_CODE"}});
    let (error, _) = refused(Profile::b3os(), "GET", 403, &body).await;
    assert_eq!((error.kind(), &*error.to_string()), (Forbidden, "Why. (HTTP 403, ERROR_CODE)"));
}

/// The `HTTPException`s of GridOS's `main.py` and `cloud/auth.py`.
#[tokio::test]
async fn each_gridos_refusal_has_a_kind_and_keeps_its_details() {
    let usage = json!({"tier": "free", "total_tokens": 100_412, "tier_limit": 100_000});
    for (status, detail, kind) in [
        (401, json!("Why."), Unauthorized),
        (402, json!({"message": "Why.", "usage": usage}), QuotaExceeded),
        (403, json!("Why."), Forbidden),
        (404, json!("Why."), NotFound),
        (409, json!({"message": "Why.", "cell": "A1", "expected": 1, "actual": 2}), Conflict),
        (413, json!("Why."), InvalidRequest),
        (503, json!("Why."), OutcomeUnknown),
    ] {
        let body = json!({"detail": detail});
        let (error, sent) = refused(Profile::gridos(), "POST", status, &body).await;
        assert_eq!((error.kind(), error.details(), sent), (kind, Some(&body), 1));
        assert!(error.to_string().contains("Why."), "{error}");
    }
}

#[tokio::test]
async fn details_hold_no_credential_and_stay_out_of_logs() {
    let own_form = "a-key-in-the-servers-own-form";
    let body = json!({"detail": [{
        "msg": format!("saw {AGENT_KEY}, ({JWT}) and {GRIDOS_KEY}. Its prefix is oag_01234567."),
        "input": {"pin": "1234"},
        "echo": {own_form: [format!("Bearer {own_form}")], "Refresh_Token": "r", "key": "k", "note": "private\u{1b}"},
    }]});
    let mock = Mock::script([Reply::json(422, body), Reply::json(400, "<html>")]);
    let key = keyward_sdk::UserKey::custom(own_form).unwrap();
    let api = builder(Profile::keyward(""), &mock).user_key(key).build().unwrap().api().clone();

    let message = "saw [redacted], ([redacted]) and [redacted]. Its prefix is oag_01234567.";
    let error = fails(api.get("/x").send().await, InvalidRequest, message);
    let echo = json!({"[redacted]": ["Bearer [redacted]"], "Refresh_Token": "[redacted]", "key": "[redacted]", "note": "private "});
    let expected = json!({"detail": [{"msg": message, "input": "[redacted]", "echo": echo}]});
    assert_eq!(error.details(), Some(&expected));
    assert!(!format!("{error} {error:?}").contains("private"));
    assert_eq!(api.get("/x").send().await.unwrap_err().details(), None);
}

#[tokio::test]
async fn a_failed_callback_gives_its_cause_but_no_credential() {
    let client = builder(Profile::beeos(), &Mock::script([]))
        .on_login_required(|| async { Err(format!("the vault refused {JWT}").into()) });
    let outcome = client.build().unwrap().user_jwt().await;
    let error = fails(outcome, Callback, "callback failed: the vault refused [redacted]");
    assert!(!format!("{error:?}").contains(JWT));
}

#[tokio::test]
async fn a_credential_in_an_escaped_url_is_redacted_too() {
    let body =
        json!({"message": format!("100% sure of /x?auth=Bearer%20{JWT}&next=%3Fk%3D{AGENT_KEY}")});
    let (error, _) = refused(Profile::beeos(), "GET", 400, &body).await;
    let clean = "100% sure of /x?auth=Bearer%20[redacted]&next=%3Fk%3D[redacted]";
    assert_eq!(error.details(), Some(&json!({"message": clean})));
    assert!(error.to_string().starts_with(clean), "{error}");
}
