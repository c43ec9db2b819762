//! Query strings, form bodies and path parameters.

use axum::extract::{FromRequest, FromRequestParts, Path};
use http::header;
use http::request::Parts;
use secrecy::SecretString;
use serde::de::DeserializeOwned;

use super::{Refusal, Request, body};
use crate::rules::Fault;

/// Name and value pairs. As in RFC 6749 §3.1, an empty value counts as absent, and a name may not
/// be given two different values.
#[derive(Default)]
pub(crate) struct Params(Vec<(String, String)>);

impl Params {
    pub(crate) fn parse(encoded: &[u8]) -> Self {
        Self(
            url::form_urlencoded::parse(encoded)
                .filter(|(_, value)| !value.is_empty())
                .map(|(name, value)| (name.into_owned(), value.into_owned()))
                .collect(),
        )
    }

    pub(crate) fn from_query(uri: &http::Uri) -> Self {
        Self::parse(uri.query().unwrap_or_default().as_bytes())
    }

    pub(crate) fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(move |(given, _)| given == name).map(|(_, value)| value.as_str())
    }

    pub(crate) fn get(&self, name: &str) -> Result<Option<&str>, Fault> {
        let mut values = self.all(name);
        let first = values.next();
        if values.any(|other| Some(other) != first) {
            return Err(Fault::Invalid(format!("{name} is given twice, with different values")));
        }
        Ok(first)
    }

    pub(crate) fn required(&self, name: &'static str) -> Result<&str, Fault> {
        self.get(name)?.ok_or(Fault::Missing(name))
    }

    pub(crate) fn secret(&self, name: &'static str) -> Result<SecretString, Fault> {
        self.required(name).map(SecretString::from)
    }
}

/// A form body. Some OAuth clients send the same members as JSON, which is read too.
impl<S: Sync> FromRequest<S> for Params {
    type Rejection = Refusal;

    async fn from_request(request: Request, _: &S) -> Result<Self, Refusal> {
        let content_type =
            super::header_text(request.headers(), header::CONTENT_TYPE).unwrap_or_default();
        if content_type.get(..10).is_some_and(|start| start.eq_ignore_ascii_case("multipart/")) {
            return Err(Refusal::bad_request(
                "invalid_body",
                "send the body as application/x-www-form-urlencoded",
            ));
        }
        let bytes = body::read(request.into_body()).await?;
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii();
        if !bytes.starts_with(b"{") {
            if percent_encoding::percent_decode(bytes).decode_utf8().is_err() {
                return Err(Refusal::bad_request("invalid_body", "the form is not UTF-8"));
            }
            return Ok(Self::parse(bytes));
        }
        let json = body::object(bytes)?;
        let pairs = json.as_object().into_iter().flatten().flat_map(|(name, value)| {
            let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            values.iter().filter_map(|value| {
                Some((name.clone(), value.as_str().filter(|value| !value.is_empty())?.to_owned()))
            })
        });
        Ok(Self(pairs.collect()))
    }
}

/// Path parameters, refused in our own envelope.
pub(crate) struct Segments<T>(pub(crate) T);

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Segments<T> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Refusal> {
        let path = Path::from_request_parts(parts, state).await;
        path.map(|Path(segments)| Self(segments))
            .map_err(|_| Refusal::bad_request("invalid_param", "the path is not UTF-8"))
    }
}
