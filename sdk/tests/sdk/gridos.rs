//! GridOS, in the requests and answers of its `main.py` and `cloud/api_keys.py`.

use keyward_sdk::model::NewKey;
use keyward_sdk::{ErrorKind, Login, Profile};
use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn gridos_keys_are_managed_at_the_published_routes() {
    let minted = json!({"id": "k1", "name": "ci", "key": GRIDOS_KEY, "prefix": "gridos_live_sk_a", "created_at": "2026-08-01T10:00:00.123456+00:00"});
    let listed = r#"{"keys":[{"id":"k1","name":"ci","prefix":"gridos_live_sk_a","created_at":"2026-08-01T10:00:00",
        "last_used_at":null,"revoked_at":"2026-08-02T10:00:00Z"}]}"#;
    let mock = Mock::script([Reply::json(200, minted), Reply::json(200, listed), revoked("k1")]);
    let keys = signed_in(Profile::gridos(), &mock).user_keys();
    let key = keys.create(NewKey::named("ci")).await.unwrap();
    assert_eq!(
        (key.key.expose(), key.info.key_prefix.as_deref()),
        (GRIDOS_KEY, Some("gridos_live_sk_a"))
    );
    let listed = keys.list().await.unwrap().remove(0);
    assert_eq!(
        (listed.created_at, listed.revoked_at.is_some()),
        ("2026-08-01T10:00:00Z".parse().ok(), true)
    );
    keys.revoke("k1").await.unwrap();
    assert_eq!(
        mock.lines(),
        ["POST /settings/api-keys", "GET /settings/api-keys", "DELETE /settings/api-keys/k1"]
    );
    assert_eq!(mock.seen()[0].body, r#"{"name":"ci"}"#);
}

#[tokio::test]
async fn what_gridos_does_not_offer_says_so_and_sends_nothing() {
    let mock = Mock::script([]);
    let client = builder(Profile::gridos(), &mock).build().unwrap();
    let expiring = NewKey::named("x").expires_at("2027-01-01T00:00:00Z".parse().unwrap());
    fails(
        client.user_keys().create(expiring).await,
        ErrorKind::Unsupported,
        "GridOS does not offer expires_at",
    );
    fails(client.agent_keys("a").list().await, ErrorKind::Unsupported, "agent keys");
    fails(client.a2a("a").send("hi").await, ErrorKind::Unsupported, "an A2A surface");
    fails(
        client.login(Login::password("ada@example.com", PASSWORD)).await,
        ErrorKind::Unsupported,
        "Profile::supabase",
    );
    assert!(mock.seen().is_empty());
}

#[tokio::test]
async fn a_self_hosted_gridos_needs_no_credential_and_its_errors_are_read() {
    let invalid =
        r#"{"detail":[{"loc":["body","cell"],"msg":"Field required","input":"private"}]}"#;
    let mock = Mock::script([
        Reply::json(200, r#"{"data":1}"#),
        Reply::json(422, invalid),
        Reply::json(403, r#"{"detail":"JWT required"}"#),
    ]);
    let client = builder(Profile::gridos(), &mock).anonymous().build().unwrap();
    assert_eq!(
        client.api().get("/schema").send().await.unwrap().data::<Value>().await.unwrap(),
        json!({"data": 1})
    );
    let error = fails(
        client.api().post("/eval").send().await,
        ErrorKind::InvalidRequest,
        "cell: Field required",
    );
    assert!(!format!("{error:?}").contains("private"));
    fails(client.api().get("/peek").send().await, ErrorKind::Forbidden, "JWT required");
    assert!(mock.seen().iter().all(|seen| seen.header("authorization").is_none()));
}

fn row(id: &str, revoked_at: Option<&str>) -> Value {
    json!({"id": id, "name": "ci", "prefix": "gridos_live_sk_a", "created_at": "2026-08-01T10:00:00+00:00",
        "last_used_at": null, "revoked_at": revoked_at})
}

fn revoked(id: &str) -> Reply {
    Reply::json(200, json!({"status": "Success", "id": id}))
}

#[tokio::test]
async fn a_gridos_key_lists_and_revokes_keys_but_mints_none() {
    let listed = Reply::json(200, json!({"keys": [row("k1", None)]}));
    let mock = Mock::script([listed, revoked("k1"), revoked("k2")]);
    let with_key = || builder(Profile::gridos(), &mock).user_key(GRIDOS_KEY.parse().unwrap());
    let keys = with_key().build().unwrap().user_keys();
    assert_eq!(keys.get("k1").await.unwrap().name, "ci");
    keys.revoke("k1").await.unwrap();
    fails(keys.create(NewKey::named("x")).await, ErrorKind::LoginRequired, "takes a user JWT");
    let rotation = keys.rotate("k1", NewKey::named("x"), async |_| Ok(())).await;
    fails(rotation, ErrorKind::LoginRequired, "takes a user JWT");
    assert_eq!(mock.lines(), ["GET /settings/api-keys", "DELETE /settings/api-keys/k1"]);
    assert!(mock.seen().iter().all(|seen| seen.bearer() == Some(GRIDOS_KEY)));

    let both = with_key().user_jwt(JWT.parse().unwrap()).build().unwrap();
    both.user_keys().revoke("k2").await.unwrap();
    assert_eq!(mock.last().bearer(), Some(JWT));
}

/// GridOS answers 404 for a key that is revoked already.
#[tokio::test]
async fn a_revocation_whose_answer_was_lost_is_not_reported_as_an_unknown_key() {
    let unknown = || Reply::json(404, r#"{"detail":"API key not found."}"#);
    let listed =
        || Reply::json(200, json!({"keys": [row("k1", Some("2026-08-02T10:00:00+00:00"))]}));
    let mock =
        Mock::script([Reply::lost(), unknown(), listed(), Reply::lost(), unknown(), listed()]);
    let keys = signed_in(Profile::gridos(), &mock).user_keys();
    keys.revoke("k1").await.unwrap();
    fails(keys.revoke("k2").await, ErrorKind::NotFound, "API key not found");
}

#[tokio::test]
async fn gridos_names_its_caller() {
    let mock = Mock::script([Reply::json(200, r#"{"id":"u1","email":null,"mode":"saas"}"#)]);
    let client = builder(Profile::gridos(), &mock).user_key(GRIDOS_KEY.parse().unwrap());
    let caller = client.build().unwrap().whoami().await.unwrap();
    assert_eq!((&*caller.id, caller.email, &*mock.last().line), ("u1", None, "GET /auth/whoami"));
}
