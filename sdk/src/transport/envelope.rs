//! The platforms' wrappers around answers and errors.

use std::time::Duration;

use http::StatusCode;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::error::redacted;
use crate::platform::Platform;
use crate::profile::Dialect;
use crate::{Error, ErrorKind, Result};

pub(crate) fn typed<T: DeserializeOwned>(value: Value) -> Result<T> {
    serde_json::from_value(value).map_err(|cause| Error::unreadable(&cause))
}

/// Takes the payload out of `{"success", "data"}`, `{"code", "message", "data"}` or `{"data"}`.
pub(super) fn open(mut body: Value, dialect: Dialect, secrets: &[&str]) -> Result<Value> {
    let (marked, failed) = match dialect {
        Dialect::Platform(Platform::GridOs) => return Ok(body),
        Dialect::Platform(Platform::B3Os) => {
            (body["code"].is_number(), body["code"].as_i64().is_some_and(|code| code != 0))
        }
        _ => (body["success"].is_boolean() || body["code"] == 0, body["success"] == false),
    };
    if failed {
        return Err(refusal(StatusCode::OK, None, &body, secrets));
    }
    let only_paging = |name: &String| matches!(&**name, "data" | "total" | "limit" | "offset");
    let wrapped = marked || body.as_object().is_some_and(|fields| fields.keys().all(only_paging));
    Ok(match body.get_mut("data") {
        Some(data) if wrapped => data.take(),
        _ => body,
    })
}

/// The error for an answer that is not a success, in any platform's envelope or in none.
pub(crate) fn refusal(
    status: StatusCode,
    retry_after: Option<Duration>,
    body: &Value,
    secrets: &[&str],
) -> Error {
    let redact = |text: String| redacted(&text, secrets);
    let (code, message) = (code(body), message(body));
    let kind = kind(status, code.as_deref());
    let is_verdict = code.is_some() || message.is_some();
    let reason = || status.canonical_reason().unwrap_or("the request failed").to_lowercase();
    let error = Error::new(kind, message.map_or_else(reason, redact))
        .with_status(status.as_u16(), retry_after);
    if is_verdict { error.with_verdict(code.map(redact).as_deref()) } else { error }
}

fn kind(status: StatusCode, code: Option<&str>) -> ErrorKind {
    match (status.as_u16(), code) {
        (_, Some("login_rejected")) => ErrorKind::LoginRejected,
        (401, _) => ErrorKind::Unauthorized,
        (403, _) => ErrorKind::Forbidden,
        (404 | 410, _) => ErrorKind::NotFound,
        (409, _) => ErrorKind::Conflict,
        (429, _) => ErrorKind::RateLimited,
        (408 | 500.., _) => ErrorKind::TryLater,
        _ => ErrorKind::InvalidRequest,
    }
}

/// BeeOS, Supabase, FastAPI, OAuth, then B3OS and newer Supabase.
fn code(body: &Value) -> Option<String> {
    [
        &body["error"]["code"],
        &body["error_code"],
        &body["detail"]["code"],
        &body["error"],
        &body["code"],
    ]
    .into_iter()
    .find_map(|code| match code {
        Value::String(code) => Some(code.clone()),
        Value::Number(code) => Some(code.to_string()),
        _ => None,
    })
}

fn message(body: &Value) -> Option<String> {
    let detail = &body["detail"];
    if let Some(problems) = detail.as_array() {
        // FastAPI's validation errors. Each also echoes its `input`, which may be a password.
        let problems: Vec<String> = problems.iter().filter_map(validation_problem).collect();
        return Some(problems.join("; "));
    }
    [
        &body["error"]["message"],
        detail,
        &detail["message"],
        &body["error_description"],
        &body["msg"],
        &body["message"],
    ]
    .into_iter()
    .find_map(|message| message.as_str().filter(|text| !text.is_empty()))
    .map(str::to_owned)
}

fn validation_problem(problem: &Value) -> Option<String> {
    let message = problem["msg"].as_str()?;
    let field = problem["loc"].as_array().and_then(|path| path.last()?.as_str());
    Some(field.map_or_else(|| message.to_owned(), |field| format!("{field}: {message}")))
}
