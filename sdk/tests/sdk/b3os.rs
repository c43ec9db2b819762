//! B3OS, in the requests and answers of `b3-b3os-workflow-openapi.json`.

use keyward_sdk::model::{Invitation, KeyScope, NewKey, NewServiceAccount, Role};
use keyward_sdk::{ErrorKind, OrganizationHandle, Profile};
use serde_json::{Value, json};

use crate::support::*;

const THEN: &str = "2026-08-01T10:00:00Z";
const LATER: &str = "2027-01-01T00:00:00Z";

fn b3(data: Value) -> Reply {
    Reply::json(
        200,
        json!({"code": 200, "message": "success", "data": data, "requestId": "abc-123"}),
    )
}

fn page(item: Value, has_more: bool) -> Reply {
    b3(json!({"items": [item], "limit": 1, "offset": 0, "hasMore": has_more}))
}

fn nothing() -> Reply {
    Reply::json(200, json!({"code": 200, "message": "success", "requestId": "abc-123"}))
}

fn key(id: &str) -> Value {
    json!({"id": id, "name": "deploy", "description": "d", "keyPrefix": "b3sk_any", "scope": "read-write",
        "organizationId": "org_1", "serviceAccountId": "sa_1", "userId": "u1", "createdBy": "u1",
        "createdAt": THEN, "expiresAt": LATER, "lastUsedAt": THEN, "lastUsedIp": "192.0.2.1",
        "lastUsedUserAgent": "curl"})
}

fn with(mut object: Value, name: &str, value: impl Into<Value>) -> Value {
    object[name] = value.into();
    object
}

fn account(id: &str) -> Value {
    json!({"id": id, "name": "ci", "description": "builds", "organizationId": "org_1", "createdBy": "u1",
        "createdAt": THEN, "permissions": ["workflow:execute"]})
}

fn acme(mock: &Mock) -> OrganizationHandle {
    signed_in(Profile::b3os(), mock).organization("org_1")
}

#[track_caller]
fn assert_asked(mock: &Mock, lines: &[&str]) {
    assert_eq!(mock.lines(), lines);
    for seen in mock.seen() {
        assert_eq!((seen.header("x-org-id"), seen.bearer()), (Some("org_1"), Some(JWT)));
    }
}

#[tokio::test]
async fn a_b3os_key_is_minted_with_an_expiry_listed_read_and_revoked() {
    let mock = Mock::script([
        b3(with(key("k1"), "key", B3OS_KEY)),
        page(with(key("k1"), "revokedAt", "0001-01-01T00:00:00Z"), true),
        page(with(key("k0"), "revokedAt", THEN), false),
        b3(key("k1")),
        nothing(),
    ]);
    let keys = acme(&mock).keys();
    let new = NewKey::named("deploy").description("d").scope(KeyScope::ReadWrite);
    let new = new.service_account("sa_1").expires_at(LATER.parse().unwrap());

    let minted = keys.create(new).await.unwrap();
    assert_eq!(minted.key.expose(), B3OS_KEY);
    assert_eq!(
        mock.last().json(),
        json!({"name": "deploy", "description": "d", "scope": "read-write", "serviceAccountId": "sa_1", "expiresAt": LATER})
    );
    assert_eq!(
        json!(minted.info),
        json!({"id": "k1", "name": "deploy", "description": "d", "key_prefix": "b3sk_any", "scope": "read-write",
            "organization_id": "org_1", "service_account_id": "sa_1", "created_at": THEN, "expires_at": LATER,
            "last_used_at": THEN, "revoked_at": null, "agent_id": null, "rate_limit_per_minute": null})
    );

    let listed = keys.list().await.unwrap();
    assert_eq!((&listed[0], listed[1].revoked_at), (&minted.info, THEN.parse().ok()));
    assert_eq!(keys.get("k1").await.unwrap(), minted.info);
    keys.revoke("k1").await.unwrap();
    assert_asked(
        &mock,
        &[
            "POST /v1/api-keys",
            "GET /v1/api-keys",
            "GET /v1/api-keys?offset=1",
            "GET /v1/api-keys/k1",
            "DELETE /v1/api-keys/k1",
        ],
    );
}

#[tokio::test]
async fn a_b3os_key_is_rotated() {
    let minted = b3(with(key("new"), "key", B3OS_KEY));
    let mock = Mock::script([page(key("old"), false), minted, nothing()]);
    let new = NewKey::named("deploy").scope(KeyScope::Read);
    assert_eq!(acme(&mock).keys().rotate("old", new, async |_| Ok(())).await.unwrap().id, "new");
    assert_asked(&mock, &["GET /v1/api-keys", "POST /v1/api-keys", "DELETE /v1/api-keys/old"]);
}

#[tokio::test]
async fn a_revocation_that_fails_inside_a_200_is_not_a_success() {
    let mock = Mock::script([Reply::json(200, r#"{"code":400001,"message":"not revoked"}"#)]);
    fails(acme(&mock).keys().revoke("k1").await, ErrorKind::InvalidRequest, "not revoked");
}

#[tokio::test]
async fn each_service_account_route_of_b3os_is_one_call() {
    let mock = Mock::script([
        b3(account("sa_1")),
        Reply::json(409, r#"{"code":409001,"message":"name taken"}"#),
        page(with(account("sa_1"), "permissions", Value::Null), false),
        b3(account("sa_1")),
        nothing(),
        b3(with(account("sa_1"), "disabledAt", THEN)),
        nothing(),
        nothing(),
    ]);
    let acme = acme(&mock);
    let new =
        NewServiceAccount::named("ci").description("builds").permissions(["workflow:execute"]);
    let settings =
        json!({"name": "ci", "description": "builds", "permissions": ["workflow:execute"]});

    let created = acme.create_service_account_with(new.clone()).await.unwrap();
    assert_eq!(
        (json!(created.permissions), mock.last().json()),
        (json!(["workflow:execute"]), settings.clone())
    );
    fails(acme.create_service_account("ci", None).await, ErrorKind::Conflict, "name taken");
    assert_eq!(mock.last().json(), json!({"name": "ci", "permissions": []}));
    assert!(acme.service_accounts().await.unwrap()[0].permissions.is_empty());
    assert_eq!(acme.update_service_account("sa_1", new).await.unwrap(), created);
    assert_eq!(mock.last().json(), settings);
    acme.disable_service_account("sa_1").await.unwrap();
    assert_eq!(acme.service_account("sa_1").await.unwrap().disabled_at, THEN.parse().ok());
    acme.enable_service_account("sa_1").await.unwrap();
    acme.delete_service_account("sa_1").await.unwrap();
    assert_asked(
        &mock,
        &[
            "POST /v1/service-accounts",
            "POST /v1/service-accounts",
            "GET /v1/service-accounts",
            "PATCH /v1/service-accounts/sa_1",
            "POST /v1/service-accounts/sa_1/disable",
            "GET /v1/service-accounts/sa_1",
            "POST /v1/service-accounts/sa_1/enable",
            "DELETE /v1/service-accounts/sa_1",
        ],
    );
}

#[tokio::test]
async fn b3os_members_and_invitations_are_listed() {
    let member = |id: &str, role| {
        json!({"id": format!("m_{id}"), "organizationId": "org_1", "userId": id, "userEmail": "ada@example.com",
            "role": role, "invitedBy": "u0", "createdAt": THEN, "updatedAt": LATER})
    };
    let invite = json!({"id": "i1", "organizationId": "org_1", "inviteeEmail": "bob@example.com", "invitedBy": "u1",
        "role": "developer", "status": "pending", "createdAt": THEN, "updatedAt": THEN, "expiresAt": LATER});
    let mock = Mock::script([
        page(member("u1", "owner"), true),
        page(member("u2", "developer"), false),
        page(invite.clone(), false),
        page(with(invite, "organizationName", "Acme"), false),
    ]);

    let members = acme(&mock).members().await.unwrap();
    let first =
        json!({"user_id": "u1", "email": "ada@example.com", "role": "admin", "joined_at": THEN});
    assert_eq!((json!(members[0]), members[1].role), (first, Some(Role::Member)));
    let invitations = acme(&mock).invitations().await.unwrap();
    assert_eq!(
        json!(invitations),
        json!([{"id": "i1", "email": "bob@example.com", "role": "member", "expires_at": LATER}])
    );
    assert_asked(
        &mock,
        &[
            "GET /v1/orgs/org_1/members",
            "GET /v1/orgs/org_1/members?offset=1",
            "GET /v1/orgs/org_1/invites",
        ],
    );

    let own = signed_in(Profile::b3os(), &mock).gateway().get("/v1/invites");
    assert_eq!(own.list::<Invitation>().await.unwrap(), invitations);
}

#[tokio::test]
async fn a_b3os_key_names_its_organization_and_runs_a_workflow() {
    let acme =
        json!({"id": "org_1", "name": "Acme", "slug": "acme", "tier": "free", "createdAt": THEN});
    let mock = Mock::script([page(acme.clone(), false), b3(acme), b3(json!({"runId": "run_1"}))]);
    let client = builder(Profile::b3os(), &mock).organization_key(B3OS_KEY.parse().unwrap());
    let client = client.build().unwrap();
    for _shape in 0..2 {
        assert_eq!(client.organizations().await.unwrap()[0].slug, "acme");
        assert_eq!(mock.last().line, "GET /v1/organizations");
    }
    let run = client.api().post("/v1/workflows").segment("wf_123").segment("run");
    let started = run.json(&json!({"payload": {}})).send().await.unwrap();
    assert_eq!(started.data::<Value>().await.unwrap(), json!({"runId": "run_1"}));
    assert_eq!(mock.last().line, "POST /v1/workflows/wf_123/run");
    assert!(mock.seen().iter().all(|seen| seen.bearer() == Some(B3OS_KEY)));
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
    let acme = acme(&mock);
    fails(acme.set_role("u1", Role::Admin).await, ErrorKind::Unsupported, "B3OS does not offer");
    fails(acme.remove_member("u1").await, ErrorKind::Unsupported, "members");
    fails(
        acme.invite("bob@example.com", Role::Member).await,
        ErrorKind::Unsupported,
        "invitations",
    );
    let limited = NewKey::named("x").scope(KeyScope::Read).rate_limit_per_minute(1);
    fails(acme.keys().create(limited).await, ErrorKind::Unsupported, "rate_limit_per_minute");
    fails(acme.keys().create(NewKey::named("x")).await, ErrorKind::InvalidRequest, "needs a scope");
    assert!(mock.seen().is_empty());
}

#[tokio::test]
async fn what_only_b3os_offers_is_refused_elsewhere_rather_than_ignored() {
    let mock = Mock::script([]);
    let acme = signed_in(Profile::keyward(""), &mock).organization("acme");
    let narrow = NewServiceAccount::named("ci").permissions(["run:read"]);
    fails(acme.create_service_account_with(narrow).await, ErrorKind::Unsupported, "permissions");
    let renamed = acme.update_service_account("sa_1", NewServiceAccount::named("x")).await;
    fails(renamed, ErrorKind::Unsupported, "changes a service account");
    fails(acme.disable_service_account("sa_1").await, ErrorKind::Unsupported, "changes");
    assert!(mock.seen().is_empty());
}
