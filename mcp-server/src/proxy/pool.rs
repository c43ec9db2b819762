//! Keep-alive connections to HTTP and HTTPS upstreams.

use std::{fmt, sync::Arc, time::Duration};

use axum::body::Body;
use http::{Request, Response, uri::Scheme};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::Connect, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use tokio::sync::OnceCell;

use super::ProxyError;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Node and uvicorn close an idle connection after five seconds. Letting go first means that a
/// request, which we may not repeat, is never written to a connection that is being closed.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
/// The most that one connection buffers in each direction, and so the limit on response headers.
const BUFFER: usize = 64 * 1024;

/// Connections shared by every HTTP upstream.
#[derive(Clone)]
pub(crate) struct Pool(Arc<Clients>);

struct Clients {
    plain: Client<HttpConnector, Body>,
    /// Built on first use: reading the system's roots is slow, and fails where there are none.
    tls: OnceCell<Client<HttpsConnector<HttpConnector>, Body>>,
    answer_timeout: Duration,
}

impl Pool {
    /// `answer_timeout` is the time allowed until response headers. Bodies have no deadline.
    pub(crate) fn new(answer_timeout: Duration) -> Self {
        Self(Arc::new(Clients { plain: client(tcp()), tls: OnceCell::new(), answer_timeout }))
    }

    pub(super) fn answer_timeout(&self) -> Duration {
        self.0.answer_timeout
    }

    pub(super) async fn send(
        &self,
        request: Request<Body>,
    ) -> Result<Response<Incoming>, ProxyError> {
        let answer = if request.uri().scheme() == Some(&Scheme::HTTPS) {
            self.0.tls.get_or_try_init(tls_client).await?.request(request)
        } else {
            self.0.plain.request(request)
        };
        answer.await.map_err(|error| ProxyError::unavailable(&error))
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool").finish_non_exhaustive()
    }
}

fn tcp() -> HttpConnector {
    let mut tcp = HttpConnector::new();
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    // Streams have no deadline, so only probes can tell that a silent upstream has vanished.
    tcp.set_keepalive(Some(Duration::from_secs(60)));
    tcp
}

fn client<C: Connect + Clone>(connector: C) -> Client<C, Body> {
    Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(IDLE_TIMEOUT)
        .http1_max_buf_size(BUFFER)
        .http1_writev(false)
        .build(connector)
}

async fn tls_client() -> Result<Client<HttpsConnector<HttpConnector>, Body>, ProxyError> {
    let load_roots = || {
        let provider = rustls::crypto::aws_lc_rs::default_provider();
        HttpsConnectorBuilder::new().with_provider_and_platform_verifier(provider)
    };
    let tls = tokio::task::spawn_blocking(load_roots)
        .await
        .map_err(|error| ProxyError::unavailable(&error))?
        .map_err(|error| ProxyError::Unavailable(format!("cannot load TLS roots: {error}")))?;
    let mut tcp = tcp();
    tcp.enforce_http(false);
    Ok(client(tls.https_only().enable_http1().wrap_connector(tcp)))
}
