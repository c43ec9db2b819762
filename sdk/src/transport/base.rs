//! Host binding: the one place that decides where a credential may go.

use std::fmt;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use url::{Host, Position, Url};

use crate::{Error, ErrorKind, Result};

/// Everything but the unreserved characters of RFC 3986 §2.3.
const SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// An origin that is safe to send a credential to, and the path under which it may be sent.
#[derive(Clone)]
pub(crate) struct Base {
    url: Url,
    /// `scheme://host[:port][/path]`, normalized, with no trailing slash.
    prefix: String,
}

/// Without the query, where some servers take a key.
impl fmt::Debug for Base {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Base").field(&self.prefix).finish()
    }
}

impl Base {
    pub fn parse(text: &str, allow_plain_http: bool) -> Result<Self> {
        // The text is not quoted back: a key put in the wrong variable would end up in a log.
        let invalid = |why: &str| Error::new(ErrorKind::Config, format!("the URL {why}"));
        let text = text.trim_matches(|c: char| c.is_whitespace() || "\"'\u{feff}".contains(c));
        let url = Url::parse(text).map_err(|cause| match cause {
            url::ParseError::RelativeUrlWithoutBase => invalid("must start with https://"),
            cause => invalid(&format!("is malformed: {cause}")),
        })?;
        if !matches!(url.scheme(), "https" | "http") {
            return Err(invalid("must start with https://"));
        }
        if !url.username().is_empty() || url.password().is_some() || url.fragment().is_some() {
            return Err(invalid("must not hold a user name, a password or a fragment"));
        }
        let base = Self::at(url);
        if base.url.scheme() == "http" && !base.is_loopback() && !allow_plain_http {
            return Err(invalid(&format!(
                "{} would carry credentials unencrypted: use https, or opt in with \
                 `danger_allow_plain_http`",
                base.prefix
            )));
        }
        Ok(base)
    }

    fn at(url: Url) -> Self {
        Self { prefix: url[..Position::AfterPath].trim_end_matches('/').to_owned(), url }
    }

    /// The part of this base that is under one more path segment.
    pub fn child(&self, segment: &str) -> Result<Self> {
        let mut url = self.url.clone();
        push_segment(&mut url, segment)?;
        Ok(Self::at(url))
    }

    /// Whether a credential bound to this base may be sent to `url`.
    ///
    /// A parsed URL is normalized, so comparing text compares scheme, host and port exactly, and
    /// rules out user information.
    pub fn admits(&self, url: &Url) -> bool {
        url.as_str()
            .strip_prefix(&self.prefix)
            .is_some_and(|rest| matches!(rest.as_bytes().first(), None | Some(b'/' | b'?' | b'#')))
    }

    /// The URL of `path`, which may have a query. The empty path is the base itself. Only the path
    /// and the query are parsed, so no text can name another host.
    pub fn join(&self, path: &str) -> Result<Url> {
        let mut url = self.url.clone();
        let (path, query) = path.split_once('?').map_or((path, None), |(p, q)| (p, Some(q)));
        match (path.as_bytes(), self.url.path().trim_end_matches('/')) {
            ([], _) => {}
            ([b'/', b'/' | b'\\', ..], _) => return Err(self.escape()),
            ([b'/', ..], "") => url.set_path(path),
            ([b'/', ..], root) => url.set_path(&[root, path].concat()),
            _ => return Err(self.escape()),
        }
        if query.is_some() {
            url.set_query(query);
        }
        Ok(url)
    }

    pub fn escape(&self) -> Error {
        let message = format!(
            "a path must start with a single \"/\" and stay under {}, where its credential belongs",
            self.prefix
        );
        Error::new(ErrorKind::InvalidRequest, message)
    }

    pub fn is_loopback(&self) -> bool {
        match self.url.host() {
            Some(Host::Domain(name)) => name == "localhost",
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            None => false,
        }
    }

    pub fn is_plain_loopback(&self) -> bool {
        self.url.scheme() == "http" && self.is_loopback()
    }

    /// Takes this URL's query out of an error that rmcp or reqwest worded.
    #[cfg(feature = "mcp")]
    pub fn hide_query(&self, error: Error) -> Error {
        match &self.url[Position::AfterPath..] {
            "" | "?" => error,
            query => error.hiding(query),
        }
    }

    pub fn as_str(&self) -> &str {
        &self.prefix
    }

    #[cfg(feature = "mcp")]
    pub fn url(&self) -> &Url {
        &self.url
    }
}

/// Appends `id` as exactly one path segment, whatever it contains.
pub(super) fn push_segment(url: &mut Url, id: &str) -> Result<()> {
    // These have no escaped form: parsers resolve `%2e%2e` as they do `..`.
    if matches!(id, "" | "." | "..") {
        return Err(Error::new(
            ErrorKind::InvalidRequest,
            format!("{id:?} cannot be used as an id"),
        ));
    }
    let parent = url.path().trim_end_matches('/');
    url.set_path(&format!("{parent}/{}", utf8_percent_encode(id, SEGMENT)));
    Ok(())
}
