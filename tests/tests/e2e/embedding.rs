//! Keyward as a library inside someone's own axum application.

use axum::extract::Path;
use axum::http::request::Parts;
use axum::routing::{any_service, get, post};
use axum::{Json, Router};
use keyward_server::{
    Access, Agent, Builder, CredentialKind, Identity, Keyward, Principal, SignIn, Surface,
};
use keyward_tests::*;
use rmcp::{tool, tool_router};
use serde_json::{Value, json};

struct Notes;

#[tool_router(server_handler)]
impl Notes {
    #[tool(description = "Who is calling")]
    fn whoami(&self, caller: Principal) -> String {
        format!("{:?} {:?} {caller:?}", caller.email(), caller.external_id())
    }
}

/// Serves `app(keyward)` with plain `axum::serve`, and gives the site at `prefix`.
async fn embed(
    prefix: &str,
    configure: impl FnOnce(Builder) -> Builder,
    app: impl FnOnce(&Keyward) -> Router,
) -> (Site, Keyward, tempfile::TempDir) {
    let (listener, directory) =
        (tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(), tempfile::tempdir().unwrap());
    let site = Site::new(format!("http://{}{prefix}", listener.local_addr().unwrap()));
    let keyward = configure(Keyward::builder(&site.url).data_dir(directory.path()).quiet())
        .build()
        .await
        .unwrap();
    tokio::spawn(axum::serve(listener, app(&keyward)).into_future());
    (site, keyward, directory)
}

#[tokio::test]
async fn under_a_prefix_everything_works_and_the_application_keeps_its_own_routes() {
    let own = Router::new()
        .route("/", get(async || "home"))
        .route("/account", get(async || "ours"))
        .fallback(async || "our fallback");
    let (site, ..) = &embed(
        "/auth",
        |builder| builder.owner(ADA, PASSWORD).mcp(|| Notes),
        |keyward| own.merge(keyward.router()),
    )
    .await;
    let root = Site::new(site.url.trim_end_matches("/auth"));
    for (path, text) in [
        ("/", "home"),
        ("/account", "ours"),
        ("/mcp", "our fallback"),
        ("/auth/nothing", "our fallback"),
    ] {
        assert_eq!(root.get(path).header("host", "any.example").reply().await.text, text);
    }
    let metadata = "/.well-known/oauth-protected-resource/auth/mcp";
    assert!(
        site.mcp("/mcp")
            .reply()
            .await
            .header("www-authenticate")
            .contains(&format!("{}{metadata}", root.url))
    );
    assert_eq!(root.get(metadata).reply().await.field("resource"), format!("{}/mcp", site.url));
    assert_eq!(
        root.get("/.well-known/oauth-authorization-server/auth").reply().await.field("issuer"),
        site.url
    );

    let (flow, browser) = (site.flow("/mcp").await, Browser::new(site));
    let signed_in = browser
        .submit(
            &browser.open(&flow.url()).await,
            "Sign in",
            &[("email", ADA), ("password", PASSWORD)],
        )
        .await;
    browser.follow(signed_in).await.says("to connect?");
    let token = flow.complete(&browser).await.access_token;
    assert!(!site.whoami(&token, "/mcp").await.says(ADA).text.contains("argon2"));
    site.tool("/mcp", "whoami", json!({}))
        .bearer_auth(&token)
        .header("host", "evil.example")
        .reply()
        .await
        .expect(403);
    browser.open("/auth/account").await.says(r#"href="/auth/account/keys""#);
    site.get_as(&site.user_key(&site.jwt(ADA).await).await, "/api/v1/me").await.expect(200);
}

#[tokio::test]
async fn guards_wrap_the_applications_routes_and_an_unguarded_extractor_fails_closed() {
    let app = |keyward: &Keyward| {
        let who = || {
            get(async |caller: Principal, parts: Parts| {
                format!("{} {:?}", caller.subject(), parts.headers)
            })
        };
        let owned =
            get(async |caller: Principal, Path(owner): Path<String>| caller.require_owner(&owner));
        let api = Router::new()
            .route("/who", who())
            .route("/of/{owner}", owned)
            .layer(keyward.guard(Surface::Api));
        let guarded = |guard| Router::new().route("/who", who()).layer(guard);
        Router::new()
            .route("/forgotten", who())
            .nest("/api-surface", api)
            .nest("/a2a", guarded(keyward.guard(Surface::A2a).for_agent("planner")))
            .nest("/planner", guarded(keyward.guard(Surface::Api).for_agent("planner")))
            .nest("/typo", guarded(keyward.guard(Surface::A2a).for_agent("planer")))
            .merge(keyward.router())
    };
    let (site, keyward, _directory) = embed(
        "",
        |builder| builder.owner(ADA, PASSWORD).agent(Agent::new("planner").access(Access::Owner)),
        app,
    )
    .await;
    let bob_id = keyward.add_user(BOB, PASSWORD).await.unwrap();
    let (ada, bob) = (site.jwt(ADA).await, site.jwt(BOB).await);
    let agent_key = site.agent_key(&ada, "planner").await;
    let seen = site
        .get("/api-surface/who")
        .bearer_auth(&bob)
        .header("x-keyward-subject", "forged")
        .reply()
        .await
        .says(&bob_id)
        .text;
    assert!(!seen.contains("authorization") && !seen.contains("forged"));
    site.get_as(&ada, "/forgotten").await.refused(401, "unauthorized", "has no guard");
    for (credential, path, status) in [
        (&agent_key, "/api-surface/who", 401),
        (&agent_key, "/a2a/who", 200),
        (&ada, "/a2a/who", 401),
        (&ada, "/planner/who", 200),
        (&bob, "/planner/who", 404),
        (&agent_key, "/typo/who", 404),
        (&bob, &format!("/api-surface/of/{bob_id}"), 200),
        (&ada, &format!("/api-surface/of/{bob_id}"), 404),
    ] {
        site.get_as(credential, path).await.expect(status);
    }
}

struct OwnUsers;

impl SignIn for OwnUsers {
    async fn identify(
        &self,
        request: &Parts,
    ) -> Result<Option<Identity>, Box<dyn std::error::Error + std::marker::Send + Sync>> {
        let cookies = request.headers.get("cookie").map_or("", |cookies| cookies.to_str().unwrap());
        if cookies.contains("user=broken") {
            return Err("the session store is down".into());
        }
        Ok(cookies.contains("user=42").then(|| Identity::new("42").verified_email(ADA)))
    }

    fn sign_in_url(&self, return_to: &str) -> String {
        format!("/login?{return_to}")
    }
}

#[tokio::test]
async fn an_application_brings_its_own_users_and_look_and_keeps_our_consent_and_keys() {
    let login = get(async |uri: axum::http::Uri| {
        ([("set-cookie", "user=42")], axum::response::Redirect::to(uri.query().unwrap()))
    });
    let configure = |builder: Builder| {
        builder
            .sign_in(OwnUsers)
            .product_name("Notes & Co")
            .logo("<svg/>")
            .key_prefix(CredentialKind::UserKey, "notes_")
            .mcp(|| Notes)
    };
    let (site, keyward, _directory) =
        embed("", configure, |keyward| keyward.router().route("/login", login)).await;
    assert_eq!(keyward.setup_link().await.unwrap(), None);
    site.login(ADA, PASSWORD).await.refused(403, "forbidden", "does not use passwords");
    site.get("/account").header("cookie", "user=broken").reply().await.expect(503);

    let (flow, browser) = (site.flow("/mcp").await, Browser::new(&site));
    let consent = browser.follow(browser.follow(browser.open(&flow.url()).await).await).await;
    consent.says("to connect?").says("Notes &amp; Co").says("data:image/svg+xml;base64,PHN2Zy8+");
    let token = flow.complete(&browser).await.access_token;
    site.whoami(&token, "/mcp").await.says(r#"Some(\"42\")"#);
    let key = Browser::shown_secret(
        &browser.submit(&browser.open("/account/keys").await, "Create key", &[("name", "x")]).await,
    );
    assert!(key.starts_with("notes_"));
    site.get_as(&key, "/api/v1/me").await.expect(200);

    keyward.disable_identity("42").await.unwrap();
    site.get_as(&key, "/api/v1/me").await.expect(401);
    site.whoami(&token, "/mcp").await.expect(401);
    browser.open("/account").await.expect(403);
    keyward.enable_identity("42").await.unwrap();
    browser.open("/account").await.expect(200);
    site.get_as(&key, "/api/v1/me").await.expect(401);
}

#[tokio::test]
async fn an_embedded_a2a_agent_has_a_public_card_and_answers_only_its_own_keys() {
    async fn answer(caller: Principal, parts: Parts, Json(call): Json<Value>) -> Json<Value> {
        let length = call["params"]["message"]["parts"][0]["text"].as_str().unwrap().len();
        let text =
            format!("{length} {:?} {:?}", caller.credential(), parts.headers.get("authorization"));
        let message = json!({"messageId": "m1", "role": "ROLE_AGENT", "parts": [{"text": text}]});
        Json(json!({"jsonrpc": "2.0", "id": call["id"], "result": {"message": message}}))
    }
    let card = || json!({"name": "Planner"});
    let router = Router::new().route("/", post(answer));
    let agents = |builder: Builder| {
        (builder.owner(ADA, PASSWORD))
            .agent(Agent::new("planner").a2a(card(), answer))
            .agent(Agent::new("routed").a2a(card(), any_service(router)).mcp(|| Notes))
    };
    let (site, _keyward, _directory) = embed("/auth", agents, Keyward::router).await;
    let jwt = site.jwt(ADA).await;

    for (agent, other) in [("planner", "routed"), ("routed", "planner")] {
        let card = site.get(&format!("/{agent}/.well-known/agent-card.json")).reply().await.json();
        assert_eq!(card["name"], "Planner");
        assert_eq!(card["supportedInterfaces"][0]["url"], format!("{}/{agent}", site.url));

        let key = site.agent_key(&jwt, agent).await;
        let send = |to, text: &str| site.a2a(to, text).bearer_auth(&key).reply();
        send(agent, "hi").await.expect(200).says("2 Some(AgentKey) None");
        send(agent, &"x".repeat(3_000_000)).await.expect(200).says("3000000");
        send(other, "hi").await.expect(401);
        site.a2a(agent, "hi").reply().await.expect(401);
        site.a2a(agent, "hi").bearer_auth(&jwt).reply().await.expect(401);
        site.get_as(&key, &format!("/{agent}")).await.expect(405);
    }
}

#[tokio::test]
async fn an_agents_card_that_is_no_object_stops_the_start() {
    let directory = tempfile::tempdir().unwrap();
    let builder = Keyward::builder("http://127.0.0.1:9080").data_dir(directory.path());
    let built = builder.agent(Agent::new("planner").a2a(json!("Planner"), async || ())).build();
    assert!(built.await.unwrap_err().to_string().contains("must be a JSON object"));
}
