//! Cancels the work behind a call in a session, when the guard cuts that call off.
//!
//! Outside a session, dropping the request cancels it. Inside one it does not (MCP 2025-11-25,
//! "Transports": a disconnection is no cancellation), so the server is sent what the client would
//! have sent.

use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, header};
use http_body::Body as _;
use http_body_util::BodyExt;
use parking_lot::Mutex;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use serde_json::value::RawValue;

use super::sessions::SESSION;
use crate::guard::Principal;
use crate::web::Request;

/// The most calls of one batch that are cancelled.
const MAX_CALLS: usize = 64;
const PROTOCOL_VERSION: HeaderName = HeaderName::from_static("mcp-protocol-version");

type Ids = Arc<Mutex<Vec<Box<RawValue>>>>;
/// Takes a request to the server that has the session.
pub(super) type Deliver = Box<dyn Fn(Request) -> BoxFuture<'static, ()> + Send + Sync>;

/// The calls of one POST. If it is dropped because its caller was cut off, they are cancelled.
pub(super) struct Calls {
    ids: Ids,
    uri: Uri,
    headers: HeaderMap,
    principal: Principal,
    deliver: Deliver,
}

impl Calls {
    pub(super) fn could_be_in(request: &Request) -> bool {
        request.method() == Method::POST && request.headers().contains_key(SESSION)
    }

    /// Starts to follow `request`, whose body goes on streaming.
    pub(super) fn follow(request: &mut Request, principal: Principal, deliver: Deliver) -> Self {
        let mut headers = HeaderMap::new();
        for name in [SESSION, PROTOCOL_VERSION, header::HOST, header::ACCEPT] {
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
        Self { ids, uri: request.uri().clone(), headers, principal, deliver }
    }

    /// Goes on following for as long as `response` streams.
    pub(super) fn until_end_of(self, response: Response) -> Response {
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
            let params = json!({"requestId": id, "reason": "the caller's access has ended"});
            let message =
                json!({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": params})
                    .to_string();
            let mut headers = self.headers.clone();
            headers.insert(header::CONTENT_LENGTH, message.len().into());
            let mut request = Request::new(Body::from(message));
            *request.method_mut() = Method::POST;
            *request.uri_mut() = self.uri.clone();
            *request.headers_mut() = headers;
            runtime.spawn((self.deliver)(request));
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

#[derive(Deserialize)]
struct Message {
    id: Option<Box<RawValue>>,
    method: Option<IgnoredAny>,
}

/// A body that is no JSON-RPC starts no work, and has none.
fn request_ids(body: &[u8]) -> Vec<Box<RawValue>> {
    let messages: Vec<Message> = match body.trim_ascii_start().first() {
        Some(b'[') => serde_json::from_slice(body).unwrap_or_default(),
        _ => Vec::from_iter(serde_json::from_slice(body).ok()),
    };
    let requests = messages.into_iter().filter(|message| message.method.is_some());
    requests.filter_map(|request| request.id).take(MAX_CALLS).collect()
}
