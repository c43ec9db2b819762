//! The platforms' wrappers around answers and errors.

use std::time::Duration;

use http::StatusCode;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::platform::Platform;
use crate::profile::Dialect;
use crate::redact::redacted;
use crate::{Error, ErrorKind, Result};

pub(crate) fn typed<T: DeserializeOwned>(value: Value) -> Result<T> {
    serde_json::from_value(value).map_err(|cause| Error::unreadable(&cause))
}

/// The payload of a successful answer, as a `T`.
pub(super) fn data<T: DeserializeOwned>(
    body: Value,
    dialect: Dialect,
    secrets: &[&str],
) -> Result<T> {
    let is_bare = is_bare(&body, dialect);
    let payload = open(body, dialect, secrets)?;
    // `()` asks only whether it worked, however the platform words that.
    let wants_nothing = size_of::<T>() == 0;
    match typed(payload) {
        Err(error) if is_bare || wants_nothing => typed(Value::Null).map_err(|_| error),
        outcome => outcome,
    }
}

/// Takes the payload out of `{"success", "data"}`, `{"code", "message", "data"}` or `{"data"}`.
pub(super) fn open(mut body: Value, dialect: Dialect, secrets: &[&str]) -> Result<Value> {
    if dialect == Dialect::Platform(Platform::BeeOs)
        && body["jsonrpc"] == "2.0"
        && let Some(error) = rpc_error(&body, secrets)
    {
        return Err(error);
    }
    let is_wrapped = match verdict(&body, dialect) {
        Some(false) => return Err(refusal(StatusCode::OK, None, &body, secrets)),
        Some(true) => true,
        None if dialect == Dialect::Platform(Platform::GridOs) => false,
        None => has_only(&body, &["data", "total", "limit", "offset"]),
    };
    Ok(match body.get_mut("data") {
        Some(data) if is_wrapped => data.take(),
        _ => body,
    })
}

/// Whether the envelope says that the request worked. `None` if the body is no envelope.
fn verdict(body: &Value, dialect: Dialect) -> Option<bool> {
    match (dialect, body["code"].as_i64()) {
        (Dialect::Platform(Platform::GridOs), _) => {
            (body["status"] == "Error" && body["message"].is_string()).then_some(false)
        }
        // Most of its schemas say 200, and the rest and its own client say 0.
        (Dialect::Platform(Platform::B3Os), Some(code)) => Some(matches!(code, 0 | 200..300)),
        (_, code) => body["success"].as_bool().or((code == Some(0)).then_some(true)),
    }
}

/// Whether `body` is an envelope with nothing in it.
pub(super) fn is_bare(body: &Value, dialect: Dialect) -> bool {
    verdict(body, dialect) == Some(true)
        && has_only(body, &["success", "code", "message", "requestId"])
}

fn has_only(body: &Value, names: &[&str]) -> bool {
    body.as_object().is_some_and(|fields| fields.keys().all(|name| names.contains(&&**name)))
}

/// The error in a JSON-RPC answer, if it has one.
pub(crate) fn rpc_error(answer: &Value, secrets: &[&str]) -> Option<Error> {
    answer.get("error").filter(|error| !error.is_null())?;
    Some(reported(ErrorKind::Rpc, answer, "the agent answered with an error", secrets))
}

/// An error in the words of `body`, or else in those of `otherwise`.
pub(crate) fn reported(kind: ErrorKind, body: &Value, otherwise: &str, secrets: &[&str]) -> Error {
    let (code, message) = (code(body), message(body));
    let error = Error::new(kind, redacted(message.as_deref().unwrap_or(otherwise), secrets))
        .with_details(body, secrets);
    if code.is_none() && message.is_none() {
        return error;
    }
    error.with_verdict(code.map(|code| redacted(&code, secrets)).as_deref())
}

/// The error for an answer that is not a success, in any platform's envelope or in none.
pub(crate) fn refusal(
    status: StatusCode,
    retry_after: Option<Duration>,
    body: &Value,
    secrets: &[&str],
) -> Error {
    let reason = status.canonical_reason().unwrap_or("the request failed").to_lowercase();
    reported(kind(status, code(body).as_deref()), body, &reason, secrets)
        .with_status(status.as_u16(), retry_after)
}

fn kind(status: StatusCode, code: Option<&str>) -> ErrorKind {
    match (status.as_u16(), code) {
        (_, Some("login_rejected")) => ErrorKind::LoginRejected,
        (401, _) => ErrorKind::Unauthorized,
        (402, _) => ErrorKind::QuotaExceeded,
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
