use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::sync::{Semaphore, mpsc};

/// A request as it arrived.
#[derive(Debug, Clone)]
pub struct Seen {
    /// `METHOD /path?query`
    pub line: String,
    pub headers: http::HeaderMap,
    pub body: String,
}

impl Seen {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn bearer(&self) -> Option<&str> {
        self.header("authorization")?.strip_prefix("Bearer ")
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }

    pub fn query(&self, wanted: &str) -> Option<String> {
        let mut pairs = url::form_urlencoded::parse(self.line.split_once('?')?.1.as_bytes());
        pairs.find(|(name, _)| name == wanted).map(|(_, value)| value.into_owned())
    }

    pub fn form(&self) -> HashMap<String, String> {
        url::form_urlencoded::parse(self.body.as_bytes()).into_owned().collect()
    }
}

pub struct Reply {
    /// `None` closes the connection with no answer.
    response: Option<http::Response<UnsyncBoxBody<Bytes, io::Error>>>,
    gate: Option<Arc<Semaphore>>,
}

impl Reply {
    fn new(status: u16, kind: &str, body: UnsyncBoxBody<Bytes, io::Error>) -> Self {
        let response =
            http::Response::builder().status(status).header("content-type", kind).body(body);
        Self { response: Some(response.unwrap()), gate: None }
    }

    pub fn json(status: u16, body: impl ToString) -> Self {
        Self::new(
            status,
            "application/json",
            Full::from(body.to_string()).map_err(io::Error::other).boxed_unsync(),
        )
    }

    pub fn ok() -> Self {
        Self::json(200, "{}")
    }

    pub fn error(status: u16, code: &str) -> Self {
        Self::json(
            status,
            format!(
                r#"{{"success":false,"error":{{"type":"api_error","code":"{code}","message":"no"}}}}"#
            ),
        )
    }

    pub fn redirect(status: u16, to: &str) -> Self {
        Self::json(status, "").header("location", to)
    }

    /// A body that goes on until the sender is dropped.
    pub fn stream(kind: &str) -> (mpsc::UnboundedSender<String>, Self) {
        let (sender, mut chunks) = mpsc::unbounded_channel::<String>();
        let frames = futures_util::stream::poll_fn(move |cx| {
            chunks.poll_recv(cx).map(|chunk| chunk.map(|chunk| Ok(Frame::data(chunk.into()))))
        });
        (sender, Self::new(200, kind, StreamBody::new(frames).boxed_unsync()))
    }

    /// A 200 whose connection breaks in the middle of the body.
    pub fn cut_short() -> Self {
        let broken = async {
            tokio::task::yield_now().await;
            Err(io::Error::other("cut on purpose"))
        };
        let start = futures_util::stream::iter([Ok(Frame::data(Bytes::from(r#"{"access_"#)))]);
        let frames = futures_util::StreamExt::chain(start, futures_util::stream::once(broken));
        Self::new(200, "application/json", StreamBody::new(frames).boxed_unsync())
    }

    pub fn lost() -> Self {
        Self { response: None, gate: None }
    }

    pub fn never() -> Self {
        Self::lost().after(&Arc::new(Semaphore::new(0)))
    }

    /// Holds the answer back until `gate` has a permit.
    pub fn after(self, gate: &Arc<Semaphore>) -> Self {
        Self { gate: Some(Arc::clone(gate)), ..self }
    }

    pub fn header(mut self, name: &'static str, value: &str) -> Self {
        self.response.as_mut().unwrap().headers_mut().insert(name, value.parse().unwrap());
        self
    }
}

/// A loopback server that records what it is sent.
pub struct Mock {
    pub url: String,
    pub connections: Arc<AtomicUsize>,
    seen: Arc<Mutex<Vec<Seen>>>,
}

impl Mock {
    /// Gives `replies` in order, and 418 after them.
    pub fn script(replies: impl IntoIterator<Item = Reply>) -> Self {
        let mut replies: VecDeque<Reply> = replies.into_iter().collect();
        Self::new(move |_| replies.pop_front().unwrap_or_else(|| Reply::error(418, "unexpected")))
    }

    pub fn new(answer: impl FnMut(&Seen) -> Reply + Send + 'static) -> Self {
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let listener = socket.listen(4096).unwrap();
        let mock = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            connections: Arc::default(),
            seen: Arc::default(),
        };
        let (log, answer) = (Arc::clone(&mock.seen), Arc::new(Mutex::new(answer)));
        let service = hyper::service::service_fn(move |request: http::Request<Incoming>| {
            let (log, answer) = (Arc::clone(&log), Arc::clone(&answer));
            async move {
                let (head, body) = request.into_parts();
                let body = body.collect().await.map_err(io::Error::other)?.to_bytes();
                let line = format!("{} {}", head.method, head.uri);
                let seen = Seen {
                    line,
                    headers: head.headers,
                    body: String::from_utf8_lossy(&body).into(),
                };
                let reply = answer.lock().unwrap()(&seen);
                log.lock().unwrap().push(seen);
                if let Some(gate) = reply.gate {
                    drop(gate.acquire().await);
                }
                reply.response.ok_or_else(|| io::Error::other("lost on purpose"))
            }
        });
        let connections = Arc::clone(&mock.connections);
        tokio::spawn(async move {
            loop {
                let stream = TokioIo::new(listener.accept().await.unwrap().0);
                connections.fetch_add(1, Ordering::SeqCst);
                tokio::spawn(
                    hyper::server::conn::http1::Builder::new()
                        .serve_connection(stream, service.clone()),
                );
            }
        });
        mock
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.seen.lock().unwrap().clone()
    }

    pub fn lines(&self) -> Vec<String> {
        self.seen().into_iter().map(|seen| seen.line).collect()
    }

    pub fn count(&self, line: &str) -> usize {
        self.seen.lock().unwrap().iter().filter(|seen| seen.line == line).count()
    }

    pub fn last(&self) -> Seen {
        self.seen().pop().unwrap()
    }
}
