//! Kinds of load. Each connection sends its next request when it has checked the last answer.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::{LocalBoxFuture, try_join_all};
use serde::Deserialize;
use tokio_rustls::TlsConnector;

use crate::wire::{self, Connection};

pub const CONNECTIONS: usize = 32;
/// How far past its end a round may run before the server counts as stuck.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Node and uvicorn close a connection that has been idle for five seconds.
const KEPT_IDLE: Duration = Duration::from_secs(3);

pub struct Timings {
    pub elapsed: Duration,
    /// One for each request.
    pub latencies: Vec<Duration>,
}

pub trait Load {
    fn round(&mut self, length: Duration) -> LocalBoxFuture<'_, Result<Timings>>;
}

impl<L: Load> Load for &mut L {
    fn round(&mut self, length: Duration) -> LocalBoxFuture<'_, Result<Timings>> {
        L::round(self, length)
    }
}

/// Runs all `callers` at once, each again and again for `length`.
pub async fn repeat(
    length: Duration,
    callers: impl Iterator<Item = impl AsyncFnMut() -> Result<()>>,
) -> Result<Timings> {
    let began = Instant::now();
    timed(
        length,
        callers.map(async |mut call| {
            let (mut latencies, mut last) = (Vec::new(), Instant::now());
            while last < began + length {
                call().await?;
                let now = Instant::now();
                latencies.push(now - last);
                last = now;
            }
            Ok(latencies)
        }),
    )
    .await
}

/// Sends each of `requests` once, over so many `connections`.
pub async fn once_each(
    address: SocketAddr,
    requests: &[Vec<u8>],
    connections: usize,
) -> Result<Timings> {
    let left = RefCell::new(requests.iter());
    let next = || left.borrow_mut().next();
    let connections = try_join_all((0..connections).map(|_| Connection::open(address))).await?;
    timed(
        Duration::ZERO,
        connections.into_iter().map(async |mut connection| {
            let mut latencies = Vec::new();
            while let Some(request) = next() {
                let sent = Instant::now();
                connection.echo(request).await?;
                latencies.push(sent.elapsed());
            }
            Ok(latencies)
        }),
    )
    .await
}

async fn timed(
    length: Duration,
    callers: impl Iterator<Item = impl Future<Output = Result<Vec<Duration>>>>,
) -> Result<Timings> {
    let began = Instant::now();
    let all = tokio::time::timeout(length + PATIENCE, try_join_all(callers));
    let latencies = all.await.context("the server stopped answering")??;
    Ok(Timings { elapsed: began.elapsed(), latencies: latencies.concat() })
}

/// Fails unless the server refuses a wrong credential.
pub async fn require_guard(mut connection: Connection, address: SocketAddr) -> Result<()> {
    let call = wire::echo_call(address, Some("wrong"));
    connection.exchange(&call, 401).await.context("the server has no guard")?;
    Ok(())
}

/// Connections that are kept from turn to turn, so that a short one measures no handshake.
pub struct Kept {
    address: SocketAddr,
    tls: Option<TlsConnector>,
    connections: Vec<Connection>,
    idle_from: Instant,
}

impl Kept {
    pub fn to(address: SocketAddr) -> Self {
        Self { address, tls: None, connections: Vec::new(), idle_from: Instant::now() }
    }

    async fn open(&self) -> Result<Connection> {
        Connection::open_with(self.address, self.tls.as_ref()).await
    }

    pub async fn for_turn(&mut self, length: Duration) -> Result<&mut [Connection]> {
        if self.connections.is_empty() || self.idle_from.elapsed() > KEPT_IDLE {
            self.connections = try_join_all((0..CONNECTIONS).map(|_| self.open())).await?;
        }
        self.idle_from = Instant::now() + length;
        Ok(&mut self.connections)
    }
}

/// Calls of `echo`, each with a credential drawn at random.
pub struct Calls {
    kept: Kept,
    pub requests: Vec<Vec<u8>>,
}

impl Calls {
    pub fn anonymous(address: SocketAddr) -> Self {
        Self { kept: Kept::to(address), requests: vec![wire::echo_call(address, None)] }
    }

    pub fn over(mut self, tls: Option<TlsConnector>) -> Self {
        self.kept.tls = tls;
        self
    }

    /// Fails if the server would answer without them.
    pub async fn carrying(self, credentials: impl IntoIterator<Item = &String>) -> Result<Self> {
        let address = self.kept.address;
        require_guard(self.kept.open().await?, address).await?;
        let call = |credential: &String| wire::echo_call(address, Some(credential));
        Ok(Self { requests: credentials.into_iter().map(call).collect(), ..self })
    }

    pub async fn with(
        address: SocketAddr,
        credentials: impl IntoIterator<Item = &String>,
    ) -> Result<Self> {
        Self::anonymous(address).carrying(credentials).await
    }
}

impl Load for Calls {
    fn round(&mut self, length: Duration) -> LocalBoxFuture<'_, Result<Timings>> {
        Box::pin(async move {
            let requests = &self.requests;
            let callers = self.kept.for_turn(length).await?.iter_mut().map(|it| {
                async move || it.echo(&requests[fastrand::usize(..requests.len())]).await
            });
            repeat(length, callers).await
        })
    }
}

#[derive(Clone, Default, Deserialize)]
pub struct Grant {
    pub client_id: String,
    pub access_token: String,
    pub refresh_token: String,
}

impl From<keyward_tests::Grant> for Grant {
    fn from(grant: keyward_tests::Grant) -> Self {
        let keyward_tests::Grant { flow, access_token, refresh_token } = grant;
        Self { client_id: flow.client_id, access_token, refresh_token }
    }
}

/// One grant for each connection, which always presents the refresh token that it last got.
pub struct Rotations {
    pub kept: Kept,
    pub path: &'static str,
    pub grants: Vec<Grant>,
}

impl Load for Rotations {
    fn round(&mut self, length: Duration) -> LocalBoxFuture<'_, Result<Timings>> {
        Box::pin(async move {
            let (address, path) = (self.kept.address, self.path);
            let connections = self.kept.for_turn(length).await?;
            let callers = connections
                .iter_mut()
                .zip(&mut self.grants)
                .map(|(it, grant)| async move || rotate(it, address, path, grant).await);
            repeat(length, callers).await
        })
    }
}

async fn rotate(
    connection: &mut Connection,
    address: SocketAddr,
    path: &str,
    grant: &mut Grant,
) -> Result<()> {
    #[derive(Deserialize)]
    struct Issued {
        access_token: String,
        refresh_token: String,
    }
    let Grant { client_id, refresh_token, .. } = grant;
    let form =
        format!("grant_type=refresh_token&client_id={client_id}&refresh_token={refresh_token}");
    let request =
        wire::post(address, path, "content-type: application/x-www-form-urlencoded\r\n", &form);
    let issued: Issued = serde_json::from_slice(connection.exchange(&request, 200).await?)?;
    ensure!(
        issued.refresh_token != grant.refresh_token && issued.access_token != grant.access_token,
        "the server did not rotate the tokens"
    );
    (grant.access_token, grant.refresh_token) = (issued.access_token, issued.refresh_token);
    Ok(())
}
