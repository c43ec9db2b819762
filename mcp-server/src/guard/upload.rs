//! Fails a request body that is still arriving when its caller loses a right. Otherwise they could
//! send the headers while they have it, and decide what to ask for afterwards.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use axum::body::Body;
use bytes::Bytes;
use http_body::{Body as _, Frame, SizeHint};
use tokio_util::task::AbortOnDropHandle;

use super::Principal;
use super::stream::Watch;
use crate::rules::Fault;
use crate::rules::catalog::Catalog;

type Next = Option<Result<Frame<Bytes>, axum::Error>>;

struct Upload {
    body: Body,
    admission: Admission,
    /// Whether the sender has made us wait since the credential was last checked.
    waited: bool,
    /// A frame, or the end of the body, held back until the store has answered. A task of its own, as
    /// a check holds the turn to ask the store, and whoever reads this body may pause.
    checking: Option<AbortOnDropHandle<Next>>,
}

/// The caller and the rules as they were when the headers came. The request is judged by those.
#[derive(Clone)]
struct Admission {
    watch: Watch,
    catalog: Arc<Catalog>,
}

pub(super) fn watched(body: Body, watch: &Watch) -> Body {
    if body.is_end_stream() {
        return body;
    }
    let admission = Admission { watch: watch.clone(), catalog: watch.gate.verifier.core.catalog() };
    Body::new(Upload { body, admission, waited: false, checking: None })
}

impl Admission {
    fn holds_for(&self, now: &Principal) -> bool {
        let Watch { gate, principal, .. } = &self.watch;
        now.has_all_rights_of(principal) && gate.treats_tools_as(&self.catalog)
    }

    /// `web::body::Unread` turns these two kinds back into 401 and 503.
    async fn unless_ended(self, next: Next) -> Next {
        match self.watch.standing().await {
            Ok(now) if self.holds_for(&now) => next,
            Ok(_) | Err(Fault::Dead(_)) => failure(io::ErrorKind::PermissionDenied),
            Err(_) => failure(io::ErrorKind::ResourceBusy),
        }
    }
}

fn failure(kind: io::ErrorKind) -> Next {
    Some(Err(axum::Error::new(io::Error::from(kind))))
}

impl http_body::Body for Upload {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Next> {
        loop {
            if let Some(checking) = &mut self.checking {
                let next = ready!(Pin::new(checking).poll(cx));
                self.checking = None;
                return Poll::Ready(next.unwrap_or_else(|_| failure(io::ErrorKind::ResourceBusy)));
            }
            let Poll::Ready(next) = Pin::new(&mut self.body).poll_frame(cx) else {
                self.waited = true;
                return Poll::Pending;
            };
            let (waited, admission) = (std::mem::take(&mut self.waited), &self.admission);
            if !waited
                || admission.watch.sure_standing().is_some_and(|now| admission.holds_for(&now))
            {
                return Poll::Ready(next);
            }
            let check = tokio::spawn(admission.clone().unless_ended(next));
            self.checking = Some(AbortOnDropHandle::new(check));
        }
    }

    fn is_end_stream(&self) -> bool {
        self.checking.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        if self.checking.is_some() { SizeHint::default() } else { self.body.size_hint() }
    }
}
