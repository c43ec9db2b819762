//! Ends the wait for an answer, and closes one that is still streaming, when its credential stops
//! working.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use http::header;
use http_body::{Body as _, Frame, SizeHint};
use tokio_util::task::AbortOnDropHandle;

use super::verifier::Entry;
use super::{Gate, Principal};
use crate::rules::liveness::Asked;
use crate::rules::{Fault, tokens};

const RECHECK_EVERY: Duration = Duration::from_secs(1);
/// A body known to be no longer than this is sent before any check could matter.
const SHORT: u64 = 64 * 1024;

/// What an open response depends on. An access token's own expiry does not close it, since the
/// client will have refreshed; the end of its grant does.
#[derive(Clone)]
pub(super) struct Watch {
    pub(super) gate: Arc<Gate>,
    pub(super) entry: Arc<Entry>,
    pub(super) principal: Principal,
    pub(super) is_get: bool,
}

impl Watch {
    pub(super) fn over(self, response: Response) -> Response {
        if response.body().size_hint().upper().is_some_and(|length| length <= SHORT) {
            return response;
        }
        let is_events = response
            .headers()
            .get(header::CONTENT_TYPE)
            .is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"));
        let watching = Some(AbortOnDropHandle::new(tokio::spawn(self.until_over(is_events))));
        response.map(|body| Body::new(Watched { body, is_events, watching }))
    }

    /// Whether the request would still be admitted, for a caller who is `now` this.
    fn still_admits(&self, now: &Principal) -> Result<(), Fault> {
        let own = self.principal.organization();
        if own.is_some_and(|own| now.organizations().iter().all(|it| it.id != own.id)) {
            return Err(Fault::Dead("the caller has left the organization"));
        }
        if !self.gate.is_open_to(now) {
            return Err(Fault::Dead("the agent is gone, or no longer admits this credential"));
        }
        Ok(())
    }

    /// Who the caller is now, if they are known to be admitted without asking the store.
    pub(super) fn sure_standing(&self) -> Option<Principal> {
        let verifier = &self.gate.verifier;
        let now = verifier.remembered(&self.entry, Asked::just(verifier.core.now()))?;
        now.ok().filter(|now| self.still_admits(now).is_ok())
    }

    /// Who the caller is now, if they are still admitted.
    pub(super) async fn standing(&self) -> Result<Principal, Fault> {
        let verifier = &self.gate.verifier;
        let now = verifier.current(&self.entry, verifier.core.now()).await?;
        self.still_admits(&now)?;
        Ok(now)
    }

    /// Resolves once the credential no longer works, or can no longer be checked.
    async fn until_refused(&self) -> Fault {
        loop {
            tokio::time::sleep(RECHECK_EVERY).await;
            let Err(fault) = self.standing().await else { continue };
            if matches!(fault, Fault::Dead(_)) && !tokens::is_expiry(&fault) {
                self.principal.shared.cut_off.store(true, Relaxed);
            }
            return fault;
        }
    }

    /// Ends the wait for an answer. A token's expiry does not: its client would get another and
    /// send the request again, which the server has already been given.
    pub(super) async fn until_ended(&self) -> Fault {
        loop {
            let fault = self.until_refused().await;
            if !tokens::is_expiry(&fault) {
                return fault;
            }
        }
    }

    async fn until_over(self, is_events: bool) {
        tokio::select! {
            cause = self.until_refused() => {
                tracing::info!(subject = self.principal.subject(), %cause, "closed a stream");
            }
            // A subscription has no end to wait for. Its client reconnects to another node.
            () = self.gate.verifier.stopping.cancelled(), if self.is_get && is_events => {}
        }
    }
}

struct Watched {
    body: Body,
    is_events: bool,
    /// A task of its own, since a client that stops reading stops this body from being polled. It could
    /// then put off a check, or halt one that holds the turn to ask the store.
    watching: Option<AbortOnDropHandle<()>>,
}

impl Watched {
    fn is_over(&mut self, cx: &mut Context<'_>) -> bool {
        if self.watching.as_mut().is_some_and(|task| Pin::new(task).poll(cx).is_pending()) {
            return false;
        }
        (self.watching, self.body) = (None, Body::empty());
        true
    }
}

impl http_body::Body for Watched {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        if self.is_over(cx) {
            // Events may end anywhere. Any other body must not look complete.
            return Poll::Ready(
                (!self.is_events).then(|| Err(axum::Error::new("the credential no longer works"))),
            );
        }
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
