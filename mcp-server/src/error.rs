//! Why a server could not start, or an operator's request could not be carried out.

/// An error of [`Builder`](crate::Builder) or [`Keyward`](crate::Keyward). Its text names the
/// cause and the fix, and holds no secret. Match a variant as `Error::Config { .. }`.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is malformed, or contradicts another.
    #[error("{0}")]
    #[non_exhaustive]
    Config(String),
    /// The secret key is missing, malformed, or not the one that the database was made with.
    #[error("{0}")]
    #[non_exhaustive]
    SecretKey(String),
    /// The database could not be opened, read or written.
    #[error("{0}")]
    #[non_exhaustive]
    Database(String),
    /// A file or a socket could not be used.
    #[error("{0}")]
    #[non_exhaustive]
    Io(String),
    /// The request breaks a rule, such as adding an email that already has an account.
    #[error("{0}")]
    #[non_exhaustive]
    Refused(String),
}

impl Error {
    /// For `map_err`: an I/O error, with what was being attempted.
    pub(crate) fn io(attempt: impl std::fmt::Display) -> impl FnOnce(std::io::Error) -> Self {
        move |cause| Self::Io(format!("cannot {attempt}: {cause}"))
    }
}

/// An error, then each of its sources.
pub(crate) fn causes<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> impl Iterator<Item = &'a (dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

/// An error and its sources on one line.
pub(crate) fn chain(error: &(dyn std::error::Error + 'static)) -> String {
    causes(error).map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
