//! An rmcp handler in this process. rmcp runs it, and we are its transport.

use std::convert::Infallible;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use rmcp::model::{
    ClientJsonRpcMessage, ClientRequest, GetExtensions, GetMeta, InitializeRequestParams,
    JsonRpcMessage, NumberOrString, ServerJsonRpcMessage,
};
use rmcp::service::{OriginatingRequestId, serve_directly_with_ct};
use rmcp::transport::Transport;
use rmcp::{RoleServer, ServerHandler, ServiceExt};
use serde::Deserialize;
use tokio_util::sync::CancellationToken;

use super::panics::Caught;
use crate::mcp::connection::{Connection, Input, Outgoing, route, stopped};
use crate::mcp::feed::{Feed, Reader};
use crate::mcp::message::{CALL_TOOL, INITIALIZE, INVALID_PARAMS, Message, Payload};
use crate::mcp::mirrors::Mirrors;
use crate::mcp::transport::{Origin, Posted, Violation};

const MALFORMED: &str = "the message does not have the form that MCP gives it";

/// Makes a handler for each session, and for each request outside one.
#[derive(Clone)]
pub(crate) struct InProcess(Arc<dyn Factory>);

/// A function that makes handlers, with their type hidden.
trait Factory: Send + Sync {
    fn run(&self, transport: InSession) -> BoxFuture<'static, ()>;
    fn answer(
        &self,
        posted: Posted,
        origin: Origin,
        patience: Duration,
    ) -> Result<Reader, Violation>;
}

impl InProcess {
    pub(crate) fn new<S: ServerHandler + Send + 'static>(
        make: impl Fn() -> S + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(make))
    }

    /// Runs a handler until its connection stops.
    pub(super) fn run(&self, connection: Arc<Connection>, input: Input) -> BoxFuture<'static, ()> {
        self.0.run(InSession { connection, input })
    }

    /// Runs a handler for one request of 2026-07-28. Dropping the reader cancels it.
    pub(in crate::mcp) fn answer(
        &self,
        posted: Posted,
        origin: Origin,
        patience: Duration,
    ) -> Result<Reader, Violation> {
        self.0.answer(posted, origin, patience)
    }
}

impl<S: ServerHandler + Send + 'static, F: Fn() -> S + Send + Sync> Factory for F {
    fn run(&self, transport: InSession) -> BoxFuture<'static, ()> {
        let stop = transport.connection.stop.child_token();
        // Boxed apart, so that the session does not keep the handshake's memory.
        let handshake = Caught(self()).serve_with_ct(transport, stop).boxed();
        Box::pin(async move {
            let Ok(running) = handshake.await else { return };
            drop(running.waiting().await);
        })
    }

    fn answer(
        &self,
        posted: Posted,
        origin: Origin,
        patience: Duration,
    ) -> Result<Reader, Violation> {
        let Posted { message, name, streams, .. } = posted;
        let Ok(handler) = catch_unwind(AssertUnwindSafe(self)) else {
            let reader = Feed::for_request(message.id).read(None);
            reader.feed.finish(Err(stopped()));
            return Ok(reader);
        };
        let called = name.filter(|_| message.method() == CALL_TOOL);
        if let Some(tool) = called.and_then(|name| handler.get_tool(&name)) {
            Mirrors::of(&tool.input_schema).check(&origin.headers, &message)?;
        }
        let Some(JsonRpcMessage::Request(request)) = typed(&message, Some(origin)) else {
            return Err(Violation::new(message.id.as_ref(), INVALID_PARAMS, MALFORMED));
        };
        let Some(client) = client_of(&request.request) else {
            return Err(Violation::new(message.id.as_ref(), INVALID_PARAMS, MALFORMED));
        };

        let reader = Feed::for_request(message.id).read(None);
        let request = Some(Box::new(JsonRpcMessage::Request(request)));
        let transport = OneRequest { request, feed: Arc::clone(&reader.feed), streams, patience };
        Ok(reader.holding(serve_directly_with_ct(
            Caught(handler),
            transport,
            Some(client),
            CancellationToken::new(),
        )))
    }
}

/// What a handshake would have told the handler.
fn client_of(request: &ClientRequest) -> Option<InitializeRequestParams> {
    let meta = request.get_meta();
    let client = InitializeRequestParams::new(
        meta.client_capabilities()?,
        meta.client_info().unwrap_or_default(),
    );
    Some(client.with_protocol_version(meta.protocol_version()?))
}

/// `message` in rmcp's types, with the HTTP request's parts where handlers look for them.
fn typed(message: &Message, origin: Option<Origin>) -> Option<ClientJsonRpcMessage> {
    let json = message.framed("", "");
    // rmcp tries each kind of request in turn, which the usual one can be spared.
    let is_call = message.is_request() && message.method() == CALL_TOOL;
    let mut typed = match is_call.then(|| serde_json::from_slice(&json)) {
        Some(Ok(call)) => {
            let id = Deserialize::deserialize(message.id.as_ref()?).ok()?;
            JsonRpcMessage::request(ClientRequest::CallToolRequest(call), id)
        }
        _ if message.is_request() => JsonRpcMessage::Request(serde_json::from_slice(&json).ok()?),
        _ => serde_json::from_slice::<ClientJsonRpcMessage>(&json).ok()?,
    };
    // rmcp takes an `initialize` that it cannot read for some other request.
    if let JsonRpcMessage::Request(request) = &typed
        && message.method() == INITIALIZE
        && !matches!(request.request, ClientRequest::InitializeRequest(_))
    {
        return None;
    }
    if let Some(origin) = origin {
        typed.insert_extension(*origin);
    }
    Some(typed)
}

fn untyped(message: &ServerJsonRpcMessage) -> Option<Message> {
    if let JsonRpcMessage::Response(response) = message {
        let id = response.id.clone().into_json_value();
        return Some(Message::success(Some(id), Payload::of(&response.result)));
    }
    Message::parse(&serde_json::to_vec(message).ok()?).ok()
}

/// The call whose handler sends `message`, if rmcp has noted it.
fn cause_of(message: &ServerJsonRpcMessage) -> Option<u64> {
    let JsonRpcMessage::Request(request) = message else { return None };
    match request.request.extensions().get()? {
        OriginatingRequestId(NumberOrString::Number(id)) => u64::try_from(*id).ok(),
        OriginatingRequestId(_) => None,
    }
}

struct InSession {
    connection: Arc<Connection>,
    input: Input,
}

impl Transport<RoleServer> for InSession {
    type Error = Infallible;

    fn send(
        &mut self,
        message: ServerJsonRpcMessage,
    ) -> impl Future<Output = Result<(), Infallible>> + Send + 'static {
        let connection = Arc::clone(&self.connection);
        let backlog = untyped(&message)
            .map(|untyped| route::deliver(&connection, untyped, cause_of(&message)));
        async move {
            backlog.unwrap_or_default().cleared(&connection).await;
            Ok(())
        }
    }

    async fn receive(&mut self) -> Option<ClientJsonRpcMessage> {
        loop {
            let Outgoing { message, origin } = *self.input.recv().await?;
            if let Some(typed) = typed(&message, origin) {
                return Some(typed);
            }
            if message.is_request() {
                let refusal = Message::failure(message.id, INVALID_PARAMS, MALFORMED);
                drop(route::deliver(&self.connection, refusal, None));
            }
        }
    }

    async fn close(&mut self) -> Result<(), Infallible> {
        Ok(())
    }
}

struct OneRequest {
    request: Option<Box<ClientJsonRpcMessage>>,
    feed: Arc<Feed>,
    streams: bool,
    patience: Duration,
}

impl Transport<RoleServer> for OneRequest {
    type Error = Infallible;

    fn send(
        &mut self,
        message: ServerJsonRpcMessage,
    ) -> impl Future<Output = Result<(), Infallible>> + Send + 'static {
        let wanted = untyped(&message).filter(|message| self.streams || message.is_response());
        let is_full = wanted.is_some_and(|message| self.feed.push(message));
        let (full, patience) = (is_full.then(|| Arc::clone(&self.feed)), self.patience);
        async move {
            if let Some(feed) = full {
                Box::pin(feed.room(patience)).await;
            }
            Ok(())
        }
    }

    async fn receive(&mut self) -> Option<ClientJsonRpcMessage> {
        match self.request.take() {
            Some(request) => Some(*request),
            None => std::future::pending().await,
        }
    }

    async fn close(&mut self) -> Result<(), Infallible> {
        if !self.feed.is_finished() {
            self.feed.finish(Err(stopped()));
        }
        Ok(())
    }
}
