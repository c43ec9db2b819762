//! BeeOS, in the requests and answers that it publishes; and key rotation.

use keyward_sdk::model::{KeyScope, NewKey};
use keyward_sdk::{Client, CredentialKind, ErrorKind, Login, Profile};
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
    assert_eq!(
        mock.lines(),
        [
            "POST /api/v1/api-keys",
            "DELETE /api/v1/api-keys/k1",
            "GET /api/v1/agents/notes/keys",
            "POST /api/v1/agents/notes/keys"
        ]
    );
    assert!(mock.seen().iter().all(|seen| seen.bearer() == Some(JWT)));
}

#[tokio::test]
async fn a_user_key_lists_keys_but_cannot_mint_or_revoke() {
    let mock = Mock::script([Reply::json(200, r#"{"keys":[]}"#)]);
    let keys = keyed(&mock).build().unwrap().user_keys();
    assert!(keys.list().await.unwrap().is_empty());
    fails(keys.create(NewKey::named("x")).await, ErrorKind::LoginRequired, "takes a user JWT");
    fails(keys.revoke("k1").await, ErrorKind::LoginRequired, "takes a user JWT");
    assert_eq!((mock.seen().len(), mock.last().bearer()), (1, Some(USER_KEY)));
}

#[tokio::test]
async fn a_minted_key_is_not_lost_over_an_odd_detail() {
    let mock =
        Mock::script([Reply::json(201, r#"{"id":7,"key":"new-form","created_at":"yesterday"}"#)]);
    let key =
        signed_in(Profile::beeos(), &mock).user_keys().create(NewKey::named("x")).await.unwrap();
    assert_eq!((key.key.expose(), &*key.info.id), ("new-form", "7"));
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

#[tokio::test]
async fn rotation_revokes_the_old_key_only_after_the_switch() {
    let mock = Mock::script([minted(), Reply::json(204, "")]);
    let keys = signed_in(Profile::beeos(), &mock).user_keys();
    let switch = async |key: keyward_sdk::UserKey| {
        assert_eq!((key.expose(), mock.seen().len()), (USER_KEY, 1));
        Ok(())
    };
    assert_eq!(keys.rotate("old", NewKey::named("ci"), switch).await.unwrap().id, "new");
    assert_eq!(mock.last().line, "DELETE /api/v1/api-keys/old");
}

#[tokio::test]
async fn a_failed_rotation_leaves_a_working_key() {
    let mock = Mock::script([
        Reply::error(409, "conflict"),
        minted(),
        minted(),
        Reply::error(403, "forbidden"),
    ]);
    let keys = signed_in(Profile::beeos(), &mock).user_keys();
    let rotate = |works: bool| {
        keys.rotate("old", NewKey::named("ci"), move |_| async move {
            works.then_some(()).ok_or("no".into())
        })
    };
    fails(rotate(true).await, ErrorKind::Conflict, "conflict");
    fails(rotate(false).await, ErrorKind::Callback, "both live");
    assert_eq!(mock.lines(), ["POST /api/v1/api-keys"; 2]);
    fails(
        rotate(true).await,
        ErrorKind::Forbidden,
        "switched to the new key new, but old was not revoked",
    );
    assert_eq!(mock.count("DELETE /api/v1/api-keys/new"), 0);
}
