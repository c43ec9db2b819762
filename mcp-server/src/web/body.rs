//! Request bodies: bounded in size and in time, and read with errors that name the cause.

use std::error::Error;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::Body;
use axum::extract::FromRequest;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::StatusCode;
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::time::{Instant, Sleep};

use super::{Refusal, Request};
use crate::error::causes;
use crate::rules::Fault;
use crate::text;

/// Bounds a body's size and how long its sender may keep us waiting.
pub(super) fn bound(body: Body, limit: usize, patience: Duration) -> Body {
    if body.is_end_stream() {
        return body;
    }
    Body::new(Limited::new(Paced { body, patience, left: patience, waiting: None }, limit))
}

/// Waiting for the sender uses up patience, and each byte earns back a millisecond. A long upload
/// therefore passes at any speed above 1 kB/s, and a trickle does not.
struct Paced {
    body: Body,
    patience: Duration,
    left: Duration,
    waiting: Option<Pin<Box<Sleep>>>,
}

impl http_body::Body for Paced {
    type Data = Bytes;
    type Error = axum::BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        // hyper would report the end a turn later, which costs every request a timer and a wake-up.
        if self.body.is_end_stream() {
            return Poll::Ready(None);
        }
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) else {
            let left = self.left;
            ready!(
                self.waiting
                    .get_or_insert_with(|| Box::pin(tokio::time::sleep(left)))
                    .as_mut()
                    .poll(cx)
            );
            return Poll::Ready(Some(Err(io::Error::new(
                io::ErrorKind::TimedOut,
                "the body came too slowly",
            )
            .into())));
        };
        if let Some(waiting) = self.waiting.take() {
            self.left = waiting.deadline().saturating_duration_since(Instant::now());
        }
        let bytes =
            frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()).map_or(0, Bytes::len);
        self.left = (self.left + Duration::from_millis(bytes as u64)).min(self.patience);
        Poll::Ready(frame.map(|frame| frame.map_err(Into::into)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// Why a body that [`bound`], and perhaps a guard, has wrapped could not be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Unread {
    #[error("the body is too large for this route")]
    TooLarge,
    #[error("the body came too slowly")]
    TooSlow,
    #[error(
        "the credential was revoked, or a right of its holder changed, while its request arrived"
    )]
    Revoked,
    #[error("the database is unavailable")]
    Unchecked,
    #[error("the body ended early or is not valid HTTP")]
    Broken,
}

impl Unread {
    pub(crate) fn of(error: &(dyn Error + 'static)) -> Self {
        if causes(error).any(<dyn Error>::is::<LengthLimitError>) {
            return Self::TooLarge;
        }
        let failure = causes(error).find_map(|cause| cause.downcast_ref::<io::Error>());
        match failure.map(io::Error::kind) {
            Some(io::ErrorKind::TimedOut) => Self::TooSlow,
            Some(io::ErrorKind::PermissionDenied) => Self::Revoked,
            Some(io::ErrorKind::ResourceBusy) => Self::Unchecked,
            _ => Self::Broken,
        }
    }
}

impl From<Unread> for Refusal {
    fn from(why: Unread) -> Self {
        let message = why.to_string();
        match why {
            Unread::TooLarge => {
                Self::new(StatusCode::PAYLOAD_TOO_LARGE, "payload_too_large", message)
            }
            Unread::TooSlow => Self::new(StatusCode::REQUEST_TIMEOUT, "request_timeout", message),
            Unread::Revoked => Self::unauthorized("invalid_token", message),
            Unread::Unchecked => Fault::Unavailable(message).into(),
            Unread::Broken => Self::bad_request("invalid_body", message),
        }
    }
}

pub(crate) enum Read {
    Whole(Bytes),
    /// A body that is the same as the one that was too large.
    TooLarge(Body),
}

/// Most bodies arrive in one piece, which is then not copied.
pub(crate) async fn read_up_to(mut body: Body, limit: usize) -> Result<Read, axum::Error> {
    let (mut first, mut joined) = (Bytes::new(), Vec::new());
    while !body.is_end_stream()
        && first.len() + joined.len() <= limit
        && let Some(frame) = body.frame().await
    {
        let Ok(piece) = frame?.into_data() else { continue };
        if first.is_empty() && joined.is_empty() {
            first = piece;
        } else {
            joined.extend_from_slice(&std::mem::take(&mut first));
            joined.extend_from_slice(&piece);
        }
    }
    let read = if joined.is_empty() { first } else { joined.into() };
    if read.len() <= limit {
        return Ok(Read::Whole(read));
    }
    Ok(Read::TooLarge(Body::from_stream(stream::iter([Ok(read)]).chain(body.into_data_stream()))))
}

/// For a body that has its limit from [`bound`].
pub(crate) async fn read(body: Body) -> Result<Bytes, Unread> {
    match read_up_to(body, usize::MAX).await.map_err(|error| Unread::of(&error))? {
        Read::Whole(bytes) => Ok(bytes),
        Read::TooLarge(_) => Err(Unread::TooLarge),
    }
}

/// Parses a JSON object, whatever the declared content type. serde_json takes 127 levels.
pub(crate) fn object(bytes: &[u8]) -> Result<Value, Refusal> {
    let invalid = |problem: String| {
        Refusal::bad_request("invalid_json", format!("the body is not JSON: {problem}"))
    };
    match serde_json::from_str(&text::decode(bytes).map_err(invalid)?) {
        Ok(object @ Value::Object(_)) => Ok(object),
        Ok(_) => Err(Refusal::bad_request("invalid_body", "the body must be a JSON object")),
        Err(error) => Err(invalid(error.to_string())),
    }
}

/// The members of a JSON body. Errors name the member and never quote its value.
pub(crate) struct Fields(pub(crate) Value);

impl Fields {
    pub(crate) fn optional<T: DeserializeOwned>(
        &self,
        name: &str,
        expected: &str,
    ) -> Result<Option<T>, Refusal> {
        serde::Deserialize::deserialize(&self.0[name]).map_err(|_| {
            Refusal::bad_request("invalid_param", format!("{name} must be {expected}"))
        })
    }

    pub(crate) fn text(&self, name: &str) -> Result<Option<String>, Refusal> {
        self.optional(name, "a string")
    }

    pub(crate) fn required(&self, name: &'static str) -> Result<String, Refusal> {
        self.text(name)?.ok_or_else(|| Fault::Missing(name).into())
    }
}

impl<S: Sync> FromRequest<S> for Fields {
    type Rejection = Refusal;

    async fn from_request(request: Request, _: &S) -> Result<Self, Refusal> {
        object(&read(request.into_body()).await?).map(Self)
    }
}
