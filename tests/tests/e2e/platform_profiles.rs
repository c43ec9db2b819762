//! `--profile gridos` and `--profile b3os`, with the requests that those platforms document.

use keyward_tests::*;
use reqwest::Method;
use serde_json::{Value, json};

async fn start(profile: &str) -> Server {
    let upstream = spawn_app(
        axum::Router::new().fallback(async |uri: axum::http::Uri| format!("upstream {uri}")),
    )
    .await;
    Server::with(&format!("profile = '{profile}'\napi.upstream = '{upstream}'")).await
}

#[tokio::test]
async fn gridos_keys_work_like_a_jwt_everywhere_but_at_minting() {
    let server = start("GridOS").await;
    let (jwt, keys) = (server.jwt(ADA).await, "/settings/api-keys");
    let minted = server.post_as(&jwt, keys, json!({"name": "ci"})).await.expect(200);
    let (key, id) = (minted.field("key"), minted.field("id"));
    assert_eq!(key.strip_prefix("gridos_live_sk_").unwrap().len(), 32);
    assert_eq!(
        minted.json(),
        json!({"id": id, "name": "ci", "key": key, "prefix": key[..16], "created_at": minted.field("created_at")})
    );
    for credential in [&jwt, &key] {
        assert_eq!(server.post_as(credential, "/eval", json!({})).await.text, "upstream /eval");
    }
    assert!(
        server
            .post_as(&key, keys, json!({"name": "x"}))
            .await
            .expect(401)
            .field("detail")
            .contains("belongs on the API")
    );
    assert_eq!(
        server.delete_as(&server.jwt(BOB).await, &format!("{keys}/{id}")).await.expect(404).json(),
        json!({"detail": "no such key"})
    );
    server.get_as(&key, keys).await.expect(200).says(&id);
    server.delete_as(&jwt, &format!("{keys}/{id}")).await.expect(200);
    server.get_as(&key, "/schema").await.expect(401);
    let row = &server.get_as(&jwt, keys).await.json()["keys"][0];
    assert!(
        row["prefix"] == key[..16]
            && row["last_used_at"].is_string()
            && row["revoked_at"].is_string()
    );
    server.get("/.well-known/openid-configuration").reply().await.expect(404);
}

#[tokio::test]
async fn b3os_service_accounts_hold_scoped_keys() {
    let server = start("b3os").await;
    let jwt = server.jwt(ADA).await;
    let org =
        server.post_as(&jwt, "/api/v1/organizations", json!({"name": "Acme"})).await.field("id");
    let post = |path, body| {
        server.post(path).bearer_auth(&jwt).header("x-org-id", &org).json(&body).reply()
    };
    let account = post("/v1/service-accounts", json!({"name": "ci", "description": "Builds"}))
        .await
        .expect(200)
        .json();
    assert_eq!((&account["code"], &account["data"]["name"]), (&json!(0), &json!("ci")));
    assert_eq!(
        post("/v1/service-accounts", json!({"name": "ci"})).await.expect(409).json()["code"],
        409
    );
    post("/v1/service-accounts", json!({"name": "deploy"})).await.expect(200);
    server.get_as(&jwt, "/v1/service-accounts").await.expect(400).says("X-Org-ID");
    server
        .get("/v1/service-accounts")
        .bearer_auth(server.jwt(BOB).await)
        .header("x-org-id", &org)
        .reply()
        .await
        .expect(404);
    for (offset, name, has_more) in [(0, "ci", true), (1, "deploy", false)] {
        let page = server
            .get(&format!("/v1/service-accounts?limit=1&offset={offset}"))
            .bearer_auth(&jwt)
            .header("x-org-id", &org);
        let page = &page.reply().await.json()["data"];
        assert_eq!(
            [&page["items"][0]["name"], &page["limit"], &page["offset"], &page["hasMore"]],
            [&json!(name), &json!(1), &json!(offset), &json!(has_more)]
        );
    }
    for (scope, status) in [("read", 403), ("read-write", 200)] {
        let minted = post(
            "/v1/api-keys",
            json!({
                "name": "k",
                "description": "",
                "scope": scope,
                "serviceAccountId": account["data"]["id"],
            }),
        )
        .await
        .json();
        let key = minted["data"]["key"].as_str().unwrap();
        assert_eq!(
            server.get_as(key, "/v1/organizations").await.json()["data"]["items"],
            json!([{"id": org, "name": "Acme", "slug": "acme"}])
        );
        server.post_as(key, "/v1/workflows/wf_123/run", json!({"input": {}})).await.expect(status);
        server
            .post_as(key, "/v1/api-keys", json!({"name": "k", "scope": "read"}))
            .await
            .expect(401);
    }
}

#[tokio::test]
async fn b3os_keys_expire_and_are_listed_and_revoked_only_by_their_organizations_admins() {
    let server = start("b3os").await;
    let (ada, bob) = (server.jwt(ADA).await, server.jwt(BOB).await);
    let acme = server.organization(&ada, "acme").await;
    server.organization(&ada, "other").await;
    let ask = |jwt: &str, org: &str, method: Method, path: &str| {
        server.request(method, path).bearer_auth(jwt).header("x-org-id", org)
    };
    let as_ada = |method, path: &str| ask(&ada, "acme", method, path);
    let post = async |path, body: Value| as_ada(Method::POST, path).json(&body).reply().await;

    let account = post("/v1/service-accounts", json!({"name": "ci", "permissions": []})).await;
    let account = account.json()["data"]["id"].as_str().unwrap().to_owned();
    let end = jiff::Timestamp::from_second(server.clock.seconds() + 60).unwrap();
    let mut minted = Vec::new();
    for expiry in [json!(end), Value::Null, Value::Null] {
        let body =
            json!({"name": "k", "scope": "read", "serviceAccountId": account, "expiresAt": expiry});
        minted.push(post("/v1/api-keys", body).await.expect(200).json()["data"].take());
    }
    let works = async |which: usize| {
        server.get_as(minted[which]["key"].as_str().unwrap(), "/v1/organizations").await.status
            == 200
    };
    let vague = json!({"name": "k", "scope": "read", "expiresAt": "tomorrow"});
    post("/v1/api-keys", vague).await.expect(400).says("expiresAt must be RFC 3339");

    let one_key = format!("/v1/api-keys/{}", minted[1]["id"].as_str().unwrap());
    let one_account = format!("/v1/service-accounts/{account}");
    for path in [&one_key, &one_account] {
        for method in [Method::GET, Method::DELETE] {
            ask(&bob, "acme", method.clone(), path).reply().await.expect(404);
            ask(&ada, "other", method.clone(), path).reply().await.expect(404);
            ask(minted[1]["key"].as_str().unwrap(), "acme", method, path).reply().await.expect(401);
        }
    }
    server.add_member(&ada, &acme, BOB, "member").await;
    for (method, path) in
        [(Method::GET, "/v1/api-keys"), (Method::DELETE, &one_key), (Method::DELETE, &one_account)]
    {
        ask(&bob, "acme", method, path).reply().await.expect(403);
    }
    assert!(works(0).await && works(1).await && works(2).await);

    server.clock.advance(61);
    assert!(!works(0).await);
    let done = as_ada(Method::DELETE, &one_key).reply().await.expect(200).json();
    assert_eq!(done, json!({"code": 0, "message": "success"}));
    assert!(!works(1).await && works(2).await);
    assert!(as_ada(Method::GET, &one_key).reply().await.json()["data"]["revokedAt"].is_string());

    let listed = as_ada(Method::GET, "/v1/api-keys?limit=2").reply().await;
    let page = &listed.json()["data"];
    assert_eq!((page["items"].as_array().unwrap().len(), &page["hasMore"]), (2, &json!(true)));
    assert_eq!(page["items"][0]["serviceAccountId"], account);
    assert!(minted.iter().all(|key| !listed.text.contains(key["key"].as_str().unwrap())));

    as_ada(Method::DELETE, &one_account).reply().await.expect(200);
    assert!(!works(2).await);
    as_ada(Method::GET, &one_account).reply().await.expect(404);
}
