//! Requests, and answers that are read whole.

use std::net::SocketAddr;

use reqwest::header::HeaderMap;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

static ROOTS: std::sync::Mutex<Vec<reqwest::Certificate>> = std::sync::Mutex::new(Vec::new());

/// Has every client that is made from now on trust this authority.
pub fn trust(pem: &str) {
    ROOTS.lock().unwrap().push(reqwest::Certificate::from_pem(pem.as_bytes()).unwrap());
}

/// Follows no redirect, uses no proxy, and keeps no connection that a restart could break.
pub fn builder() -> reqwest::ClientBuilder {
    let builder = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none());
    builder
        .no_proxy()
        .pool_max_idle_per_host(0)
        .tls_certs_only(ROOTS.lock().unwrap().clone())
        .tls_info(true)
}

pub fn client() -> reqwest::Client {
    builder().build().unwrap()
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

pub trait Send {
    fn reply(self) -> impl Future<Output = Reply> + std::marker::Send;
}

impl Send for reqwest::RequestBuilder {
    async fn reply(self) -> Reply {
        let response = self.send().await.unwrap();
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Reply { status, headers, text: response.text().await.unwrap() }
    }
}

impl Reply {
    /// The body, or the last event of an event stream.
    #[track_caller]
    pub fn json(&self) -> Value {
        let event = self
            .text
            .lines()
            .rev()
            .find_map(|line| line.strip_prefix("data:").filter(|data| !data.trim().is_empty()));
        serde_json::from_str(event.unwrap_or(&self.text))
            .unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    #[track_caller]
    pub fn field(&self, name: &str) -> String {
        self.json()[name].as_str().unwrap_or_else(|| panic!("no {name} in {self:?}")).to_owned()
    }

    /// A header's value, or nothing.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.gist());
        self
    }

    /// Asserts the status, the error code in either envelope, and part of the reason.
    #[track_caller]
    pub fn refused(self, status: u16, code: &str, reason: &str) -> Self {
        let body = self.json();
        let given = body["error"].as_str().or(body["error"]["code"].as_str());
        assert_eq!((self.status, given), (status, Some(code)), "{}", self.text);
        self.says(reason)
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.text.contains(text), "no {text:?} in {}", self.gist());
        self
    }

    /// A parameter of the URL that this redirects to.
    #[track_caller]
    pub fn redirect_param(&self, name: &str) -> Option<String> {
        assert_eq!(self.status, 303, "{}", self.gist());
        let url = url::Url::parse(self.header("location")).unwrap();
        url.query_pairs().find(|(given, _)| given == name).map(|(_, value)| value.into_owned())
    }

    fn gist(&self) -> String {
        format!(
            "{} {} {}",
            self.status,
            self.header("location"),
            self.text.rsplit("<main").next().unwrap()
        )
    }
}

/// The certificate of the server at `url`, once it has one that is trusted.
pub async fn certificate_at(url: &str) -> Option<Vec<u8>> {
    let response = client().get(format!("{url}/healthz")).send().await.ok()?;
    Some(response.extensions().get::<reqwest::tls::TlsInfo>()?.peer_certificate()?.to_vec())
}

/// Sends bytes as they are, and gives all that comes back before the connection closes.
pub async fn raw(url: &str, request: impl AsRef<[u8]>) -> String {
    let address = url.trim_start_matches("http://").split('/').next().unwrap();
    let mut stream = tokio::net::TcpStream::connect(address).await.unwrap();
    // The server may answer and close before it has read everything.
    let _ = stream.write_all(request.as_ref()).await;
    let mut answer = Vec::new();
    let _ = stream.read_to_end(&mut answer).await;
    String::from_utf8_lossy(&answer).into_owned()
}

/// Serves `app` on a free port until the test ends, and gives its URL.
pub async fn spawn_app(app: axum::Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    // Otherwise an answer in two writes waits 40 ms for a delayed acknowledgement.
    let listener = axum::serve::ListenerExt::tap_io(listener, |it| drop(it.set_nodelay(true)));
    tokio::spawn(async {
        axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await
    });
    url
}
