//! Cancels the work behind a call in a session, when the guard cuts that call off.
//!
//! Outside a session, dropping the request cancels it. Inside one it does not (MCP 2025-11-25,
//! "Transports": a disconnection is no cancellation), so the server is sent what the client would
//! have sent.

use std::fmt;
use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use http::{HeaderValue, Method, header};
use http_body::Body as _;
use http_body_util::BodyExt;
use parking_lot::Mutex;
use serde::de::{IgnoredAny, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::guard::Principal;
use crate::mcp::backends::sse::Upstream;
use crate::mcp::message::{self, Id};
use crate::mcp::transport::{SESSION_ID, VERSION};
use crate::web::Request;

/// The most calls of one batch that are cancelled.
const MAX_CALLS: usize = 64;

type Ids = Arc<Mutex<Vec<Box<RawValue>>>>;

/// The calls of one POST. If it is dropped because its caller was cut off, they are cancelled.
pub(super) struct Calls {
    ids: Ids,
    /// Of the POST that cancels one.
    head: http::Request<()>,
    principal: Principal,
    upstream: Arc<Upstream>,
}

impl Calls {
    /// Starts to follow `request`, whose body goes on streaming.
    pub(super) fn follow(
        request: &mut Request,
        principal: &Principal,
        upstream: &Arc<Upstream>,
    ) -> Self {
        let mut head = http::Request::new(());
        (*head.method_mut(), *head.uri_mut()) = (Method::POST, request.uri().clone());
        let headers = head.headers_mut();
        for name in [SESSION_ID, VERSION, header::ACCEPT] {
            if let Some(value) = request.headers().get(&name) {
                headers.insert(name, value.clone());
            }
        }
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));

        let ids = Ids::default();
        let mut recording = Recording { pieces: Vec::new(), ids: Arc::clone(&ids) };
        let body = std::mem::take(request.body_mut()).map_frame(move |frame| {
            recording.keep(frame.data_ref());
            frame
        });
        *request.body_mut() = Body::new(body);
        Self { ids, head, principal: principal.clone(), upstream: Arc::clone(upstream) }
    }

    /// Goes on following for as long as `response` streams.
    pub(super) fn until_end_of(self: Box<Self>, response: Response) -> Response {
        if response.body().size_hint().exact().is_some() {
            self.ids.lock().clear();
            return response;
        }
        response.map(|body| {
            Body::new(body.map_frame(move |frame| {
                let _dropped_with_the_body = &self;
                frame
            }))
        })
    }
}

impl Drop for Calls {
    fn drop(&mut self) {
        if !self.principal.is_cut_off() {
            return;
        }
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        for id in self.ids.lock().drain(..) {
            let message =
                message::Message::cancellation(id, "the caller's access has ended").framed("", "");
            let mut head = self.head.clone();
            head.headers_mut().insert(header::CONTENT_LENGTH, message.len().into());
            let mut request = head.map(|()| Body::from(message));
            let (upstream, caller) = (Arc::clone(&self.upstream), self.principal.clone());
            runtime.spawn(async move {
                if let Err(cause) = upstream.send(&upstream.remote, &caller, &mut request).await {
                    tracing::warn!(subject = caller.subject(), %cause, "cannot cancel a call");
                }
            });
        }
    }
}

/// A body as it goes by. Only its ids outlive it.
struct Recording {
    pieces: Vec<Bytes>,
    ids: Ids,
}

impl Recording {
    fn keep(&mut self, piece: Option<&Bytes>) {
        self.pieces.extend(piece.cloned());
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        *self.ids.lock() = match self.pieces.as_slice() {
            [whole] => request_ids(whole),
            pieces => request_ids(&pieces.concat()),
        };
    }
}

/// As much of a message as says whether it starts work.
#[derive(Deserialize)]
struct Message<'a> {
    #[serde(borrow)]
    id: Option<&'a RawValue>,
    method: Option<IgnoredAny>,
}

impl Message<'_> {
    fn request_id(self) -> Option<Box<RawValue>> {
        let id = self.method.and(self.id)?;
        Id::deserialize(id).is_ok().then(|| id.to_owned())
    }
}

/// Reads a batch one message at a time, so that its length costs no memory.
struct Batch;

impl<'de> Visitor<'de> for Batch {
    type Value = Vec<Box<RawValue>>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a batch of JSON-RPC messages")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut messages: A) -> Result<Self::Value, A::Error> {
        let mut ids = Vec::new();
        while let Some(message) = messages.next_element::<Message<'de>>()? {
            if ids.len() < MAX_CALLS {
                ids.extend(message.request_id());
            }
        }
        Ok(ids)
    }
}

/// A body that is no JSON-RPC starts no work, and has none.
fn request_ids(body: &[u8]) -> Vec<Box<RawValue>> {
    if body.trim_ascii_start().starts_with(b"[") {
        return serde_json::Deserializer::from_slice(body)
            .deserialize_seq(Batch)
            .unwrap_or_default();
    }
    Vec::from_iter(serde_json::from_slice(body).ok().and_then(Message::request_id))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn only_the_ids_of_requests_are_kept_and_only_so_many() {
        let ids = |body: &str| {
            Vec::from_iter(request_ids(body.as_bytes()).iter().map(ToString::to_string))
        };
        assert_eq!(ids(r#"{"method": "a", "params": {"id": 1}, "id": "x"}"#), [r#""x""#]);
        assert_eq!(
            ids(r#" [{"id": 1, "result": {}}, {"method": "a"}, {"id": 2, "method": "a"}]"#),
            ["2"]
        );
        assert_eq!(
            ids(&json!(vec![json!({"id": 1, "method": "a"}); 1000]).to_string()).len(),
            MAX_CALLS
        );
        assert!(ids(&json!({"id": "x".repeat(300), "method": "a"}).to_string()).is_empty());
        assert!(ids("[{").is_empty());
    }

    #[test]
    fn no_call_after_the_64th_of_a_batch_is_cancelled() {
        for count in [64, 65] {
            let batch = Value::from_iter((1..=count).map(|id| json!({"id": id, "method": "a"})));
            let ids = request_ids(batch.to_string().as_bytes());
            assert_eq!((ids.len(), ids[63].get()), (64, "64"));
        }
    }
}
