//! The loopback listener that the browser comes back to (RFC 8252 §7.3).

use std::convert::Infallible;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::OnceLock;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use url::{Host, Url};

use super::browser::parameter;
use crate::{Error, ErrorKind, Result};

/// Browsers open connections ahead of need, and leave some unused.
const IDLE: Duration = Duration::from_secs(30);
const MAX_CONNECTIONS: usize = 64;

pub(super) struct Listener {
    socket: TcpListener,
    redirect_uri: Url,
}

impl Listener {
    /// Listens where `uri` points, on a free port if it names none.
    pub async fn bind(uri: &str) -> Result<Self> {
        let not_loopback = || {
            let message =
                "the redirect URI must be http:// on loopback, unless the answer is pasted";
            Error::new(ErrorKind::Config, message)
        };
        let mut redirect_uri = Url::parse(uri).map_err(|_| not_loopback())?;
        let address: IpAddr = match (redirect_uri.scheme(), redirect_uri.host()) {
            ("http", Some(Host::Domain("localhost"))) => Ipv4Addr::LOCALHOST.into(),
            ("http", Some(Host::Ipv4(address))) if address.is_loopback() => address.into(),
            ("http", Some(Host::Ipv6(address))) if address.is_loopback() => address.into(),
            _ => return Err(not_loopback()),
        };
        let unbound =
            |cause| Error::new(ErrorKind::Config, format!("cannot listen at {uri}: {cause}"));
        let socket = TcpListener::bind((address, redirect_uri.port().unwrap_or(0)))
            .await
            .map_err(unbound)?;
        let port = socket.local_addr().map_err(unbound)?.port();
        redirect_uri.set_port(Some(port)).map_err(|()| not_loopback())?;
        Ok(Self { socket, redirect_uri })
    }

    pub fn redirect_uri(&self) -> &Url {
        &self.redirect_uri
    }

    /// Waits for the request that carries `state`. Any page in the browser can send others, so
    /// they are turned away without ending the sign-in.
    pub async fn answer(&self, state: &str) -> Result<Url> {
        let mut connections = FuturesUnordered::new();
        loop {
            tokio::select! {
                accepted = self.socket.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                    Ok((stream, _)) => connections.push(self.serve(stream, state)),
                    Err(cause) if cause.kind() == std::io::ErrorKind::ConnectionAborted => {}
                    Err(cause) => {
                        let message = "the loopback listener failed";
                        return Err(Error::new(ErrorKind::TryLater, message).caused_by(cause));
                    }
                },
                Some(served) = connections.next() => if let Some(answer) = served {
                    return Ok(answer);
                },
            }
        }
    }

    async fn serve(&self, stream: TcpStream, state: &str) -> Option<Url> {
        let answer = OnceLock::new();
        let service = service_fn(|request| {
            let page = match self.recognize(&request, state) {
                Some(url) if parameter(answer.get_or_init(|| url.clone()), "code").is_some() => {
                    page(StatusCode::OK, "You can close this tab and return to the application.")
                }
                Some(_) => page(StatusCode::OK, "Access was not granted. You can close this tab."),
                None => {
                    page(StatusCode::NOT_FOUND, "This is not the sign-in that is being waited for.")
                }
            };
            std::future::ready(Ok::<_, Infallible>(page))
        });
        let connection =
            http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        // The answer counts even if the browser hangs up before it has read the page.
        let _ = tokio::time::timeout(IDLE, connection).await;
        answer.into_inner()
    }

    fn recognize(&self, request: &Request<Incoming>, state: &str) -> Option<Url> {
        let mut url = self.redirect_uri.clone();
        url.set_query(request.uri().query());
        let ours = request.method() == Method::GET
            && request.uri().path() == url.path()
            && parameter(&url, "state").as_deref() == Some(state);
        ours.then_some(url)
    }
}

/// Plain text that quotes nothing from the request.
fn page(status: StatusCode, text: &str) -> Response<String> {
    let mut page = Response::new(format!("{text}\n"));
    *page.status_mut() = status;
    page.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    page.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    page
}
