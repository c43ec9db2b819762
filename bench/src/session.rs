//! Sessions of 2025-11-25, opened and used as real clients do.

use std::cell::Cell;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::future::LocalBoxFuture;
use serde::Deserialize;
use serde_json::json;

use crate::load::{Kept, Load, Timings, repeat, require_guard};
use crate::wire::{self, Connection, EventStream, MESSAGE};

pub const REVISION: &str = "2025-11-25";
const POSTING: &str =
    "accept: application/json, text/event-stream\r\ncontent-type: application/json\r\n";

pub struct Session {
    address: SocketAddr,
    /// Those of each `POST`.
    headers: String,
    last_id: Cell<u64>,
    stream: EventStream,
}

impl Session {
    /// Initializes a session over `connection`, and opens its `GET` stream on another.
    pub async fn open(
        connection: &mut Connection,
        address: SocketAddr,
        credential: Option<&str>,
    ) -> Result<Self> {
        let authorization = wire::authorization(credential);
        let params = json!({
            "protocolVersion": REVISION,
            "capabilities": {},
            "clientInfo": {"name": "bench", "version": "1"},
        });
        let body = json!({"jsonrpc": "2.0", "id": 0, "method": "initialize", "params": params});
        let headers = format!("{authorization}{POSTING}");
        let request = wire::post(address, "/mcp", &headers, &body.to_string());
        let answer = message_in(connection.exchange(&request, 200).await?)?;
        let answer: serde_json::Value = serde_json::from_str(answer)?;
        ensure!(answer["result"]["protocolVersion"] == REVISION, "not {REVISION}: {answer}");

        let id = connection.header("mcp-session-id")?;
        let in_session =
            format!("{authorization}mcp-session-id: {id}\r\nmcp-protocol-version: {REVISION}\r\n");
        let headers = format!("{in_session}{POSTING}");
        let body = r#"{"jsonrpc":"2.0","method":"notifications/initialized"}"#;
        connection.exchange(&wire::post(address, "/mcp", &headers, body), 202).await?;

        let stream = EventStream::open(address, &in_session).await?;
        Ok(Self { address, headers, last_id: Cell::new(0), stream })
    }

    /// Calls `echo` under an id that the session has not used.
    pub async fn echo(&self, connection: &mut Connection) -> Result<()> {
        let id = self.last_id.get() + 1;
        self.last_id.set(id);
        let body = format!(
            r#"{{"jsonrpc":"2.0","id":{id},"method":"tools/call","params":{{"name":"echo","arguments":{{"message":"{MESSAGE}"}}}}}}"#
        );
        let request = wire::post(self.address, "/mcp", &self.headers, &body);
        let answer = message_in(connection.exchange(&request, 200).await?)?;

        #[derive(Deserialize)]
        struct Answer {
            id: u64,
        }
        wire::check_echo(answer.as_bytes())?;
        ensure!(serde_json::from_str::<Answer>(answer)?.id == id, "{id} was answered by {answer}");
        Ok(())
    }

    pub fn check_stream(&self) -> Result<()> {
        self.stream.check_open()
    }
}

/// The JSON-RPC message of an answer, which is JSON or an event stream.
fn message_in(body: &[u8]) -> Result<&str> {
    let body = str::from_utf8(body)?;
    if body.starts_with('{') {
        return Ok(body);
    }
    let mut data = body.lines().filter_map(|line| line.strip_prefix("data:"));
    data.find(|data| !data.trim().is_empty()).with_context(|| format!("no message in {body:?}"))
}

/// Calls of `echo`, with the connections spread evenly over some sessions.
pub struct SessionCalls {
    kept: Kept,
    sessions: Vec<Session>,
}

impl SessionCalls {
    /// In one session.
    pub async fn anonymous(address: SocketAddr) -> Result<Self> {
        let session = Session::open(&mut Connection::open(address).await?, address, None).await?;
        Ok(Self { kept: Kept::to(address), sessions: vec![session] })
    }

    /// In one session for each credential. Fails if the server would answer without them.
    pub async fn with(
        address: SocketAddr,
        credentials: impl IntoIterator<Item = &String>,
    ) -> Result<Self> {
        require_guard(Connection::open(address).await?, address).await?;
        let (mut connection, mut sessions) = (Connection::open(address).await?, Vec::new());
        for credential in credentials {
            sessions.push(Session::open(&mut connection, address, Some(credential)).await?);
        }
        Ok(Self { kept: Kept::to(address), sessions })
    }
}

impl Load for SessionCalls {
    fn round(&mut self, length: Duration) -> LocalBoxFuture<'_, Result<Timings>> {
        Box::pin(async move {
            let connections = self.kept.for_turn(length).await?;
            let callers = connections
                .iter_mut()
                .zip(self.sessions.iter().cycle())
                .map(|(it, session)| async move || session.echo(it).await);
            let timings = repeat(length, callers).await?;
            for session in &self.sessions {
                session.check_stream()?;
            }
            Ok(timings)
        })
    }
}
