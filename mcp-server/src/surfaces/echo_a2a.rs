//! The built-in A2A agent, which answers a message with its own parts, in A2A 1.0 or 0.3.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::header;
use serde_json::{Value, json};

use crate::web::{Refusal, body};
use crate::{crypto, proxy};

pub(super) fn card(name: &str, url: &str) -> Value {
    let mut card = json!({
        "name": name,
        "description": "Answers each message with the same content.",
        "version": env!("CARGO_PKG_VERSION"),
        "url": url,
        "supportedInterfaces": [],
        "capabilities": {"streaming": true},
        "defaultInputModes": ["text/plain"],
        "defaultOutputModes": ["text/plain"],
        "skills": [{"id": "echo", "name": "Echo", "description": "Repeats the message.", "tags": ["echo"]}],
    });
    proxy::advertise(&mut card, url);
    card
}

pub(super) fn answer(bytes: &[u8]) -> Result<Response, Refusal> {
    let call = body::object(bytes)?;
    let error = |code: i32, message: &str| {
        Ok(Json(json!({
            "jsonrpc": "2.0",
            "id": call["id"],
            "error": {"code": code, "message": message},
        }))
        .into_response())
    };
    let (is_v1, streams) = match call["method"].as_str() {
        Some("SendMessage") => (true, false),
        Some("SendStreamingMessage") => (true, true),
        Some("message/send") => (false, false),
        Some("message/stream") => (false, true),
        Some(_) => {
            return error(-32601, "this agent only answers SendMessage and SendStreamingMessage");
        }
        None => return error(-32600, "method must be a string"),
    };
    let message = &call["params"]["message"];
    if !message["parts"].is_array() {
        return error(-32602, "params.message.parts must be a list");
    }
    let context = message["contextId"]
        .as_str()
        .map_or_else(|| crypto::new_id("ctx"), |id| Ok(id.to_owned()))?;
    let mut reply = json!({
        "messageId": crypto::new_id("msg")?,
        "contextId": context,
        "role": "ROLE_AGENT",
        "parts": message["parts"],
    });
    if is_v1 {
        reply = json!({"message": reply});
    } else {
        (reply["kind"], reply["role"]) = ("message".into(), "agent".into());
    }
    let answer = json!({"jsonrpc": "2.0", "id": call["id"], "result": reply});
    if streams {
        return Ok(([(header::CONTENT_TYPE, "text/event-stream")], format!("data: {answer}\n\n"))
            .into_response());
    }
    Ok(Json(answer).into_response())
}
