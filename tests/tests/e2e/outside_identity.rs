//! Another issuer's JWTs, and the checks of OpenID sign-in. A real provider runs in `tests/interop`.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::{Json, Router};
use keyward_tests::providers::with;
use keyward_tests::*;
use serde_json::{Value, json};

const ME: &str = "/api/v1/auth/me";

#[derive(Default)]
struct Script {
    answers: HashMap<String, Option<(u16, Value)>>,
    requests: usize,
}

/// Answers each path with what the test put there, or else with 502, and counts the requests.
#[derive(Clone, Default)]
struct Provider(Arc<Mutex<Script>>);

impl Provider {
    async fn start() -> (Self, String) {
        let provider = Self::default();
        let url =
            spawn_app(Router::new().fallback(Self::answer).with_state(provider.clone())).await;
        (provider, url)
    }

    async fn answer(State(provider): State<Self>, uri: Uri) -> (StatusCode, Json<Value>) {
        let scripted = {
            let mut script = provider.0.lock().unwrap();
            script.requests += 1;
            script.answers.get(uri.path()).cloned().unwrap_or(Some((502, Value::Null)))
        };
        let Some((status, body)) = scripted else { return std::future::pending().await };
        (StatusCode::from_u16(status).unwrap(), Json(body))
    }

    fn put(&self, path: &str, body: Value) {
        self.put_status(path, 200, body);
    }

    fn put_status(&self, path: &str, status: u16, body: Value) {
        self.0.lock().unwrap().answers.insert(path.to_owned(), Some((status, body)));
    }

    fn fall_silent(&self, path: &str) {
        self.0.lock().unwrap().answers.insert(path.to_owned(), None);
    }

    fn requests(&self) -> usize {
        self.0.lock().unwrap().requests
    }
}

/// An OpenID sign-in that has been started, and whose answers the test writes.
struct SignIn {
    provider: Provider,
    server: Server,
    browser: Browser,
    signer: Signer,
    issuer: String,
    /// The callback with its `state`, to which the provider's answer is added.
    callback: String,
    /// The claims of an ID token that would be accepted.
    good: Value,
}

const DISCOVERY: &str = "/.well-known/openid-configuration";

fn discovery(url: &str) -> Value {
    json!({
        "issuer": url,
        "authorization_endpoint": format!("{url}/auth"),
        "token_endpoint": format!("{url}/token"),
        "userinfo_endpoint": format!("{url}/userinfo"),
        "jwks_uri": format!("{url}/keys"),
    })
}

async fn relying_on(url: &str, settings: &str) -> Server {
    let table = format!("[oidc]\nissuer = '{url}'\nclient_id = 'us'");
    Server::with(&format!("{table}\nallow_domains = ['Example.com']\n{settings}")).await
}

impl SignIn {
    async fn start(discovered: Value, settings: &str) -> Self {
        let ((provider, issuer), signer) = (Provider::start().await, Signer::es256("k"));
        provider.put(DISCOVERY, with(&discovery(&issuer), discovered));
        provider.put("/keys", json!({"keys": [signer.jwk()]}));
        let server = relying_on(&issuer, settings).await;
        let browser = Browser::new(&server);
        let started = browser.open("/account/oidc").await;
        let callback =
            format!("/account/oidc/callback?state={}", started.redirect_param("state").unwrap());
        let good = json!({
            "iss": issuer,
            "aud": "us",
            "sub": "1",
            "exp": server.clock.seconds() + 60,
            "nonce": started.redirect_param("nonce"),
            "email": "kim@example.com",
            "email_verified": true,
        });
        let sign_in = Self { provider, server, browser, signer, issuer, callback, good };
        sign_in.issue(json!({}));
        sign_in
    }

    fn issue(&self, changes: Value) {
        let id_token = self.signer.sign(&with(&self.good, changes));
        self.provider.put("/token", json!({"id_token": id_token, "access_token": "the-token"}));
    }

    async fn answer(&self, query: &str) -> Reply {
        self.browser.open(&format!("{}&{query}", self.callback)).await
    }

    /// Finishes with an ID token that differs from the good one by `changes`.
    async fn finish(&self, changes: Value) -> Reply {
        self.issue(changes);
        self.answer("code=the-code").await
    }
}

#[track_caller]
fn logged(words: &str) -> String {
    let log = Logs::take();
    assert!(log.contains(words), "no {words:?} in {log}");
    log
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
        (
            signer.sign_with(&json!({"alg": "ES256", "typ": "logout+jwt"}), &claims),
            "not an access token",
        ),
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
    provider.put_status(KEYS, 502, Value::Null);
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
    let sign_in = SignIn::start(json!({}), "").await;
    let SignIn { server, browser, callback, .. } = &sign_in;
    for (changes, reason) in [
        (json!({"nonce": "other"}), "another sign-in"),
        (json!({"nonce": null}), "another sign-in"),
        (json!({"aud": ["us", "them"], "azp": "them"}), "another sign-in"),
        (json!({"aud": "them"}), "another audience"),
        (json!({"iss": sign_in.issuer.trim_start_matches("http://")}), "another issuer"),
        (json!({"exp": server.clock.seconds() - 60}), "expired"),
        (json!({"sub": null}), "subject"),
        (json!({"email_verified": false}), "not verified"),
        (json!({"email": "kim@notexample.com"}), "not allowed"),
        (json!({"email": "kim@example.com.evil.example"}), "not allowed"),
    ] {
        sign_in.finish(changes).await.expect(403).says(reason);
    }
    sign_in.issue(json!({}));
    let elsewhere = Browser::new(server).open(&format!("{callback}&code=c")).await;
    elsewhere.expect(403).says("another browser");
    sign_in.answer("code=c&iss=https://other.example").await.expect(403).says("another provider");
    browser.follow(sign_in.answer("code=c").await).await.says("kim@example.com");
    browser.open(&server.flow("/mcp").await.url()).await.expect(200).says("to connect?");
}

#[tokio::test]
async fn an_id_token_that_another_app_could_hold_signs_nobody_in() {
    let sign_in = SignIn::start(json!({}), "").await;
    for changes in [
        json!({"aud": ["another-app", "us"]}),
        json!({"aud": ["us", "another-app"], "azp": "us"}),
        json!({"aud": ["us", 7]}),
    ] {
        sign_in.finish(changes).await.expect(403).says("another audience");
        logged("trusted_audiences");
    }
    sign_in.finish(json!({"aud": ["us"]})).await.expect(303);

    let sign_in = SignIn::start(json!({}), "trusted_audiences = [' project ']").await;
    sign_in.finish(json!({"aud": "project"})).await.expect(403);
    sign_in.finish(json!({"aud": ["us", "project", "another-app"]})).await.expect(403);
    sign_in.finish(json!({"aud": ["us", "project"], "azp": "us"})).await.expect(303);
}

#[tokio::test]
async fn a_provider_that_promises_iss_must_send_it_with_codes_and_errors() {
    let promise = json!({"authorization_response_iss_parameter_supported": true});
    let sign_in = SignIn::start(promise, "").await;
    let (issuer, requests) = (&sign_in.issuer, sign_in.provider.requests());
    for answer in ["code=c", "error=access_denied"] {
        for iss in [String::new(), "&iss=".to_owned(), format!("&iss={issuer}/")] {
            sign_in.answer(&format!("{answer}{iss}")).await.expect(403).says("another provider");
            assert!(!logged("iss").contains("access_denied"));
        }
    }
    assert_eq!(sign_in.provider.requests(), requests);
    sign_in.answer(&format!("code=c&error=access_denied&iss={issuer}")).await.expect(403);
    sign_in.answer(&format!("code=c&iss={issuer}")).await.expect(303);
}

#[tokio::test]
async fn userinfo_completes_an_id_token_and_never_overrules_it() {
    let sign_in = SignIn::start(json!({}), "").await;
    let vouching = json!({"sub": "1", "email": "kim@example.com", "email_verified": true});
    let silent = json!({"email_verified": null});
    for (token, userinfo, reason) in [
        (json!({"email_verified": false}), json!({}), "not verified"),
        (json!({"email_verified": null, "xms_edov": false}), json!({}), "not verified"),
        (json!({"email_verified": null, "hd": "example.org"}), json!({}), "Google account"),
        (silent.clone(), json!({"hd": "example.org"}), "Google account"),
        (silent.clone(), json!({"email": null}), "not verified"),
        (silent.clone(), json!({"email": "kim@example.org"}), "not allowed"),
        (silent.clone(), json!({"sub": "2"}), "someone else"),
        (silent.clone(), json!({"sub": null}), "someone else"),
    ] {
        sign_in.provider.put("/userinfo", with(&vouching, userinfo));
        sign_in.finish(token).await.expect(403).says(reason);
    }
    sign_in.provider.put("/userinfo", vouching);
    sign_in.finish(json!({"email": null, "email_verified": null})).await.expect(303);

    // A provider that never says is not asked, so its userinfo need not be reachable.
    let sign_in = SignIn::start(json!({}), "emails_are_verified = true").await;
    sign_in.finish(silent.clone()).await.expect(303);

    // One that could say is asked, and its silence takes nothing away.
    let lists = json!({"claims_supported": ["email_verified"]});
    let sign_in = SignIn::start(lists, "emails_are_verified = true").await;
    sign_in.provider.put("/userinfo", json!({"sub": "1"}));
    sign_in.finish(silent).await.expect(303);
}

#[tokio::test]
async fn a_provider_that_lists_hd_is_held_to_googles_rule() {
    let sign_in = SignIn::start(json!({"claims_supported": ["sub", "hd"]}), "").await;
    sign_in.finish(json!({})).await.expect(403).says("Google account");
    sign_in.finish(json!({"hd": "example.com"})).await.expect(303);
}

#[tokio::test]
async fn a_providers_words_reach_the_log_on_one_short_line_with_no_secret() {
    let sign_in = SignIn::start(json!({}), "client_secret = 'hunter 2'").await;
    let forged = format!("No+such+scope%0D%0AWARN+%1B[31m%22{}", "+blah".repeat(1000));
    Logs::take();
    let page = sign_in.answer(&format!("error=invalid_scope&error_description={forged}")).await;
    assert!(!page.expect(403).says("operator").text.contains("No such scope"));
    let log = logged("invalid_scope: No such scope");
    assert!(log.lines().count() == 1 && log.len() < 1000 && !log.contains('\x1b'), "{log}");

    sign_in.browser.open("/account/oidc/callback?error=invalid_client").await.expect(400);
    logged("invalid_client");

    // The last is the Basic header's value.
    let secrets = ["hunter 2", "hunter+2", "the-code", "dXM6aHVudGVyKzI="];
    let echo = json!({"error": "invalid_client", "error_description": secrets.join(", ")});
    for (answered, shown) in [(200, 403), (400, 403), (401, 403), (429, 503), (500, 503)] {
        sign_in.provider.put_status("/token", answered, echo.clone());
        sign_in.answer("code=the-code").await.expect(shown);
        let log = logged("invalid_client");
        assert!(log.contains("client_secret") || shown == 503, "{log}");
        assert!(secrets.iter().all(|secret| !log.contains(secret)), "{log}");
    }

    sign_in.provider.put_status("/token", 401, json!({"error": "invalid_client"}));
    sign_in.answer("code=c").await.expect(403);
    logged("invalid_client");

    let echo = json!({"error": "insufficient_scope", "error_description": "the-token"});
    sign_in.provider.put_status("/userinfo", 403, echo);
    sign_in.finish(json!({"email_verified": null})).await.expect(503);
    assert!(!logged("insufficient_scope").contains("the-token"));
}

#[tokio::test]
async fn a_sign_in_that_cannot_work_logs_what_to_change() {
    let sign_in = SignIn::start(json!({}), "").await;
    let symmetric = Signer::with_secret(b"secret", &json!({"alg": "HS256"}), &sign_in.good);
    for (tokens, advice) in [(json!({}), "openid scope"), (json!({"id_token": symmetric}), "RS256")]
    {
        sign_in.provider.put("/token", tokens);
        sign_in.answer("code=c").await.expect(403);
        logged(advice);
    }
    sign_in.finish(json!({"iss": "https://other.example"})).await.expect(403);
    logged("https://other.example");
    sign_in.provider.put("/userinfo", json!({"sub": "1", "email": "kim@example.com"}));
    for (changes, advice) in [
        (json!({"email": null}), "no email"),
        (json!({"email_verified": null}), "emails_are_verified"),
    ] {
        sign_in.finish(changes).await.expect(403);
        logged(advice);
    }

    let (provider, url) = Provider::start().await;
    let server = relying_on(&url, "").await;
    for (changes, advice) in [
        (json!({"issuer": format!("{url}/{{tenantid}}/v2.0")}), "your own tenant"),
        (json!({"issuer": "https://other.example"}), "set issuer"),
        (json!({"jwks_uri": null}), "jwks_uri"),
        (json!({"token_endpoint": "http://id.example/token"}), "token_endpoint"),
    ] {
        provider.put(DISCOVERY, with(&discovery(&url), changes));
        Browser::new(&server).open("/account/oidc").await.expect(503);
        logged(advice);
    }

    let every_tenant = format!("issuer = '{url}/common/v2.0'");
    Server::with(&format!("[jwt_issuer]\n{every_tenant}\naudience = 'a'\nalgorithms = ['RS256']"))
        .await;
    logged("your own tenant");
}

#[tokio::test]
async fn a_key_that_is_reserved_for_another_tenant_signs_nothing_for_ours() {
    let (provider, url) = Provider::start().await;
    let issuer = |tenant: &str| format!("https://login.example/{tenant}/v2.0");
    let ours = "aaaabbbb-0000-cccc-1111-dddd2222eeee";
    let keys = [(ours, 200), ("{tenantid}", 200), ("9188040d-6c67-4c5b-b112-36a304b66dad", 401)]
        .map(|(tenant, status)| (Signer::es256(tenant), issuer(tenant), status));
    let set = keys.each_ref().map(|(key, issuer, _)| with(&key.jwk(), json!({"issuer": issuer})));
    provider.put("/keys", json!({"keys": set}));
    let server = Server::with(&format!(
        "[jwt_issuer]\nissuer = '{}'\naudience = 'a'\nalgorithms = ['ES256']\njwks_url = '{url}/keys'",
        issuer(ours)
    ))
    .await;
    let claims =
        json!({"iss": issuer(ours), "aud": "a", "sub": "1", "exp": server.clock.seconds() + 60});
    for (key, _, status) in keys {
        server.get_as(&key.sign(&claims), ME).await.expect(status);
    }
}

#[tokio::test]
async fn a_withdrawn_key_set_leaves_no_last_good_copy() {
    let signer = Signer::es256("k");
    for (status, body) in [(404, Value::Null), (410, Value::Null), (200, json!({}))] {
        let (provider, server, claims) = supabase("algorithms = ['ES256']").await;
        provider.put(KEYS, json!({"keys": [signer.jwk()]}));
        server.get_as(&signer.sign(&claims), ME).await.expect(200);
        provider.put_status(KEYS, status, body);
        server.clock.advance(600);
        server.get_as(&signer.sign(&claims), ME).await.refused(401, "invalid_token", "key set");
        logged(KEYS);
        provider.put_status(KEYS, 500, Value::Null);
        server.clock.advance(10);
        server.get_as(&signer.sign(&claims), ME).await.expect(503);
    }
}

#[tokio::test]
async fn an_id_token_under_a_withdrawn_key_set_signs_nobody_in() {
    let sign_in = SignIn::start(json!({}), "").await;
    let lasting = json!({"exp": sign_in.server.clock.seconds() + 3600});
    sign_in.finish(lasting.clone()).await.expect(303);
    sign_in.provider.put_status("/keys", 404, Value::Null);
    sign_in.server.clock.advance(600);
    sign_in.finish(lasting).await.expect(403).says("key set");
}

#[tokio::test]
async fn a_stream_closes_when_the_key_of_its_jwt_is_withdrawn() {
    let endless = async || {
        let events = futures_util::stream::pending::<std::io::Result<String>>();
        ([("content-type", "text/event-stream")], Body::from_stream(events))
    };
    let upstream = spawn_app(Router::new().fallback(endless)).await;
    let (provider, server, claims) =
        supabase(&format!("algorithms = ['ES256']\n[api]\nupstream = '{upstream}'")).await;
    let signer = Signer::es256("k");
    provider.put(KEYS, json!({"keys": [signer.jwk()]}));
    let stream = server.get("/events").bearer_auth(signer.sign(&claims)).send().await.unwrap();
    assert_eq!(stream.status(), 200);
    provider.put(KEYS, json!({"keys": []}));
    server.clock.advance(600);
    tokio::time::timeout(Duration::from_secs(60), stream.text()).await.unwrap().unwrap();
    logged("was withdrawn");
}

#[tokio::test]
async fn a_jwt_in_use_ends_within_ten_minutes_of_its_key() {
    let (signer, successor) = (Signer::es256("k"), Signer::es256("k"));
    for (status, body) in [(404, Value::Null), (200, json!({"keys": [successor.jwk()]}))] {
        let (provider, server, claims) = supabase("algorithms = ['ES256']").await;
        provider.put(KEYS, json!({"keys": [signer.jwk()]}));
        let jwt = signer.sign(&claims);
        server.get_as(&jwt, ME).await.expect(200);
        provider.put_status(KEYS, status, body);
        server.clock.advance(599);
        server.get_as(&jwt, ME).await.expect(200);
        assert_eq!(provider.requests(), 1);
        server.clock.advance(1);
        server.get_as(&jwt, ME).await.expect(401);

        // The same key is the same, however the set describes it.
        provider.put(KEYS, json!({"keys": [with(&signer.jwk(), json!({"use": "sig"}))]}));
        server.clock.advance(10);
        server.get_as(&jwt, ME).await.expect(200);
    }
}

#[tokio::test]
async fn a_jwt_in_use_outlasts_a_day_without_its_key_set_and_does_not_wait_for_it() {
    let (provider, server, claims) = supabase("algorithms = ['ES256']").await;
    let signer = Signer::es256("k");
    provider.put(KEYS, json!({"keys": [signer.jwk()]}));
    let jwt = signer.sign(&with(&claims, json!({"exp": server.clock.seconds() + 200_000})));
    server.get_as(&jwt, ME).await.expect(200);
    provider.put_status(KEYS, 503, Value::Null);
    server.clock.advance(86_399);
    server.get_as(&jwt, ME).await.expect(200);
    server.clock.advance(31);
    server.get_as(&jwt, ME).await.expect(503);

    provider.put(KEYS, json!({"keys": [signer.jwk()]}));
    server.clock.advance(10);
    server.get_as(&jwt, ME).await.expect(200);
    provider.put_status(KEYS, 503, Value::Null);
    server.clock.advance(600);
    server.get_as(&jwt, ME).await.expect(200);
    provider.fall_silent(KEYS);
    server.clock.advance(10);
    Logs::take();
    server.get_as(&jwt, ME).await.expect(200);
    assert!(!Logs::take().contains("within 5 seconds"));
}

#[tokio::test]
async fn hanging_up_on_the_fetch_of_a_key_set_does_not_waste_it() {
    let (signer, (asked, was_asked)) = (Signer::es256("k"), tokio::sync::watch::channel(false));
    let (set, gate) = (json!({"keys": [signer.jwk()]}), Arc::new(tokio::sync::Notify::new()));
    let opened = Arc::clone(&gate);
    let slow = async move || {
        asked.send(true).unwrap();
        opened.notified().await;
        Json(set)
    };
    let url = spawn_app(Router::new().fallback(slow)).await;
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
