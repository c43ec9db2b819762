//! An issuer's keys: which count, and what their withdrawal or absence ends.

use super::*;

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
