//! Another issuer's JWTs, and the checks of OpenID sign-in. A real provider runs in `tests/interop`.

use std::sync::{Arc, Mutex};

use axum::extract::State;
use axum::http::{StatusCode, Uri};
use keyward_tests::*;
use serde_json::{Value, json};

const ME: &str = "/api/v1/auth/me";

/// Answers each path with what the test put there, and counts the requests.
#[derive(Clone, Default)]
struct Provider(Arc<Mutex<(Value, usize)>>);

impl Provider {
    async fn start() -> (Self, String) {
        let answer = async |State(provider): State<Self>, uri: Uri| {
            let (answers, count) = &mut *provider.0.lock().unwrap();
            *count += 1;
            answers
                .get(uri.path())
                .filter(|it| !it.is_null())
                .cloned()
                .map(axum::Json)
                .ok_or(StatusCode::BAD_GATEWAY)
        };
        let provider = Self::default();
        (
            provider.clone(),
            spawn_app(axum::Router::new().fallback(answer).with_state(provider)).await,
        )
    }

    fn put(&self, path: &str, answer: Value) {
        self.0.lock().unwrap().0[path] = answer;
    }

    fn requests(&self) -> usize {
        self.0.lock().unwrap().1
    }
}

fn with(claims: &Value, changes: Value) -> Value {
    claims
        .as_object()
        .unwrap()
        .clone()
        .into_iter()
        .chain(changes.as_object().unwrap().clone())
        .collect()
}

const KEYS: &str = "/auth/v1/.well-known/jwks.json";

async fn supabase(more: &str) -> (Provider, Server, Value) {
    let (provider, url) = Provider::start().await;
    let server = Server::with(&format!(
        "[jwt_issuer]\nissuer = '{url}/auth/v1'\naudience = 'authenticated'\n{more}"
    ))
    .await;
    let claims = json!({
        "iss": format!("{url}/auth/v1"),
        "aud": "authenticated",
        "sub": "u1",
        "exp": server.clock.seconds() + 3600,
    });
    (provider, server, claims)
}

#[tokio::test]
async fn an_outside_jwt_is_a_user_jwt_with_issuer_audience_and_algorithm_pinned() {
    let (provider, server, claims) = supabase("algorithms = ['ES256']").await;
    let (signer, rsa) = (Signer::es256("a"), Signer::rs256("r"));
    provider.put(KEYS, json!({"keys": [{"kty": "future"}, rsa.jwk(), signer.jwk()]}));
    let jwt = signer.sign(&claims);
    assert_eq!(
        server.get_as(&server.user_key(&jwt).await, "/api/v1/me").await.field("id"),
        server.get_as(&jwt, ME).await.field("id")
    );
    server.whoami(&jwt, "/mcp").await.expect(401);
    server.post_as(&jwt, "/api/v1/auth/logout", json!({})).await.refused(
        400,
        "invalid_param",
        "sign out there",
    );
    for (forged, reason) in [
        (signer.sign(&with(&claims, json!({"aud": "other"}))), "another audience"),
        (signer.sign(&with(&claims, json!({"iss": "https://other.example"}))), "type"),
        (signer.sign(&with(&claims, json!({"sub": null}))), "subject"),
        (signer.sign(&with(&claims, json!({"is_anonymous": true}))), "anonymous"),
        (rsa.sign(&claims), "algorithm"),
        (
            Signer::with_secret(
                signer.jwk().to_string().as_bytes(),
                &json!({"alg": "HS256"}),
                &claims,
            ),
            "algorithm",
        ),
        (Signer::es256("a").sign(&claims), "not signed by"),
    ] {
        server.get_as(&forged, ME).await.refused(401, "invalid_token", reason);
    }
    server.clock.advance(3659);
    server.get_as(&jwt, ME).await.expect(200);
    server.clock.advance(1);
    server.get_as(&jwt, ME).await.refused(401, "invalid_token", "expired");
}

#[tokio::test]
async fn the_issuers_keys_rotate_and_strangers_cannot_make_us_hammer_it() {
    let (provider, server, claims) = supabase("algorithms = ['ES256']").await;
    let (old, new) = (Signer::es256("old"), Signer::es256("new"));
    server.get_as(&old.sign(&claims), ME).await.expect(503);
    provider.put(KEYS, json!({"keys": [old.jwk()]}));
    server.clock.advance(10);
    for n in 0..20 {
        server.get_as(&Signer::es256(&n.to_string()).sign(&claims), ME).await.expect(401);
    }
    assert_eq!(provider.requests(), 2);
    provider.put(KEYS, json!({"keys": [new.jwk()]}));
    server.clock.advance(10);
    server.get_as(&new.sign(&claims), ME).await.expect(200);
    server.get_as(&old.sign(&claims), ME).await.expect(401);
    provider.put(KEYS, Value::Null);
    server.clock.advance(1200);
    server.get_as(&new.sign(&claims), ME).await.expect(200);
}

#[tokio::test]
async fn only_a_verified_email_links_to_an_account_and_only_once() {
    let secret = "a shared secret of at least 32 characters";
    let (_, server, claims) =
        supabase(&format!("algorithms = ['HS256']\nshared_secret = '{secret}'")).await;
    let me = async |changes| {
        server
            .get_as(
                &Signer::with_secret(
                    secret.as_bytes(),
                    &json!({"alg": "HS256"}),
                    &with(&claims, changes),
                ),
                ME,
            )
            .await
    };
    let ada = server.get_as(&server.jwt(ADA).await, ME).await.field("id");
    let unverified =
        me(json!({"email": ADA, "user_metadata": {"email_verified": true}})).await.json();
    assert!(
        unverified["id"] != ada
            && unverified["email"].is_null()
            && unverified["agents"][0]["owned"] == false
    );
    assert_eq!(
        me(json!({"email": "kim@example.com", "email_verified": "false"})).await.json()["email"],
        Value::Null
    );
    assert_eq!(
        me(json!({"email": "kim@example.com", "email_verified": "true"})).await.field("email"),
        "kim@example.com"
    );
    assert_eq!(
        me(json!({"sub": "u2", "email": ADA, "email_verified": true})).await.field("id"),
        ada
    );
    assert_eq!(
        me(json!({"sub": "u2", "email": BOB, "email_verified": true})).await.field("id"),
        ada
    );
    me(json!({"sub": "u3", "email": ADA, "email_verified": true})).await.refused(
        403,
        "forbidden",
        "another account",
    );
    server
        .get_as(&Signer::with_secret(b"another secret", &json!({"alg": "HS256"}), &claims), ME)
        .await
        .expect(401);
}

#[tokio::test]
async fn an_openid_answer_signs_in_only_its_own_browser_with_its_own_nonce_and_an_allowed_email() {
    let (provider, url) = Provider::start().await;
    let signer = Signer::es256("k");
    let endpoints = json!({
        "issuer": url,
        "authorization_endpoint": format!("{url}/auth"),
        "token_endpoint": format!("{url}/token"),
        "jwks_uri": format!("{url}/keys"),
    });
    provider.put("/.well-known/openid-configuration", endpoints);
    provider.put("/keys", json!({"keys": [signer.jwk()]}));
    let server = Server::with(&format!(
        "[oidc]\nissuer = '{url}'\nclient_id = 'us'\nallow_domains = ['Example.com']"
    ))
    .await;
    let browser = Browser::new(&server);
    let started = browser.open("/account/oidc").await;
    assert_eq!(started.redirect_param("code_challenge_method").unwrap(), "S256");
    let callback =
        format!("/account/oidc/callback?code=c&state={}", started.redirect_param("state").unwrap());
    let exp = server.clock.seconds() + 60;
    let good = json!({
        "iss": url,
        "aud": "us",
        "sub": "1",
        "exp": exp,
        "nonce": started.redirect_param("nonce"),
        "email": "kim@example.com",
        "email_verified": true,
    });
    let answer =
        |changes| provider.put("/token", json!({"id_token": signer.sign(&with(&good, changes))}));
    for (changes, reason) in [
        (json!({"nonce": "other"}), "another sign-in"),
        (json!({"aud": ["us", "them"], "azp": "them"}), "another sign-in"),
        (json!({"aud": "them"}), "another audience"),
        (json!({"email_verified": false}), "not verified"),
        (json!({"email": "kim@notexample.com"}), "not allowed"),
        (json!({"email": "kim@example.com.evil.example"}), "not allowed"),
    ] {
        answer(changes);
        browser.open(&callback).await.expect(403).says(reason);
    }
    answer(json!({}));
    Browser::new(&server).open(&callback).await.expect(403).says("another browser");
    browser
        .open(&format!("{callback}&iss=https://other.example"))
        .await
        .expect(403)
        .says("another provider");
    browser.follow(browser.open(&callback).await).await.says("kim@example.com");
    browser.open(&server.flow("/mcp").await.url()).await.expect(200).says("to connect?");
}

#[tokio::test]
async fn hanging_up_on_the_fetch_of_a_key_set_does_not_waste_it() {
    let (signer, (asked, was_asked)) = (Signer::es256("k"), tokio::sync::watch::channel(false));
    let (set, gate) = (json!({"keys": [signer.jwk()]}), Arc::new(tokio::sync::Notify::new()));
    let opened = Arc::clone(&gate);
    let slow = async move || {
        asked.send(true).unwrap();
        opened.notified().await;
        axum::Json(set)
    };
    let url = spawn_app(axum::Router::new().fallback(slow)).await;
    let server = Server::with(&format!(
        "[jwt_issuer]\nissuer = '{url}'\naudience = 'a'\nalgorithms = ['ES256']"
    ))
    .await;
    let jwt = signer
        .sign(&json!({"iss": url, "aud": "a", "sub": "1", "exp": server.clock.seconds() + 60}));
    let mut was_asked = was_asked;
    tokio::select! {
        _ = server.get_as(&jwt, ME) => panic!("answered before the keys were fetched"),
        _ = was_asked.changed() => {}
    }
    server.get("/healthz").reply().await.expect(200);
    gate.notify_one();
    server.get_as(&jwt, ME).await.expect(200);
}
