//! BeeOS, in the requests of its `authentication.mdx`. It does not publish the gateway's answers.

use keyward_sdk::model::{KeyScope, NewKey};
use keyward_sdk::{Client, CredentialKind, ErrorKind, Login, Profile, Surface};
use serde_json::{Value, json};

use crate::support::*;

fn minted() -> Reply {
    Reply::json(
        201,
        json!({"id": "new", "name": "ci", "key": USER_KEY, "key_prefix": "oag_01234567", "created_at": "2026-08-01T10:00:00Z"}),
    )
}

#[test]
fn the_profiles_name_the_published_hosts() {
    let hosts = |profile| format!("{:?}", Client::builder(profile).build().unwrap().api());
    assert!(hosts(Profile::beeos()).contains("Base(\"https://openapi.beeos.ai\""));
    assert!(hosts(Profile::beeos()).contains("gateway: \"https://api.beeos.ai\""));
    assert!(hosts(Profile::beeos_local()).contains("Base(\"http://localhost:8095\""));
    assert!(hosts(Profile::gridos()).contains("Base(\"https://gridos.onrender.com\""));
    assert!(hosts(Profile::b3os()).contains("Base(\"https://api.b3os.org\""));
}

#[tokio::test]
async fn a_login_is_read_flat_or_wrapped_and_ages_by_its_own_claims() {
    let tokens = json!({"access_token": JWT});
    for answer in [json!({"success": true, "data": tokens}), json!({"data": tokens}), tokens] {
        let (mock, clock) = (Mock::script([Reply::json(200, answer)]), TestClock::new());
        let client = builder(Profile::beeos(), &mock).clock(clock.clone()).build().unwrap();
        client.login(Login::password(" ada@example.com\n", " spaces count ")).await.unwrap();
        assert_eq!(mock.lines(), ["POST /api/v1/auth/login"]);
        assert_eq!(
            mock.last().json(),
            json!({"email": "ada@example.com", "password": " spaces count "})
        );
        clock.advance(minutes(59));
        assert_eq!(client.user_jwt().await.unwrap().expose(), JWT);
        clock.advance(minutes(1));
        fails(client.user_jwt().await, ErrorKind::LoginRequired, "");
    }
}

#[tokio::test]
async fn keys_are_managed_at_the_published_routes() {
    let listed = r#"{"success":true,"data":[{"id":"k1","name":"ci","key_prefix":"bak_01234567"}],"total":1}"#;
    let mock = Mock::script([
        minted(),
        Reply::json(204, ""),
        Reply::json(200, listed),
        Reply::error(409, "conflict"),
        Reply::json(204, ""),
    ]);
    let client = signed_in(Profile::beeos(), &mock);
    let new = NewKey::named("ci")
        .rate_limit_per_minute(10)
        .expires_at("2027-01-01T00:00:00Z".parse().unwrap());
    let key = client.user_keys().create(new).await.unwrap();
    assert_eq!(
        (key.key.expose(), key.info.key_prefix.as_deref()),
        (USER_KEY, Some("oag_01234567"))
    );
    assert_eq!(
        mock.last().json(),
        json!({"name": "ci", "rate_limit_per_minute": 10, "expires_at": "2027-01-01T00:00:00Z"})
    );
    client.user_keys().revoke("k1").await.unwrap();
    assert_eq!(client.agent_keys("notes").list().await.unwrap()[0].id, "k1");
    fails(
        client.agent_keys("notes").create(NewKey::named("fourth")).await,
        ErrorKind::Conflict,
        "conflict",
    );
    client.agent_keys("notes").revoke("k1").await.unwrap();
    assert_eq!(
        mock.lines(),
        [
            "POST /api/v1/api-keys",
            "DELETE /api/v1/api-keys/k1",
            "GET /api/v1/agents/notes/keys",
            "POST /api/v1/agents/notes/keys",
            "DELETE /api/v1/agents/notes/keys/k1",
        ]
    );
    assert!(mock.seen().iter().all(|seen| seen.bearer() == Some(JWT)));
}

#[tokio::test]
async fn a_client_with_a_login_and_a_key_lists_keys_at_the_gateway() {
    let (gateway, api) = (Mock::new(|_| Reply::json(200, "[]")), Mock::script([]));
    let profile = Profile::beeos().url(&gateway.url).surface_url(Surface::Api, &api.url);
    let keyed = || Client::builder(profile.clone()).user_key(USER_KEY.parse().unwrap());
    let login = || Login::tokens(JWT.parse().unwrap(), None);
    let saved = keyward_sdk::store::MemoryStore::new();
    keyed().store(saved.clone()).build().unwrap().login(login()).await.unwrap();
    for builder in [
        keyed().user_jwt(JWT.parse().unwrap()),
        keyed().store(saved),
        keyed().on_login_required(move || async move { Ok(login()) }),
    ] {
        builder.build().unwrap().user_keys().list().await.unwrap();
        assert_eq!(gateway.last().bearer(), Some(JWT));
    }
    assert_eq!((gateway.count("GET /api/v1/api-keys"), api.seen().len()), (3, 0));
}

#[tokio::test]
async fn a_key_alone_lists_keys_only_if_the_api_host_lets_it_and_cannot_mint_or_revoke() {
    let mock = Mock::script([Reply::json(200, r#"{"keys":[]}"#), Reply::json(404, "not found")]);
    let keys = keyed(&mock).build().unwrap().user_keys();
    assert!(keys.list().await.unwrap().is_empty());
    fails(keys.list().await, ErrorKind::LoginRequired, "takes a user JWT");
    fails(keys.create(NewKey::named("x")).await, ErrorKind::LoginRequired, "takes a user JWT");
    fails(keys.revoke("k1").await, ErrorKind::LoginRequired, "takes a user JWT");
    assert_eq!((mock.seen().len(), mock.last().bearer()), (2, Some(USER_KEY)));
}

#[tokio::test]
async fn a_minted_key_is_not_lost_over_an_odd_detail() {
    let row = json!({"id": "k1", "key_prefix": "oag_01234567"});
    for (answer, key, id) in [
        (json!({"id": 7, "key": "new-form", "created_at": "yesterday"}), "new-form", "7"),
        (json!({"key": USER_KEY}), USER_KEY, ""),
        (json!({"id": "k1", "key_prefix": "oag_01234567", "api_key": USER_KEY}), USER_KEY, "k1"),
        (json!({"success": true, "data": {"key": row, "plaintext": USER_KEY}}), USER_KEY, "k1"),
    ] {
        let client = signed_in(Profile::beeos(), &Mock::script([Reply::json(201, answer)]));
        let minted = client.user_keys().create(NewKey::named("x")).await.unwrap();
        assert_eq!((minted.key.expose(), &*minted.info.id), (key, id));
    }
    let client = signed_in(Profile::beeos(), &Mock::script([Reply::json(201, row)]));
    fails(client.user_keys().create(NewKey::named("x")).await, ErrorKind::Protocol, "holds no key");
}

#[tokio::test]
async fn what_beeos_does_not_offer_says_so_and_sends_nothing() {
    let mock = Mock::script([]);
    let client = signed_in(Profile::beeos(), &mock);
    fails(
        client.user_keys().create(NewKey::named("x").scope(KeyScope::Read)).await,
        ErrorKind::InvalidRequest,
        "only organization keys",
    );
    fails(
        client.organizations().await,
        ErrorKind::Unsupported,
        "BeeOS does not offer organizations",
    );
    fails(
        client.organization("o").keys().list().await,
        ErrorKind::Unsupported,
        "organization keys",
    );
    fails(client.whoami().await, ErrorKind::Unsupported, "BeeOS");
    assert!(mock.seen().is_empty());
}

#[tokio::test]
async fn a_payloads_own_data_field_is_not_taken_for_an_envelope() {
    let mock =
        Mock::script([Reply::json(200, r#"{"id":1,"data":2}"#), Reply::error(200, "conflict")]);
    let client = keyed(&mock).build().unwrap();
    let data = || async { client.api().get("/x").send().await.unwrap().data::<Value>().await };
    assert_eq!(data().await.unwrap(), json!({"id": 1, "data": 2}));
    assert_eq!(data().await.unwrap_err().code(), Some("conflict"));
}

#[tokio::test]
async fn a_custom_profile_offers_only_the_routes_it_is_given() {
    let mock =
        Mock::script([Reply::json(200, r#"{"access_token":"a","expires_in":"60"}"#), minted()]);
    let profile = Profile::custom("")
        .login_routes("/in", "/again")
        .key_route(CredentialKind::AgentKey, "/bots/{agent}/tokens");
    let client = builder(profile, &mock).build().unwrap();
    client.login(Login::password("ada@example.com", PASSWORD)).await.unwrap();
    client.agent_keys("b").create(NewKey::named("x")).await.unwrap();
    fails(client.user_keys().list().await, ErrorKind::Unsupported, "does not offer user keys");
    assert_eq!(mock.lines(), ["POST /in", "POST /bots/b/tokens"]);
}
