//! Each answer of Supabase's token and sign-out routes: `internal/api/token.go`, `token_refresh.go`,
//! `auth.go` and `errors.go`, and `internal/tokens/service.go`, in `supabase/auth`.

use keyward_sdk::{Client, ClientBuilder, ErrorKind, Login, Profile};
use serde_json::{Value, json};

use crate::support::*;

const REFRESH: &str = "POST /auth/v1/token?grant_type=refresh_token";
const LOGOUT: &str = "POST /auth/v1/logout?scope=local";

fn session(number: u32) -> Reply {
    Reply::json(
        200,
        json!({"access_token": format!("jwt-{number}"), "token_type": "bearer", "expires_in": 3600,
        "expires_at": 1, "refresh_token": format!("r{number}"), "user": {"id": "u1"}, "weak_password": null}),
    )
}

/// An error as the first version of the API writes it, and as version 2024-01-01 does.
fn both_forms(status: u16, code: &str) -> [Value; 2] {
    [
        json!({"code": status, "error_code": code, "msg": "Why"}),
        json!({"code": code, "message": "Why"}),
    ]
}

fn ada() -> Login {
    Login::password("ada@example.com", PASSWORD)
}

fn at(gridos: &Mock, supabase: &Mock) -> ClientBuilder {
    builder(Profile::gridos().supabase(&supabase.url, "anon\n"), gridos)
}

/// A client whose login has just expired.
async fn expired(builder: ClientBuilder) -> Client {
    let clock = TestClock::new();
    let client = builder.clock(clock.clone()).build().unwrap();
    client.login(ada()).await.unwrap();
    clock.advance(minutes(61));
    client
}

#[tokio::test]
async fn supabase_signs_in_refreshes_and_signs_out_and_gridos_sees_only_the_jwt() {
    let gridos = Mock::script([Reply::ok()]);
    let supabase = Mock::script([session(1), session(2), Reply::json(204, "")]);
    let client = expired(at(&gridos, &supabase)).await;
    client.api().get("/schema").send().await.unwrap();
    client.logout().await.unwrap();
    assert_eq!(supabase.lines(), ["POST /auth/v1/token?grant_type=password", REFRESH, LOGOUT]);
    assert!(supabase.seen().iter().all(|seen| seen.header("apikey") == Some("anon")));
    assert_eq!(supabase.seen()[1].body, r#"{"refresh_token":"r1"}"#);
    assert_eq!((gridos.last().bearer(), gridos.last().header("apikey")), (Some("jwt-2"), None));
}

#[tokio::test]
async fn each_refusal_of_a_password_has_a_kind_and_keeps_its_code() {
    for (status, code, kind) in [
        (400, "invalid_credentials", ErrorKind::LoginRejected),
        (400, "email_not_confirmed", ErrorKind::LoginRejected),
        (400, "user_banned", ErrorKind::LoginRejected),
        (400, "captcha_failed", ErrorKind::LoginRejected),
        (422, "email_provider_disabled", ErrorKind::LoginRejected),
        (400, "validation_failed", ErrorKind::InvalidRequest),
        (429, "over_request_rate_limit", ErrorKind::RateLimited),
        (500, "unexpected_failure", ErrorKind::TryLater),
        (504, "request_timeout", ErrorKind::TryLater),
    ] {
        for body in both_forms(status, code) {
            let supabase = Mock::new(move |_| Reply::json(status, &body));
            let client = at(&supabase, &supabase).build().unwrap();
            assert_eq!(fails(client.login(ada()).await, kind, "Why").code(), Some(code));
        }
    }
}

#[tokio::test]
async fn only_supabases_final_codes_end_the_login() {
    for code in [
        "refresh_token_not_found",
        "refresh_token_already_used",
        "session_not_found",
        "session_expired",
    ] {
        for body in both_forms(400, code) {
            let supabase = Mock::script([session(1), Reply::json(400, body)]);
            let client = expired(at(&supabase, &supabase)).await;
            let error = fails(client.user_jwt().await, ErrorKind::LoginRequired, "over");
            assert_eq!(error.code(), Some(code));
            fails(client.user_jwt().await, ErrorKind::LoginRequired, "not signed in");
        }
    }
}

#[tokio::test]
async fn any_other_failure_of_a_refresh_keeps_the_tokens() {
    let mut answers = vec![
        (401, json!({"message": "Invalid API key"}), ErrorKind::LoginRequired),
        (
            400,
            json!({"error": "invalid_client", "error_description": "Why"}),
            ErrorKind::LoginRequired,
        ),
    ];
    for (status, code, kind) in [
        (400, "user_banned", ErrorKind::LoginRequired),
        (400, "validation_failed", ErrorKind::LoginRequired),
        (409, "conflict", ErrorKind::TryLater),
        (429, "over_request_rate_limit", ErrorKind::RateLimited),
        (500, "unexpected_failure", ErrorKind::TryLater),
        (504, "request_timeout", ErrorKind::TryLater),
    ] {
        answers.extend(both_forms(status, code).map(|body| (status, body, kind)));
    }
    for (status, body, kind) in answers {
        let supabase = Mock::script([session(1), Reply::json(status, body), session(2)]);
        let client = expired(at(&supabase, &supabase).retries(0)).await;
        fails(client.user_jwt().await, kind, &format!("HTTP {status}"));
        assert_eq!(client.user_jwt().await.unwrap().expose(), "jwt-2");
    }
}

#[tokio::test]
async fn a_refresh_that_met_another_is_repeated_and_nobody_is_asked_to_sign_in() {
    for body in both_forms(409, "conflict") {
        let supabase = Mock::script([session(1), Reply::json(409, body), session(2)]);
        let builder = at(&supabase, &supabase).on_login_required(|| async { panic!("it asked") });
        assert_eq!(expired(builder).await.user_jwt().await.unwrap().expose(), "jwt-2");
        assert_eq!(supabase.count(REFRESH), 2);
    }
}

#[tokio::test]
async fn a_login_that_is_replaced_is_signed_out_at_supabase() {
    let supabase = Mock::script([session(1), session(2), Reply::json(204, "")]);
    let client = at(&supabase, &supabase).build().unwrap();
    for _ in 0..2 {
        client.login(ada()).await.unwrap();
    }
    assert_eq!((&*supabase.last().line, supabase.last().bearer()), (LOGOUT, Some("jwt-1")));
}

#[tokio::test]
async fn supabase_is_not_asked_to_sign_out_an_expired_jwt() {
    let supabase = Mock::script([session(1), session(2), Reply::json(204, "")]);
    expired(at(&supabase, &supabase)).await.logout().await.unwrap();
    let last = supabase.last();
    assert_eq!((&*last.line, last.bearer()), (LOGOUT, Some("jwt-2")));
}

#[tokio::test]
async fn a_sign_out_succeeds_if_the_session_is_gone_or_a_new_jwt_ends_it() {
    let refusal = |status, code| Reply::json(status, &both_forms(status, code)[0]);
    for answers in [
        vec![refusal(403, "session_not_found")],
        vec![refusal(403, "user_not_found"), refusal(400, "refresh_token_not_found")],
        vec![refusal(403, "bad_jwt"), session(2), Reply::json(204, "")],
    ] {
        let expected = 1 + answers.len();
        let supabase = Mock::script([session(1)].into_iter().chain(answers));
        let client = at(&supabase, &supabase).build().unwrap();
        client.login(ada()).await.unwrap();
        client.logout().await.unwrap();
        assert_eq!(supabase.seen().len(), expected);
    }
}
