//! Each well-known MCP client, replayed from the requests that it is known to make. The vendors'
//! metadata documents are published on loopback. No real client runs here: see `tests/interop`.

use futures_util::future::join_all;
use keyward_tests::*;
use serde_json::{Value, json};

const CLAUDE: &str = "https://claude.ai/api/mcp/auth_callback";

struct Replay {
    publisher: Publisher,
    server: Server,
}

impl Replay {
    async fn start() -> Self {
        let publisher = Publisher::start().await;
        Self { server: Server::with(&publisher.settings()).await, publisher }
    }

    fn flow(&self, client_id: &str, redirect_uri: &str) -> Flow {
        Flow::new(&self.server, client_id)
            .set("redirect_uri", redirect_uri)
            .set("resource", &format!("{}/mcp", self.server.url))
    }

    fn by_document(&self, metadata: &Value, redirect_uri: &str) -> Flow {
        self.flow(&self.publisher.document("/client.json", "", metadata.clone()), redirect_uri)
    }

    async fn by_registration(&self, metadata: &Value, redirect_uri: &str) -> Flow {
        self.flow(
            &self.server.register(metadata.clone()).await.expect(201).field("client_id"),
            redirect_uri,
        )
    }

    /// Signs in, calls a tool, lets the token expire, refreshes with no `scope`, and calls again.
    async fn connects(
        &self,
        flow: &Flow,
        mut authentication: impl FnMut() -> Vec<(&'static str, String)>,
    ) -> Reply {
        let server = &self.server;
        let code = flow.code(&Browser::signed_in(server, ADA).await).await;
        let borrow = |fields: &[(&'static str, String)]| {
            fields.iter().map(|(name, value)| (*name, &*value.clone().leak())).collect::<Vec<_>>()
        };
        let first = flow.exchange(&code, &borrow(&authentication())).reply().await.expect(200);
        server.whoami(&first.field("access_token"), "/mcp").await.expect(200).says(ADA);
        server.clock.advance(3600);
        server.whoami(&first.field("access_token"), "/mcp").await.expect(401);
        let second = flow
            .refresh(&first.field("refresh_token"), &borrow(&authentication()))
            .await
            .expect(200);
        server.whoami(&second.field("access_token"), "/mcp").await.expect(200);
        second
    }
}

fn public(name: &str, redirect_uris: &[&str]) -> Value {
    json!({
        "client_name": name, "redirect_uris": redirect_uris, "token_endpoint_auth_method": "none",
        "grant_types": ["authorization_code", "refresh_token"], "response_types": ["code"],
    })
}

#[tokio::test]
async fn claude_desktop() {
    let (replay, mut metadata) = (Replay::start().await, public("Claude", &[CLAUDE]));
    replay
        .connects(
            &replay.by_registration(&metadata, CLAUDE).await.set("scope", "claudeai"),
            Vec::new,
        )
        .await;
    metadata["grant_types"] = json!([
        "authorization_code",
        "refresh_token",
        "urn:ietf:params:oauth:grant-type:jwt-bearer"
    ]);
    replay.connects(&replay.by_document(&metadata, CLAUDE), Vec::new).await;
    metadata["token_endpoint_auth_method"] = json!("client_secret_post");
    let registered = replay.server.register(metadata).await;
    replay
        .connects(&replay.flow(&registered.field("client_id"), CLAUDE), || {
            vec![("client_secret", registered.field("client_secret"))]
        })
        .await;
}

#[tokio::test]
async fn claude_code() {
    let (replay, metadata) = (
        Replay::start().await,
        public("Claude Code", &["http://localhost/callback", "http://127.0.0.1/callback"]),
    );
    let redirect = "http://localhost:53682/callback";
    for flow in
        [replay.by_document(&metadata, redirect), replay.by_registration(&metadata, redirect).await]
    {
        let shared = replay.connects(&flow, Vec::new).await.field("refresh_token");
        join_all((0..5).map(|_| flow.refresh(&shared, &[])))
            .await
            .into_iter()
            .for_each(|reply| drop(reply.expect(200)));
    }
}

#[tokio::test]
async fn chatgpt() {
    let (replay, redirect) =
        (Replay::start().await, "https://chatgpt.com/connector_platform_oauth_redirect");
    let signers = [Signer::rs256("old"), Signer::rs256("new")];
    let publish = |signer: &Signer| {
        replay.publisher.publish(
            "/jwks.json",
            200,
            "",
            &json!({"keys": [signer.jwk()]}).to_string(),
        )
    };
    let mut metadata = public("ChatGPT", &[redirect]);
    metadata["token_endpoint_auth_method"] = json!("private_key_jwt");
    metadata["token_endpoint_auth_methods_supported"] = json!(["none", "private_key_jwt"]);
    (metadata["token_endpoint_auth_signing_alg"], metadata["jwks_uri"]) =
        (json!("RS256"), json!(publish(&signers[0])));
    let flow = replay.by_document(&metadata, redirect);
    replay.connects(&flow, Vec::new).await;

    // Its key rotates between the sign-in and the refresh.
    let mut signers = signers.iter().enumerate();
    let signed = replay.connects(&flow, || {
        let ((jti, signer), id) = (signers.next().unwrap(), &flow.client_id);
        publish(signer);
        let (aud, exp) =
            (format!("{}/oauth/token", replay.server.url), replay.server.clock.seconds() + 300);
        let assertion = signer
            .sign(&json!({"iss": id, "sub": id, "aud": [aud], "exp": exp, "jti": jti.to_string()}));
        let kind = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer".to_owned();
        vec![
            ("client_id", String::new()),
            ("client_assertion_type", kind),
            ("client_assertion", assertion),
        ]
    });
    flow.refresh(&signed.await.field("refresh_token"), &[]).await.refused(
        401,
        "invalid_client",
        "secret or assertion",
    );
    let resource =
        replay.server.get("/.well-known/oauth-protected-resource/mcp").reply().await.json();
    assert_eq!(
        resource["authorization_servers"][0],
        replay.server.get("/.well-known/oauth-authorization-server").reply().await.json()["issuer"]
    );
}

#[tokio::test]
async fn codex() {
    let replay = Replay::start().await;
    let by_document = replay.by_document(
        &public("Codex", &["http://127.0.0.1/callback/a1B2"]),
        "http://127.0.0.1:49152/callback/a1B2",
    );
    let registered = replay
        .by_registration(
            &public("Codex", &["http://127.0.0.1:49152/callback"]),
            "http://127.0.0.1:50000/callback",
        )
        .await;
    replay.connects(&by_document, Vec::new).await;
    replay.connects(&registered.without("resource"), Vec::new).await;
}

#[tokio::test]
async fn cursor() {
    let uris = [
        "cursor://anysphere.cursor-mcp/oauth/callback",
        "https://www.cursor.com/agents/mcp/oauth/callback",
        "http://localhost:8787/callback",
    ];
    let (replay, mut metadata) = (Replay::start().await, public("Cursor", &uris));
    replay.connects(&replay.by_document(&metadata, uris[0]), Vec::new).await;
    metadata["application_type"] = json!("web");
    for uri in uris {
        replay
            .connects(&replay.by_registration(&metadata, uri).await.without("state"), Vec::new)
            .await;
    }
}

#[tokio::test]
async fn vs_code() {
    let (replay, mut metadata) = (
        Replay::start().await,
        public("Visual Studio Code", &["http://127.0.0.1:33418/", "https://vscode.dev/redirect"]),
    );
    metadata["grant_types"] = json!([
        "authorization_code",
        "refresh_token",
        "urn:ietf:params:oauth:grant-type:device_code"
    ]);
    replay.connects(&replay.by_document(&metadata, "http://127.0.0.1:59656/"), Vec::new).await;
    replay
        .connects(&replay.by_registration(&metadata, "http://127.0.0.1:33418").await, Vec::new)
        .await;
}

#[tokio::test]
async fn gemini_cli() {
    let (replay, redirect) = (Replay::start().await, "http://localhost:7777/oauth/callback");
    let mut metadata = public("Gemini CLI MCP Client", &[redirect]);
    (metadata["scope"], metadata["code_challenge_method"]) = (json!(""), json!(["S256"]));
    let url = format!("{}/mcp", replay.server.url);
    assert_eq!(
        replay
            .server
            .get("/.well-known/oauth-protected-resource/mcp")
            .reply()
            .await
            .field("resource"),
        url
    );
    replay
        .connects(&replay.by_registration(&metadata, redirect).await, || {
            vec![("resource", url.clone()), ("scope", "openid".into())]
        })
        .await;
}

#[tokio::test]
async fn mcp_inspector() {
    let (replay, redirect) = (Replay::start().await, "http://localhost:6274/oauth/callback");
    let metadata =
        public("MCP Inspector", &[redirect, "http://localhost:6274/oauth/callback/debug"]);
    let registered = replay
        .server
        .post("/oauth/register")
        .header("origin", "http://localhost:6274")
        .json(&metadata)
        .reply()
        .await;
    assert_eq!(registered.header("access-control-allow-origin"), "*");
    let tokens =
        replay.connects(&replay.flow(&registered.field("client_id"), redirect), Vec::new).await;
    assert_eq!(tokens.header("access-control-allow-origin"), "*");
}

#[tokio::test]
async fn mcp_remote() {
    let (replay, redirect) = (Replay::start().await, "http://localhost:3334/oauth/callback");
    let mut metadata = public("MCP CLI Proxy", &[redirect]);
    metadata["scope"] = json!("openid email profile");
    let flow =
        replay.by_registration(&metadata, redirect).await.set("scope", "openid email profile");
    Browser::new(&replay.server).open(&flow.url()).await.expect(200);
    assert_eq!(replay.connects(&flow, Vec::new).await.field("scope"), "mcp");
}
