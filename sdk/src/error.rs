use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::InvalidCredential;

/// The result of an SDK call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Any error, as the application's callbacks return it.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// What went wrong, sorted by what the caller can do about it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// There is no login, or it is over. Sign in again.
    LoginRequired,
    /// The password was wrong or consent was refused. Any earlier login is kept.
    LoginRejected,
    /// The server does not accept the credential. Get a new one.
    Unauthorized,
    /// The credential is good, but may not do this.
    Forbidden,
    /// There is no such object, or it is someone else's.
    NotFound,
    /// The request contradicts what exists, as a fourth agent key or a repeated name does.
    Conflict,
    /// The request is malformed, or would carry a credential away from its surface. Fix it.
    InvalidRequest,
    /// Too many requests. Wait for [`Error::retry_after`].
    RateLimited,
    /// The network or the server is in trouble. The request can be repeated; the login is kept.
    TryLater,
    /// A request that is not idempotent may or may not have been carried out. Look before
    /// repeating it.
    OutcomeUnknown,
    /// The credential is malformed, or is not for this surface or platform. Nothing was sent.
    WrongCredential,
    /// The platform does not offer this. Nothing was sent.
    Unsupported,
    /// The client's settings are invalid or contradict each other.
    Config,
    /// Saved logins could not be read or written.
    Store,
    /// The answer breaks the protocol or cannot be read.
    Protocol,
    /// The server answered a JSON-RPC call with an error, whose number is [`Error::code`].
    Rpc,
    /// One of the application's callbacks failed. Its error is the source.
    Callback,
}

/// The one error of the SDK. Its text never holds a credential or a control character.
#[derive(Debug, Clone)]
pub struct Error(Box<Details>);

#[derive(Debug, Clone)]
struct Details {
    kind: ErrorKind,
    message: String,
    status: Option<u16>,
    code: Option<String>,
    retry_after: Option<Duration>,
    /// Whether the body was a platform's error, rather than a page from something in between.
    from_platform: bool,
    source: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

impl Error {
    /// What to do about it.
    #[must_use]
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The HTTP status, if a server answered.
    #[must_use]
    pub fn status(&self) -> Option<u16> {
        self.0.status
    }

    /// The platform's own code, such as `agent_not_found`.
    #[must_use]
    pub fn code(&self) -> Option<&str> {
        self.0.code.as_deref()
    }

    /// How long the server asked the client to wait.
    #[must_use]
    pub fn retry_after(&self) -> Option<Duration> {
        self.0.retry_after
    }

    pub(crate) fn new(kind: ErrorKind, message: impl AsRef<str>) -> Self {
        Self(Box::new(Details {
            kind,
            message: printable(message.as_ref()),
            status: None,
            code: None,
            retry_after: None,
            from_platform: false,
            source: None,
        }))
    }

    /// Wraps the failure of an application's callback.
    pub(crate) fn callback(message: impl AsRef<str>, cause: BoxError) -> Self {
        Self::new(ErrorKind::Callback, message).caused_by(cause)
    }

    /// Wraps a JSON error, without the strings that it quotes: any of them may be a secret.
    pub(crate) fn unreadable(cause: &serde_json::Error) -> Self {
        Self::new(ErrorKind::Protocol, format!("the answer cannot be read: {}", unquoted(cause)))
    }

    pub(crate) fn caused_by(mut self, cause: impl Into<BoxError>) -> Self {
        self.0.source = Some(Arc::from(cause.into()));
        self
    }

    pub(crate) fn context(mut self, context: impl fmt::Display) -> Self {
        self.0.message = printable(&format!("{context}: {}", self.0.message));
        self
    }

    pub(crate) fn with_kind(mut self, kind: ErrorKind) -> Self {
        self.0.kind = kind;
        self
    }

    pub(crate) fn with_status(mut self, status: u16, retry_after: Option<Duration>) -> Self {
        self.0.status = Some(status);
        self.0.retry_after = retry_after;
        self
    }

    /// Marks the error as the platform's own verdict.
    pub(crate) fn with_verdict(mut self, code: Option<&str>) -> Self {
        self.0.from_platform = true;
        self.0.code = code.map(printable);
        self
    }

    pub(crate) fn is_verdict(&self) -> bool {
        self.0.from_platform
    }

    /// Whether the platform itself said no, in a way that waiting will not change.
    pub(crate) fn is_refusal(&self) -> bool {
        self.is_verdict() && matches!(self.status(), Some(400..=407 | 409..=428 | 430..=499))
    }

    /// Leaves out `secret`, where someone else's text may have quoted it.
    #[cfg(feature = "mcp")]
    pub(crate) fn hiding(mut self, secret: &str) -> Self {
        self.0.message = redacted(&self.0.message, &[secret]);
        let quotes = |cause: &(dyn std::error::Error + 'static)| {
            std::iter::successors(Some(cause), |cause| cause.source())
                .any(|cause| format!("{cause} {cause:?}").contains(secret))
        };
        self.0.source.take_if(|source| quotes(&**source));
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)?;
        match (self.0.status, &self.0.code) {
            (Some(status), Some(code)) => write!(f, " (HTTP {status}, {code})"),
            (Some(status), None) => write!(f, " (HTTP {status})"),
            (None, Some(code)) => write!(f, " ({code})"),
            (None, None) => Ok(()),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source.as_deref().map(|source| source as _)
    }
}

impl From<InvalidCredential> for Error {
    fn from(invalid: InvalidCredential) -> Self {
        Self::new(ErrorKind::WrongCredential, invalid.to_string())
    }
}

pub(crate) fn redacted(text: &str, secrets: &[&str]) -> String {
    let secrets = secrets.iter().filter(|secret| !secret.is_empty());
    secrets.fold(text.to_owned(), |text, secret| text.replace(secret, "[redacted]"))
}

/// Servers write part of a message, and it ends up in terminals and logs.
fn printable(text: &str) -> String {
    const MAX_CHARS: usize = 1000;
    let steers =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().take(MAX_CHARS).map(|c| if steers(c) { ' ' } else { c }).collect()
}

/// A JSON error's message, with everything between its first and last double quote left out.
pub(crate) fn unquoted(error: &serde_json::Error) -> String {
    let message = error.to_string();
    match (message.split_once('"'), message.rsplit_once('"')) {
        (Some((before, _)), Some((_, after))) => format!("{before}\"…\"{after}"),
        _ => message,
    }
}
