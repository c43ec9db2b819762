//! Calls to one agent, in A2A 1.0 over JSON-RPC.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use sse_stream::SseStream;

use crate::redact::redacted;
use crate::transport::{Auth, Endpoint, Sent, envelope};
use crate::{Error, ErrorKind, RequestBuilder, Response, Result};

const MAX_EVENT: usize = 16 * 1024 * 1024;

/// One agent's A2A endpoint. Its key is sent nowhere outside `/{agent}`.
#[derive(Debug, Clone)]
pub struct A2aHandle(Result<Arc<Endpoint>>);

/// What an agent answered, or one event of a streamed answer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct A2aReply {
    /// The text parts of its message or artifacts, joined.
    pub text: String,
    /// The whole JSON-RPC result: a message, a task or an update.
    pub result: Value,
}

/// The events of a streamed answer. It has no time-out.
pub struct A2aStream(BoxStream<'static, Result<A2aReply>>);

impl A2aHandle {
    pub(super) fn new(surface: &Result<Endpoint>, agent: &str, key: Option<Auth>) -> Self {
        Self(surface.clone().and_then(|surface| {
            let base = surface.base.child(agent)?;
            let auth = key.unwrap_or_else(|| surface.auth.clone());
            Ok(Arc::new(Endpoint { base, auth, ..surface }))
        }))
    }

    /// Reads the agent's public card. No key is needed, and none is sent.
    pub async fn card<T: DeserializeOwned>(&self) -> Result<T> {
        self.request("GET", "/.well-known/agent-card.json").anonymous().send().await?.json().await
    }

    /// Sends a text message and waits for the answer.
    pub async fn send(&self, text: &str) -> Result<A2aReply> {
        self.call("SendMessage", &message(text)).await.map(A2aReply::new)
    }

    /// Sends a text message and returns the answer's events as they come.
    pub async fn stream(&self, text: &str) -> Result<A2aStream> {
        let request = self.rpc("SendStreamingMessage", &message(text));
        let answer = request.header("accept", "text/event-stream").send().await?;
        if answer.header("content-type").is_some_and(|kind| kind.starts_with("text/event-stream")) {
            return Ok(A2aStream(events(answer)));
        }
        let only = A2aReply::new(read_result(answer).await?);
        Ok(A2aStream(stream::iter([Ok(only)]).boxed()))
    }

    /// Calls any JSON-RPC method, such as `GetTask`, and returns its result.
    ///
    /// # Errors
    /// [`ErrorKind::Rpc`] if the agent answers with a JSON-RPC error.
    pub async fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        params: &impl Serialize,
    ) -> Result<T> {
        envelope::typed(read_result(self.rpc(method, params).send().await?).await?)
    }

    /// Starts a raw request. `path` is under `/{agent}`, and `""` is the endpoint itself.
    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        match &self.0 {
            Ok(endpoint) => {
                RequestBuilder::named(endpoint, method, path).header("a2a-version", "1.0")
            }
            Err(error) => RequestBuilder::failed(error.clone()),
        }
    }

    fn rpc(&self, method: &str, params: &impl Serialize) -> RequestBuilder {
        #[derive(Serialize)]
        struct Call<'a, P> {
            jsonrpc: &'a str,
            id: u32,
            method: &'a str,
            params: P,
        }
        self.request("POST", "").json(&Call { jsonrpc: "2.0", id: 1, method, params })
    }
}

impl A2aStream {
    /// The next event, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<A2aReply>> {
        self.0.next().await.transpose()
    }
}

impl fmt::Debug for A2aStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("A2aStream").finish_non_exhaustive()
    }
}

impl A2aReply {
    fn new(result: Value) -> Self {
        // A2A 1.0 wraps the payload in a field that names its type; earlier versions do not.
        let wrapped =
            ["task", "statusUpdate", "artifactUpdate"].iter().find_map(|name| result.get(name));
        let payload = wrapped.unwrap_or(&result);
        let artifacts = payload["artifacts"].as_array().into_iter().flatten();
        let mut text: String = [payload, &payload["message"], &payload["artifact"]]
            .into_iter()
            .chain(artifacts)
            .flat_map(texts)
            .collect();
        if text.is_empty() {
            text = texts(&payload["status"]["message"]).collect();
        }
        Self { text, result }
    }
}

fn texts(holder: &Value) -> impl Iterator<Item = &str> {
    holder["parts"].as_array().into_iter().flatten().filter_map(|part| part["text"].as_str())
}

fn message(text: &str) -> Value {
    let id = format!("{:032x}", fastrand::u128(..));
    json!({ "message": { "messageId": id, "role": "ROLE_USER", "parts": [{ "text": text }] } })
}

async fn read_result(answer: Response) -> Result<Value> {
    let sent = answer.sent.clone();
    result(answer.json().await?, &sent)
}

fn result(mut answer: Value, sent: &Sent) -> Result<Value> {
    if let Some(error) = answer.get("error").filter(|error| !error.is_null()) {
        let message = error["message"].as_str().unwrap_or("the agent answered with an error");
        let message = redacted(message, &sent.secrets());
        let code = error.get("code").map(|code| redacted(&code.to_string(), &sent.secrets()));
        return Err(Error::new(ErrorKind::Rpc, message).with_verdict(code.as_deref()));
    }
    let result = answer.get_mut("result").map(Value::take);
    result.ok_or_else(|| Error::new(ErrorKind::Protocol, "the answer is not a JSON-RPC response"))
}

fn events(answer: Response) -> BoxStream<'static, Result<A2aReply>> {
    let sent = answer.sent.clone();
    // Bytes read since the last event, so that an endless one cannot fill the memory.
    let pending = Arc::new(AtomicUsize::new(0));
    let chunks =
        stream::try_unfold((answer, Arc::clone(&pending)), |(mut answer, pending)| async {
            let Some(chunk) = answer.chunk().await? else { return Ok(None) };
            if pending.fetch_add(chunk.len(), Ordering::Relaxed) > MAX_EVENT {
                return Err(Error::new(ErrorKind::Protocol, "an event is larger than 16 MiB"));
            }
            Ok(Some((Bytes::from(chunk), (answer, pending))))
        });
    let replies = SseStream::from_bytes_stream(chunks).filter_map(move |event| {
        pending.store(0, Ordering::Relaxed);
        std::future::ready(match event {
            Ok(event) => event.data.filter(|data| !data.is_empty()).map(|data| {
                let answer =
                    serde_json::from_str(&data).map_err(|cause| Error::unreadable(&cause))?;
                result(answer, &sent).map(A2aReply::new)
            }),
            Err(cause) => Some(Err(Error::new(
                ErrorKind::Protocol,
                format!("the event stream broke: {cause}"),
            ))),
        })
    });
    replies.fuse().boxed()
}
