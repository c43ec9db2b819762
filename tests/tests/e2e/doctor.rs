//! `keyward doctor`, against Keyward and against a server with one thing wrong at a time.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::extract::Request;
use axum::response::Response;
use keyward_tests::{Ran, Server, free_port, keyward, run, spawn_app};
use serde_json::{Value, json};

const MCP: &str = "POST /mcp";
const BAD_TOKEN: &str = "POST /mcp with a token";
const FROM_PAGE: &str = "POST /mcp from a page";
const RESOURCE: &str = "GET /.well-known/oauth-protected-resource/mcp";
const ISSUER: &str = "GET /.well-known/oauth-authorization-server";
const CHALLENGE: &str = "www-authenticate";
const ALLOW_ORIGIN: &str = "access-control-allow-origin";

/// A faultless server's answers, by request. `BASE` stands for its URL.
fn healthy() -> Value {
    let challenge = json!({
        "status": 401,
        CHALLENGE: "Bearer resource_metadata=\"BASE/.well-known/oauth-protected-resource/mcp\"",
        ALLOW_ORIGIN: "*",
        "access-control-expose-headers": "WWW-Authenticate",
    });
    let preflight = json!({"status": 204, ALLOW_ORIGIN: "*", "access-control-allow-headers": "Authorization, *"});
    json!({
        MCP: challenge, BAD_TOKEN: challenge, FROM_PAGE: challenge,
        "OPTIONS /mcp": preflight, "OPTIONS /token": preflight, "OPTIONS /register": preflight,
        RESOURCE: {ALLOW_ORIGIN: "*", "body": {"resource": "BASE/mcp", "authorization_servers": ["BASE"]}},
        ISSUER: {ALLOW_ORIGIN: "*", "body": {
            "issuer": "BASE",
            "authorization_endpoint": "BASE/authorize",
            "token_endpoint": "BASE/token",
            "registration_endpoint": "BASE/register",
            "response_types_supported": ["code"],
            "grant_types_supported": ["authorization_code", "refresh_token"],
            "code_challenge_methods_supported": ["S256"],
        }},
    })
}

async fn doctor(url: &str) -> Ran {
    run(keyward().args(["doctor", url]), "").await
}

/// Runs the doctor against a server with these `answers`, and checks that it changes nothing.
async fn examine(answers: Value) -> Ran {
    let writes = Arc::new(Mutex::new(Vec::new()));
    let log = writes.clone();
    let app = Router::new().fallback(async move |request: Request| {
        let (head, body) = request.into_parts();
        let mut key = format!("{} {}", head.method, head.uri.path());
        let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
        let is_ping =
            key == MCP && serde_json::from_slice::<Value>(&body).unwrap()["method"] == "ping";
        if !head.method.is_safe() && !is_ping {
            log.lock().unwrap().push(key.clone());
        }
        for (header, variant) in [("authorization", BAD_TOKEN), ("origin", FROM_PAGE)] {
            if is_ping && head.headers.contains_key(header) {
                key = variant.into();
            }
        }
        let base = format!("http://{}", head.headers["host"].to_str().unwrap());
        respond(answers.get(key).unwrap_or(&json!({"status": 404})), &base)
    });
    let ran = doctor(&format!("{}/mcp", spawn_app(app).await)).await;
    assert_eq!(*writes.lock().unwrap(), [""; 0]);
    ran
}

fn respond(answer: &Value, base: &str) -> Response {
    let (mut response, mut body) = (Response::builder(), String::new());
    for (name, value) in answer.as_object().unwrap().iter().filter(|(_, value)| !value.is_null()) {
        let text =
            value.as_str().map_or_else(|| value.to_string(), str::to_owned).replace("BASE", base);
        match name.as_str() {
            "status" => response = response.status(text.as_str()),
            "body" => body = text,
            _ => response = response.header(name, text),
        }
    }
    response.body(body.into()).unwrap()
}

/// Changes one part of a healthy server at a time, and expects a finding of `kind` with its fix.
async fn expect(kind: &str, cases: &[(&str, &str, Value, &str)]) {
    for (request, part, value, finding) in cases {
        let mut answers = healthy();
        *part.split('/').fold(&mut answers[request], |at, key| &mut at[key]) = value.clone();
        let ran = examine(answers).await;
        let mut lines = ran.stdout.lines().map(str::trim_start);
        let found = lines.any(|line| line.starts_with(kind) && line.contains(finding));
        assert!(found && lines.next().unwrap().starts_with("fix: "), "{finding}:\n{}", ran.stdout);
        assert_eq!(ran.code, Some((kind == "FAULT").into()), "{}", ran.stdout);
    }
}

#[tokio::test]
async fn a_healthy_server_gets_no_finding() {
    assert!(examine(healthy()).await.ok().ends_with("0 faults, 0 warnings.\n"));
    let server = Server::start().await;
    for typed in [
        format!("{}/mcp", server.url),
        format!(" \"{}/default/mcp\"\r\n", server.url.to_uppercase()),
    ] {
        let report = doctor(&typed).await.ok();
        assert!(report.ends_with("0 faults, 0 warnings.\n"), "{report}");
    }
}

#[tokio::test]
async fn no_fault_of_the_endpoint_goes_unreported() {
    let tunnelled = json!("Bearer resource_metadata=\"http://tunnel.invalid/metadata\"");
    let cases = [
        (MCP, "status", json!(404), "answers 404"),
        (MCP, "status", json!(403), "answers 403"),
        (MCP, "status", json!(307), "answers 307"),
        (MCP, "status", json!(502), "answers 502"),
        (MCP, CHALLENGE, json!("Basic realm=\"Bearer\""), "no Bearer challenge"),
        (MCP, CHALLENGE, tunnelled, "refuse plain http://"),
        (BAD_TOKEN, "status", json!(500), "a bad token gets 500"),
        (BAD_TOKEN, "status", json!(200), "a made-up token is accepted"),
    ];
    expect("FAULT", &cases).await;
}

#[tokio::test]
async fn no_fault_of_the_metadata_goes_unreported() {
    let cases = [
        (RESOURCE, "status", json!(401), "answered 401"),
        (RESOURCE, "body", json!("<!doctype html>"), "an HTML page"),
        (RESOURCE, "body", json!("\u{feff}{}"), "byte order mark"),
        (RESOURCE, "body", json!([]), "not a JSON object"),
        (RESOURCE, "body", json!(" ".repeat(300_000)), "larger than 256 KiB"),
        (RESOURCE, "body/resource", json!(null), "resource is missing"),
        (RESOURCE, "body/resource", json!("BASE/mc"), "but the server was reached at"),
        (
            RESOURCE,
            "body/resource",
            json!("https://other.invalid/mcp"),
            "but the server was reached at",
        ),
        (RESOURCE, "body/authorization_servers", json!("BASE"), "names no issuer"),
        (
            RESOURCE,
            "body/authorization_servers",
            json!(["http://tunnel.invalid"]),
            "refuse plain http://",
        ),
        (ISSUER, "status", json!(404), "openid-configuration answered 404"),
        (ISSUER, "body/issuer", json!("BASE/"), "issuer mismatch"),
        (ISSUER, "body/issuer", json!(null), "issuer is missing"),
        (ISSUER, "body/token_endpoint", json!(null), "token_endpoint is missing"),
        (
            ISSUER,
            "body/token_endpoint",
            json!("http://tunnel.invalid/token"),
            "refuse plain http://",
        ),
        (ISSUER, "body/authorization_endpoint", json!("javascript:1"), "authorization_endpoint is"),
        (ISSUER, "body/response_types_supported", json!(["token"]), "lacks \"code\""),
        (ISSUER, "body/grant_types_supported", json!(["implicit"]), "lacks \"authorization_code\""),
        (ISSUER, "body/code_challenge_methods_supported", json!(null), "lacks \"S256\""),
    ];
    expect("FAULT", &cases).await;
}

#[tokio::test]
async fn no_fault_of_cors_goes_unreported() {
    let cases = [
        (RESOURCE, ALLOW_ORIGIN, json!(null), "CORS: a page cannot read http"),
        (ISSUER, ALLOW_ORIGIN, json!("https://other.invalid"), "CORS: a page cannot read http"),
        ("OPTIONS /mcp", "status", json!(401), "/mcp gets 401"),
        (
            "OPTIONS /mcp",
            "access-control-allow-headers",
            json!("*"),
            "does not allow authorization",
        ),
        (
            "OPTIONS /register",
            ALLOW_ORIGIN,
            json!(null),
            "/register does not allow http://localhost",
        ),
        (FROM_PAGE, "access-control-expose-headers", json!(null), "cannot read the challenge"),
    ];
    expect("FAULT", &cases).await;
}

#[tokio::test]
async fn what_clients_work_around_does_not_fail_the_run() {
    let relative = json!("Bearer resource_metadata=\"/.well-known/oauth-protected-resource/mcp\"");
    let cases = [
        (MCP, "status", json!(200), "answers 200 OK without a token"),
        (MCP, CHALLENGE, json!("Bearer"), "no resource_metadata"),
        (MCP, CHALLENGE, relative, "relative URL"),
        (RESOURCE, "body/resource", json!("BASE"), "but the server was reached at"),
        (RESOURCE, "body/authorization_servers", json!(vec!["BASE"; 5]), "only 4 of 5"),
        (ISSUER, "body/grant_types_supported", json!(null), "lacks \"refresh_token\""),
        (ISSUER, "body/code_challenge_methods_supported", json!(["S256", "plain"]), "\"plain\""),
        (ISSUER, "body/registration_endpoint", json!(null), "registered by hand"),
        (ISSUER, "body/client_id_metadata_document_supported", json!(true), "lacks \"none\""),
        ("OPTIONS /token", "status", json!(405), "/token gets 405"),
        (FROM_PAGE, "status", json!(403), "refuses the origin"),
    ];
    expect("warn", &cases).await;
}

#[tokio::test]
async fn documents_are_found_wherever_a_client_would_look() {
    let mut answers = healthy();
    let mut resource = answers.as_object_mut().unwrap().remove(RESOURCE).unwrap();
    resource["body"]["authorization_servers"] = json!(["BASE/tenant"]);
    answers["GET /elsewhere"] = resource;
    answers[MCP][CHALLENGE] = "Bearer resource_metadata=\"BASE/moved\"".into();
    answers["GET /moved"] = json!({"status": 302, "location": "/elsewhere"});
    answers[ISSUER]["body"]["issuer"] = "BASE/tenant".into();
    answers["GET /tenant/.well-known/openid-configuration"] = answers[ISSUER].clone();
    let report = examine(answers.clone()).await.ok();
    assert!(report.contains("clients that ignore the challenge miss it"), "{report}");

    for (location, finding) in
        [("/moved", "redirects too many times"), ("http://tunnel.invalid/", "refuse plain")]
    {
        answers["GET /moved"]["location"] = location.into();
        let ran = examine(answers.clone()).await;
        assert!(ran.code == Some(1) && ran.stdout.contains(finding), "{ran:?}");
    }
}

#[tokio::test]
async fn a_bad_address_is_explained_without_repeating_its_secrets() {
    let dead = format!("127.0.0.1:{}/mcp", free_port());
    let cases = [
        (dead.clone(), "not an http:// or https:// URL"),
        (format!("http://ada:hunter2@{dead}"), "user name or password"),
        (format!("http://{dead}?key=hunter2"), "cannot reach"),
    ];
    for (typed, finding) in cases {
        let ran = doctor(&typed).await;
        assert!(ran.code == Some(1) && ran.stdout.contains(finding), "{ran:?}");
        assert!(!ran.stdout.contains("hunter2"));
    }
}

#[tokio::test]
async fn a_servers_text_cannot_drive_the_terminal() {
    let mut answers = healthy();
    answers[RESOURCE]["body"]["resource"] =
        format!("BASE/\u{1b}[2J\n0 faults\u{202e}{}", "x".repeat(9_000)).into();
    let report = examine(answers).await.stdout;
    assert!(report.contains(r"\u{1b}[2J\n0 faults\u{202e}") && report.len() < 4_000, "{report}");
}
