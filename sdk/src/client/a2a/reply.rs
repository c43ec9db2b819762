//! What an agent says, in A2A 1.0, in 0.3, or in BeeOS's bare events.

use serde_json::Value;

use crate::redact::redacted;
use crate::{Error, ErrorKind, Result};

/// What an agent answered, or one event of a streamed answer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct A2aReply {
    /// The text parts of its message or artifacts, joined. With none, the text of its status.
    pub text: String,
    /// Whether `text` is a piece to add to the pieces before it, rather than whole in itself.
    pub append: bool,
    /// The state of the task. A plain message and an artifact have none.
    pub state: Option<TaskState>,
    /// The task, if there is one.
    pub task_id: Option<String>,
    /// The whole JSON-RPC result or event: a message, a task or an update.
    pub result: Value,
}

/// Where a task stands. One that failed, was canceled or was rejected is an
/// [error](ErrorKind::TaskFailed) instead.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TaskState {
    /// It has not started yet.
    Submitted,
    /// It is under way.
    Working,
    /// It waits for another message. The text is the agent's question.
    InputRequired,
    /// It waits for a credential.
    AuthRequired,
    /// It succeeded.
    Completed,
    /// The agent does not know, or this version does not know its word.
    Unknown,
}

/// `TaskState` of `a2a.proto`, by number, which its JSON may give instead of the name.
const NUMBERED: [&str; 9] = [
    "unspecified",
    "submitted",
    "working",
    "completed",
    "failed",
    "canceled",
    "input_required",
    "rejected",
    "auth_required",
];

impl A2aReply {
    pub(super) fn read(result: Value, secrets: &[&str]) -> Result<Self> {
        // A2A 1.0 wraps the payload in a field that names its type; earlier versions do not.
        let wrapped =
            ["task", "statusUpdate", "artifactUpdate"].iter().find_map(|name| result.get(name));
        let payload = wrapped.unwrap_or(&result);
        let (content, status) = (content(payload), status_text(&payload["status"]));

        let state = match state(payload).transpose() {
            Ok(state) => state,
            Err(ending) => {
                let why = if status.is_empty() { content } else { status };
                return Err(failure(ending, &why, secrets).with_details(&result, secrets));
            }
        };

        let own_id = payload.get("id").filter(|_| payload.get("status").is_some());
        let named = [&payload["taskId"], &payload["task_id"], &payload["message"]["taskId"]];
        let task_id = named.into_iter().chain(own_id).find_map(Value::as_str).map(str::to_owned);
        Ok(Self {
            text: if content.is_empty() { status } else { content },
            append: payload["append"] == true
                || payload["type"].as_str().is_some_and(|kind| kind.ends_with("_delta")),
            state,
            task_id,
            result,
        })
    }
}

/// The state, or the word for how the task came to nothing.
fn state(payload: &Value) -> Option<Result<TaskState, &'static str>> {
    if payload["is_error"] == true {
        return Some(Err("failed"));
    }
    let state = payload.get("status")?.get("state")?;
    let numbered = state.as_u64().and_then(|number| NUMBERED.get(usize::try_from(number).ok()?));
    let word = state.as_str().or(numbered.copied()).unwrap_or_default();
    let word = word.to_ascii_lowercase().replace('-', "_");
    Some(match word.trim_start_matches("task_state_") {
        "submitted" => Ok(TaskState::Submitted),
        "working" => Ok(TaskState::Working),
        "input_required" => Ok(TaskState::InputRequired),
        "auth_required" => Ok(TaskState::AuthRequired),
        "completed" => Ok(TaskState::Completed),
        "failed" | "timeout" => Err("failed"),
        "canceled" | "cancelled" => Err("canceled"),
        "rejected" => Err("rejected"),
        _ => Ok(TaskState::Unknown),
    })
}

fn failure(ending: &str, why: &str, secrets: &[&str]) -> Error {
    let why = if why.is_empty() { "the agent gave no reason" } else { why };
    let message = format!("the task did not succeed: {}", redacted(why, secrets));
    Error::new(ErrorKind::TaskFailed, message).with_verdict(Some(ending))
}

fn content(payload: &Value) -> String {
    let artifacts = payload["artifacts"].as_array().into_iter().flatten();
    let holders = [payload, &payload["message"], &payload["artifact"], &payload["delta"]];
    holders.into_iter().chain(artifacts).flat_map(texts).chain(payload["text"].as_str()).collect()
}

/// A2A's status holds a message, and BeeOS's a string.
fn status_text(status: &Value) -> String {
    texts(&status["message"]).chain(status["message"].as_str()).collect()
}

fn texts(holder: &Value) -> impl Iterator<Item = &str> {
    holder["parts"].as_array().into_iter().flatten().filter_map(|part| part["text"].as_str())
}
