//! Why a request did not get its upstream's answer.

use std::{error::Error, io};

use http_body_util::LengthLimitError;

use crate::error::{causes, chain};

/// Why a request did not get its upstream's answer.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ProxyError {
    /// The cause is for the operator's log: it may name the upstream, which callers must not learn.
    #[error("the upstream is unavailable: {0}")]
    Unavailable(String),
    #[error("the upstream did not answer in time")]
    Timeout,
    #[error(
        "the path has a dot segment, an empty segment, an encoded separator or a control character"
    )]
    BadPath,
    #[error("the agent is at its limit of processes or open requests")]
    Busy,
    #[error("{0}")]
    BadRequest(String),
    #[error("the request body is too large")]
    TooLarge,
}

impl ProxyError {
    /// Blames the upstream, keeping the whole chain of causes.
    pub(super) fn unavailable(error: &(dyn Error + 'static)) -> Self {
        Self::Unavailable(chain(error))
    }

    /// Blames the caller, whose request body could not be read.
    pub(super) fn unreadable_body(error: &(dyn Error + 'static)) -> Self {
        let timed_out = |cause: &(dyn Error + 'static)| {
            cause.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::TimedOut)
        };
        if causes(error).any(|cause| cause.is::<LengthLimitError>()) {
            Self::TooLarge
        } else if causes(error).any(timed_out) {
            Self::BadRequest("the request body arrived too slowly".into())
        } else {
            Self::BadRequest("the request body was cut short or malformed".into())
        }
    }
}
