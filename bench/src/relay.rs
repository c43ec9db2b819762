//! The least that a proxy on hyper can do: each connection has its own to the upstream, and nothing is
//! pooled, screened or checked. It shows how much of the gap to nginx is not Keyward's own.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use aws_lc_rs::digest::{SHA256, digest};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, header};
use hyper::body::Incoming;
use hyper::client::conn::http1::SendRequest;
use hyper::service::service_fn;
use hyper::{client, server};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;
use tokio::time::timeout;

const PATIENCE: Duration = Duration::from_secs(30);
const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
/// What Keyward adds to an upstream's answer.
const HARDENING: [(HeaderName, &str); 3] = [
    (header::CACHE_CONTROL, "private"),
    (header::CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'; frame-ancestors 'none'"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    /// Requests and answers pass untouched.
    None,
    /// They get the headers that Keyward gives them, by the hash of the token, and have time-outs.
    Headers,
}

/// The identity headers, by the hash of an `Authorization` header.
type Callers = std::sync::Mutex<HashMap<Vec<u8>, Arc<HeaderMap>>>;

pub async fn serve(listener: TcpListener, upstream: &str, work: Work) -> Result<()> {
    let callers = Arc::new(Callers::default());
    loop {
        let (caller, _) = listener.accept().await?;
        let upstream = TcpStream::connect(upstream).await?;
        tokio::spawn(converse(caller, upstream, work, Arc::clone(&callers)));
    }
}

async fn converse(
    caller: TcpStream,
    upstream: TcpStream,
    work: Work,
    callers: Arc<Callers>,
) -> Result<()> {
    caller.set_nodelay(true)?;
    upstream.set_nodelay(true)?;
    let (line, connection) =
        client::conn::http1::Builder::new().writev(false).handshake(TokioIo::new(upstream)).await?;
    tokio::spawn(connection);

    let (line, callers) = (&Mutex::new(line), &callers);
    let relay = service_fn(move |request| async move {
        let mut line = line.lock().await;
        line.ready().await?;
        match work {
            Work::None => Ok(line.send_request(request).await?),
            Work::Headers => with_headers(&mut line, request, callers).await,
        }
    });
    let mut builder = server::conn::http1::Builder::new();
    if work == Work::Headers {
        builder.timer(TokioTimer::new()).header_read_timeout(PATIENCE);
    }
    Ok(builder.writev(false).serve_connection(TokioIo::new(caller), relay).await?)
}

async fn with_headers(
    line: &mut SendRequest<Incoming>,
    mut request: Request<Incoming>,
    callers: &Callers,
) -> Result<Response<Incoming>> {
    let (headers, id) = (request.headers_mut(), HeaderValue::from(fastrand::u64(..)));
    let token = headers.remove(header::AUTHORIZATION).context("no token")?;
    for (name, value) in identity(&token, callers).iter() {
        headers.insert(name, value.clone());
    }
    headers.insert(REQUEST_ID, id.clone());

    let mut answer = timeout(PATIENCE, line.send_request(request)).await??;
    for (name, value) in HARDENING {
        answer.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    answer.headers_mut().insert(REQUEST_ID, id);
    Ok(answer)
}

/// Any token gets headers of the number and about the size of Keyward's. It stands in for its assertion.
fn identity(token: &HeaderValue, callers: &Callers) -> Arc<HeaderMap> {
    let hash = digest(&SHA256, token.as_bytes());
    let mut callers = callers.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(known) = callers.get(hash.as_ref()) {
        return Arc::clone(known);
    }
    let mut headers = HeaderMap::new();
    for (name, value) in [
        ("x-keyward-subject", "usr_0123456789abcdef0123456789abcdef"),
        ("x-keyward-email", keyward_tests::ADA),
        ("x-keyward-credential", "mcp_token"),
        ("x-keyward-scope", "mcp"),
    ] {
        headers.insert(name, HeaderValue::from_static(value));
    }
    headers.insert("x-keyward-assertion", token.clone());
    Arc::clone(callers.entry(hash.as_ref().to_vec()).or_insert(Arc::new(headers)))
}
