//! GridOS (with Supabase) and B3OS, in the requests and answers that they publish.

use keyward_sdk::model::{KeyScope, NewKey};
use keyward_sdk::{ErrorKind, Login, Profile};
use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn gridos_keys_are_managed_at_the_published_routes() {
    let minted = json!({"id": "k1", "name": "ci", "key": GRIDOS_KEY, "prefix": "gridos_live_sk_a", "created_at": "2026-08-01T10:00:00.123456+00:00"});
    let listed = r#"{"keys":[{"id":"k1","name":"ci","prefix":"gridos_live_sk_a","created_at":"2026-08-01T10:00:00",
        "last_used_at":null,"revoked_at":"2026-08-02T10:00:00Z"}]}"#;
    let mock = Mock::script([Reply::json(200, minted), Reply::json(200, listed), Reply::ok()]);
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

fn b3(data: Value) -> Reply {
    Reply::json(200, json!({"code": 0, "message": "success", "data": data}))
}

#[tokio::test]
async fn b3os_service_accounts_and_keys_use_the_published_routes() {
    let page = |id, more| {
        b3(json!({"items": [{"id": id, "name": id}], "limit": 1, "offset": 0, "hasMore": more}))
    };
    let mock = Mock::script([
        b3(json!({"id": "sa_1", "name": "ci", "description": "builds"})),
        Reply::json(409, r#"{"code":40900,"message":"name taken"}"#),
        page("sa_1", true),
        page("sa_2", false),
        b3(json!({"id": "k1", "key": B3OS_KEY, "name": "deploy"})),
    ]);
    let acme = signed_in(Profile::b3os(), &mock).organization("org_1");
    let account = acme.create_service_account("ci", Some("builds")).await.unwrap();
    assert_eq!(
        fails(acme.create_service_account("ci", None).await, ErrorKind::Conflict, "name taken")
            .code(),
        Some("40900")
    );
    assert_eq!(acme.service_accounts().await.unwrap().len(), 2);
    let new = NewKey::named("deploy")
        .description("d")
        .scope(KeyScope::ReadWrite)
        .service_account(account.id);
    assert_eq!(acme.keys().create(new).await.unwrap().key.expose(), B3OS_KEY);

    let accounts = "/v1/service-accounts";
    let lines = [
        format!("POST {accounts}"),
        format!("POST {accounts}"),
        format!("GET {accounts}"),
        format!("GET {accounts}?offset=1"),
    ];
    assert_eq!((&mock.lines()[..4], &*mock.last().line), (&lines[..], "POST /v1/api-keys"));
    assert_eq!(mock.seen()[0].json(), json!({"name": "ci", "description": "builds"}));
    assert_eq!(
        mock.last().json(),
        json!({"name": "deploy", "description": "d", "scope": "read-write", "serviceAccountId": "sa_1"})
    );
    assert!(
        mock.seen()
            .iter()
            .all(|seen| seen.header("x-org-id") == Some("org_1") && seen.bearer() == Some(JWT))
    );
}

#[tokio::test]
async fn a_b3os_key_names_its_organization_and_runs_a_workflow() {
    let acme = json!({"id": "org_1", "name": "Acme", "slug": "acme"});
    let refused = Reply::json(200, r#"{"code":1001,"message":"not published","data":null}"#);
    let mock = Mock::script([
        b3(acme.clone()),
        b3(json!({"items": [acme], "hasMore": false})),
        b3(json!({"runId": "r"})),
        refused,
    ]);
    let client = builder(Profile::b3os(), &mock)
        .organization_key(B3OS_KEY.parse().unwrap())
        .build()
        .unwrap();
    for _shape in 0..2 {
        assert_eq!(client.organizations().await.unwrap()[0].slug, "acme");
        assert_eq!(
            (&*mock.last().line, mock.last().bearer()),
            ("GET /v1/organizations", Some(B3OS_KEY))
        );
    }
    let run = || async {
        let request = client.api().post("/v1/workflows").segment("wf_123").segment("run");
        request.json(&json!({"input": {}})).send().await?.data::<Value>().await
    };
    assert_eq!(run().await.unwrap(), json!({"runId": "r"}));
    assert_eq!(mock.last().line, "POST /v1/workflows/wf_123/run");
    assert_eq!(run().await.unwrap_err().code(), Some("1001"));
}

#[tokio::test]
async fn a_request_can_name_another_organization_than_the_clients() {
    let mock = Mock::new(|_| Reply::ok());
    let client = builder(Profile::b3os(), &mock)
        .user_jwt(JWT.parse().unwrap())
        .organization("org_1")
        .build()
        .unwrap();
    client.api().get("/x").send().await.unwrap();
    client.api().get("/x").header("X-Org-ID", "org_2").send().await.unwrap();
    let sent: Vec<_> =
        mock.seen().iter().flat_map(|seen| seen.headers.get_all("x-org-id")).cloned().collect();
    assert_eq!(sent, ["org_1", "org_2"]);
}

#[tokio::test]
async fn what_b3os_does_not_publish_says_so_and_sends_nothing() {
    let mock = Mock::script([]);
    let acme = signed_in(Profile::b3os(), &mock).organization("org_1");
    fails(
        acme.keys().list().await,
        ErrorKind::Unsupported,
        "B3OS does not offer a route to list keys",
    );
    fails(acme.keys().revoke("k").await, ErrorKind::Unsupported, "revoke");
    fails(
        acme.keys().rotate("k", NewKey::named("x").scope(KeyScope::Read), async |_| Ok(())).await,
        ErrorKind::Unsupported,
        "revoke",
    );
    fails(acme.members().await, ErrorKind::Unsupported, "members");
    fails(acme.keys().create(NewKey::named("x")).await, ErrorKind::InvalidRequest, "needs a scope");
    assert!(mock.seen().is_empty());
}
