//! The three ways to write a message, and which of them an agent's card asks for.

use serde_json::{Value, json};

use crate::Error;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    /// A2A 1.0.
    Current,
    /// A2A 0.3 and before.
    Legacy,
    /// What BeeOS's reference pages show: 0.3's messages, under 1.0's header and method names.
    BeeOs,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Delivery {
    Whole,
    Streamed,
}

impl Form {
    pub fn of_card(card: &Value) -> Self {
        let is_legacy = |interface: &Value| {
            interface["protocolVersion"].as_str().is_some_and(|version| version.starts_with("0."))
        };
        match &card["supportedInterfaces"] {
            Value::Object(_) => Self::BeeOs,
            Value::Array(interfaces) if !interfaces.is_empty() => {
                let mut ours = interfaces.iter().filter(|it| it["protocolBinding"] == "JSONRPC");
                if ours.clone().any(is_legacy) && ours.all(is_legacy) {
                    Self::Legacy
                } else {
                    Self::Current
                }
            }
            _ if card["url"].is_string() => Self::Legacy,
            _ => Self::Current,
        }
    }

    pub fn version(self) -> &'static str {
        match self {
            Self::Current | Self::BeeOs => "1.0",
            Self::Legacy => "0.3",
        }
    }

    pub fn method(self, delivery: Delivery) -> &'static str {
        match (self, delivery) {
            (Self::Current | Self::BeeOs, Delivery::Whole) => "SendMessage",
            (Self::Current | Self::BeeOs, Delivery::Streamed) => "SendStreamingMessage",
            (Self::Legacy, Delivery::Whole) => "message/send",
            (Self::Legacy, Delivery::Streamed) => "message/stream",
        }
    }

    pub fn params(self, text: &str, delivery: Delivery) -> Value {
        let id = format!("{:032x}", fastrand::u128(..));
        let message = match self {
            Self::Current => {
                json!({ "messageId": id, "role": "ROLE_USER", "parts": [{ "text": text }] })
            }
            Self::Legacy | Self::BeeOs => {
                let parts = json!([{ "kind": "text", "text": text }]);
                json!({ "kind": "message", "messageId": id, "role": "user", "parts": parts })
            }
        };
        match (self, delivery) {
            // Since 1.0, waiting for the answer is the default.
            (Self::Legacy, Delivery::Whole) => {
                json!({ "message": message, "configuration": { "blocking": true } })
            }
            _ => json!({ "message": message }),
        }
    }
}

/// Whether the agent could not read a request, and so did nothing with it: an invalid request,
/// method or parameters (JSON-RPC 2.0 §5.1), or a version that it does not speak (A2A §5.4).
pub(super) fn was_not_understood(error: &Error) -> bool {
    error.status() == Some(400)
        || matches!(error.code(), Some("-32600" | "-32601" | "-32602" | "-32009"))
}
