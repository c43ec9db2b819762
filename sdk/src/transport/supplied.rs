//! What can be learned about the application's own `reqwest::Client`.
//!
//! `Debug` is the only view of its settings. No wording is relied on: the text is compared with
//! that of clients built here, by the same reqwest.

use std::sync::LazyLock;

use reqwest::redirect::Policy;
use reqwest::{Client, ClientBuilder, Proxy};

use super::Base;
use crate::{Error, ErrorKind, Result};

/// The words that show a client follows no redirect. Empty if reqwest no longer shows that.
static STAYS: LazyLock<Vec<String>> = LazyLock::new(|| {
    distinctive(plain().redirect(Policy::none()), plain().redirect(Policy::limited(1)))
});

/// The first word that shows a client has a proxy, if reqwest still shows that.
static PROXIED: LazyLock<Option<String>> = LazyLock::new(|| {
    distinctive(plain().proxy(Proxy::custom(|_| None::<String>)), plain()).into_iter().next()
});

/// With no roots, so that none has to be loaded.
fn plain() -> ClientBuilder {
    Client::builder().no_proxy().tls_certs_only([])
}

fn words(http: &Client) -> Vec<String> {
    format!("{http:?}").split([' ', ',']).map(str::to_owned).collect()
}

fn distinctive(with: ClientBuilder, without: ClientBuilder) -> Vec<String> {
    let (Ok(with), Ok(without)) = (with.build(), without.build()) else { return Vec::new() };
    let common = words(&without);
    words(&with).into_iter().filter(|word| !common.contains(word)).collect()
}

/// Refuses a client that follows redirects by itself. reqwest would post a body, password and all,
/// wherever a 307 points; and though it drops `Authorization` on leaving an origin, it puts it
/// back if the other origin then redirects to itself.
pub(crate) fn without_redirects(http: &Client) -> Result<Client> {
    if STAYS.is_empty() {
        tracing::warn!("cannot check that the supplied reqwest::Client follows no redirect");
    }
    let shown = words(http);
    if STAYS.iter().all(|word| shown.contains(word)) { Ok(http.clone()) } else { Err(follows()) }
}

/// Behind [`without_redirects`]: an answer from anywhere else is never used.
pub(crate) fn check_origin(base: &Base, answer: &reqwest::Response) -> Result<()> {
    if base.admits(answer.url()) { Ok(()) } else { Err(follows()) }
}

/// Whether `http` might hand a proxy the plain HTTP that was allowed for staying on this machine.
pub(crate) fn might_expose(http: &Client, base: &Base) -> bool {
    base.is_plain_loopback() && PROXIED.as_ref().is_none_or(|word| words(http).contains(word))
}

fn follows() -> Error {
    let message = "this reqwest::Client follows redirects, which can carry a credential to another \
                   host: build it with `.redirect(reqwest::redirect::Policy::none())`";
    Error::new(ErrorKind::Config, message)
}
