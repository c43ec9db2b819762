//! Calls to one agent, in A2A over JSON-RPC.

mod events;
mod form;
mod reply;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

pub use self::events::A2aStream;
use self::form::{Delivery, Form};
pub use self::reply::{A2aReply, TaskState};
use crate::platform::Platform;
use crate::profile::Dialect;
use crate::transport::{Auth, Endpoint, envelope, retry};
use crate::{Error, ErrorKind, RequestBuilder, Response, Result};

const VERSION: &str = "a2a-version";
const EVENTS: &str = "text/event-stream";

/// One agent's A2A endpoint. Its key is sent nowhere outside `/{agent}`.
///
/// Messages go in A2A 1.0, unless the agent's card asks for an older form. The card is read only
/// by [`card`](Self::card), and when the agent cannot read a message.
#[derive(Debug, Clone)]
pub struct A2aHandle {
    endpoint: Result<Arc<Endpoint>>,
    /// What the card asks for, once it has been read.
    form: Arc<OnceLock<Form>>,
}

impl A2aHandle {
    pub(super) fn new(surface: &Result<Endpoint>, agent: &str, key: Option<Auth>) -> Self {
        let endpoint = surface.clone().and_then(|surface| {
            let base = surface.base.child(agent)?;
            let auth = key.unwrap_or_else(|| surface.auth.clone());
            Ok(Arc::new(Endpoint { base, auth, ..surface }))
        });
        Self { endpoint, form: Arc::default() }
    }

    /// The same agent, with another [time-out](crate::ClientBuilder::timeout).
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        let endpoint = self.endpoint.clone().map(|it| Arc::new(it.with_timeout(timeout)));
        Self { endpoint, form: Arc::clone(&self.form) }
    }

    /// Reads the agent's public card. No key is needed, and none is sent.
    pub async fn card<T: DeserializeOwned>(&self) -> Result<T> {
        let request = self.request("GET", "/.well-known/agent-card.json").anonymous();
        let card: Value = request.send().await?.json().await?;
        self.form.get_or_init(|| Form::of_card(&card));
        envelope::typed(card)
    }

    /// Sends a text message and waits for the answer.
    ///
    /// # Errors
    /// [`ErrorKind::TaskFailed`] if the task failed, was canceled or was rejected. A task that
    /// waits for more input is no error: see [`A2aReply::state`].
    pub async fn send(&self, text: &str) -> Result<A2aReply> {
        self.in_its_form(|form| async move {
            let answer = self.message(form, text, Delivery::Whole).send().await?;
            let sent = answer.sent.clone();
            A2aReply::read(self.read_outcome(answer).await?, &sent.secrets())
        })
        .await
    }

    /// Sends a text message and returns the answer's events as they come.
    pub async fn stream(&self, text: &str) -> Result<A2aStream> {
        self.in_its_form(|form| async move {
            let request = self.message(form, text, Delivery::Streamed);
            let answer = request.header("accept", EVENTS).send().await?;
            if answer.header("content-type").is_some_and(|kind| kind.starts_with(EVENTS)) {
                return Ok(A2aStream::of_events(answer));
            }
            let sent = answer.sent.clone();
            Ok(A2aStream::of_one(A2aReply::read(self.read_outcome(answer).await?, &sent.secrets())))
        })
        .await
    }

    /// Calls any JSON-RPC method, such as `GetTask`, and returns its result as it is.
    ///
    /// # Errors
    /// [`ErrorKind::Rpc`] if the agent answers with a JSON-RPC error.
    pub async fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        params: &impl Serialize,
    ) -> Result<T> {
        envelope::typed(self.read_result(self.rpc(method, params).send().await?).await?)
    }

    /// Starts a raw request. `path` is under `/{agent}`, and `""` is the endpoint itself.
    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        match &self.endpoint {
            Ok(endpoint) => RequestBuilder::named(endpoint, method, path)
                .header(VERSION, Form::Current.version()),
            Err(error) => RequestBuilder::failed(error.clone()),
        }
    }

    /// Makes a second attempt if the agent could not read the first, and its card tells why.
    async fn in_its_form<T, F>(&self, attempt: impl Fn(Form) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let tried = self.form.get().copied().unwrap_or(Form::Current);
        let refusal = match attempt(tried).await {
            Err(error) if form::was_not_understood(&error) => error,
            outcome => return outcome,
        };
        if self.form.get().is_none()
            && let Err(error) = self.card::<Value>().await
        {
            tracing::debug!(%error, "cannot read the card of an agent that refused a message");
        }
        match self.form.get() {
            Some(&form) if form != tried => attempt(form).await,
            _ => Err(refusal),
        }
    }

    fn message(&self, form: Form, text: &str, delivery: Delivery) -> RequestBuilder {
        let request = self.rpc(form.method(delivery), &form.params(text, delivery));
        request.header(VERSION, form.version())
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

    /// The result of a message.
    async fn read_outcome(&self, answer: Response) -> Result<Value> {
        let dialect = answer.dialect;
        self.read_result(answer).await.map_err(|error| advised(error, dialect))
    }

    async fn read_result(&self, answer: Response) -> Result<Value> {
        let (sent, status) = (answer.sent.clone(), answer.status());
        let now = self.endpoint.as_ref().map_err(Error::clone)?.settings.clock.now();
        let wait = retry::retry_after(answer.headers(), now);
        result(answer.json().await?, &sent.secrets()).map_err(|error| match wait {
            // BeeOS reports its rate limit as a JSON-RPC error with this header.
            Some(_) => error.with_kind(ErrorKind::RateLimited).with_status(status, wait),
            None => error,
        })
    }
}

fn result(mut answer: Value, secrets: &[&str]) -> Result<Value> {
    if let Some(error) = envelope::rpc_error(&answer, secrets) {
        return Err(error);
    }
    let result = answer.get_mut("result").map(Value::take);
    result.ok_or_else(|| Error::new(ErrorKind::Protocol, "the answer is not a JSON-RPC response"))
}

/// What BeeOS means by two codes in answer to a message. In A2A they belong to other methods.
fn advised(error: Error, dialect: Dialect) -> Error {
    const AGENT_OFFLINE: &str = "-32002";
    const TASK_TIMEOUT: &str = "-32003";
    if dialect != Dialect::Platform(Platform::BeeOs) || error.kind() != ErrorKind::Rpc {
        return error;
    }
    match error.code() {
        Some(AGENT_OFFLINE) => error.with_kind(ErrorKind::TryLater),
        Some(TASK_TIMEOUT) => error.with_kind(ErrorKind::OutcomeUnknown),
        _ => error,
    }
}
