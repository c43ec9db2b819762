//! Every credential against every surface, for two users and two agents.

use keyward_tests::*;
use serde_json::json;

const AGENTS: &str = r#"
    [[agents]]
    id = "adas"
    owner = "ada@example.com"
    mcp = "builtin"
    a2a = "builtin"

    [[agents]]
    id = "bobs"
    owner = "bob@example.com"
    mcp = "builtin"
    a2a = "builtin"
"#;

/// The gateway, the API, A2A and MCP.
async fn check_table(sites: [&Site; 4]) {
    let [gateway, api, a2a, mcp] = sites;
    let organization = gateway.organization(&gateway.jwt(ADA).await, "acme").await;
    gateway.add_member(&gateway.jwt(ADA).await, &organization, BOB, "admin").await;
    for (email, own, other) in [(ADA, "adas", "bobs"), (BOB, "bobs", "adas")] {
        let login = gateway.login(email, PASSWORD).await;
        let jwt = login.field("access_token");
        let flow = gateway.flow("").await.set("resource", &format!("{}/{own}/mcp", mcp.url));
        let grant = flow.complete(&Browser::signed_in(gateway, email).await).await;
        let organization_key = gateway
            .mint(&jwt, &format!("{organization}/keys"), json!({"scope": "read-write"}))
            .await
            .0;
        let table = [
            (jwt.clone(), [200, 200, 401, 401], "belongs on the gateway surface"),
            (gateway.user_key(&jwt).await, [401, 200, 401, 401], "belongs on the API surface"),
            (organization_key, [401, 200, 401, 401], "belongs on the API surface"),
            (
                gateway.agent_key(&jwt, own).await,
                [401, 401, 200, 401],
                "belongs on the A2A surface",
            ),
            (grant.access_token, [401, 401, 401, 200], "belongs on the MCP surface"),
            (grant.refresh_token, [401; 4], "refresh token"),
            (login.field("refresh_token"), [401; 4], "refresh token"),
        ];
        for (credential, expected, reason) in table {
            let replies = [
                gateway.get_as(&credential, "/api/v1/auth/me").await,
                api.get_as(&credential, "/api/v1/me").await,
                a2a.a2a(own, "hi").bearer_auth(&credential).reply().await,
                mcp.whoami(&credential, &format!("/{own}/mcp")).await,
            ];
            for (reply, status) in replies.into_iter().zip(expected) {
                let reply = reply.expect(status);
                if status == 401 {
                    assert!(reply.says(reason).header("www-authenticate").starts_with("Bearer"));
                }
            }
            a2a.a2a(other, "hi").bearer_auth(&credential).reply().await.expect(401);
            mcp.whoami(&credential, &format!("/{other}/mcp")).await.expect(401);
        }
    }
}

#[tokio::test]
async fn each_credential_works_on_its_own_surface_and_agent_alone() {
    let server = Server::with(AGENTS).await;
    check_table([&server; 4].map(|server| &server.site)).await;
}

#[tokio::test]
async fn the_table_holds_on_four_separate_hosts() {
    let [api, a2a, mcp] = [2, 3, 4].map(|_| format!("127.0.0.1:{}", free_port()));
    let surfaces = format!(
        "[surfaces]\napi.listen = '{api}'\na2a.listen = '{a2a}'\nmcp.listen = '{mcp}'\n{AGENTS}"
    );
    let gateway = Server::with(&surfaces).await;
    let [api, a2a, mcp] = [api, a2a, mcp].map(|address| Site::new(format!("http://{address}")));
    check_table([&gateway, &api, &a2a, &mcp]).await;

    let jwt = gateway.jwt(ADA).await;
    api.get_as(&gateway.user_key(&jwt).await, "/api/v1/api-keys").await.expect(200);
    gateway.get_as(&gateway.user_key(&jwt).await, "/api/v1/api-keys").await.expect(401);
    api.post_as(&jwt, "/api/v1/api-keys", json!({"name": "x"})).await.expect(405);
    api.post_as(&jwt, "/api/v1/agents/adas/keys", json!({"name": "x"})).await.expect(404);
    gateway.whoami(&jwt, "/adas/mcp").await.expect(404);
    for site in [&api, &a2a, &mcp] {
        assert_eq!(site.get("/account").reply().await.expect(404).header("set-cookie"), "");
    }
    let guessed = mcp.get("/authorize?client_id=x").reply().await.expect(303);
    assert_eq!(guessed.header("location"), format!("{}/oauth/authorize?client_id=x", gateway.url));
    assert_eq!(
        mcp.get("/.well-known/oauth-authorization-server").reply().await.field("issuer"),
        gateway.url
    );
}

#[tokio::test]
async fn surfaces_on_one_listener_are_told_apart_by_host() {
    let server = Server::with("surfaces.api.url = 'https://api.example.com'").await;
    let key = server.user_key(&server.jwt(ADA).await).await;
    server
        .get("/api/v1/me")
        .header("host", "API.example.com:443")
        .bearer_auth(&key)
        .reply()
        .await
        .expect(200);
    server.get_as(&key, "/api/v1/me").await.expect(404);
    server.get("/account").header("host", "api.example.com").reply().await.expect(404);
}

#[tokio::test]
async fn keys_enter_mcp_only_where_the_agent_opts_in_and_no_token_leaves() {
    let server = Server::with(&AGENTS.replacen(
        "mcp = ",
        "access = 'everyone'\nmcp_accepts_keys = true\nmcp = ",
        1,
    ))
    .await;
    let (ada, bob) = (server.jwt(ADA).await, server.jwt(BOB).await);
    let keys = format!("{}/keys", server.organization(&ada, "acme").await);
    let writer = server.mint(&ada, &keys, json!({"scope": "read-write"})).await.0;
    for key in [server.user_key(&bob).await, server.agent_key(&ada, "adas").await, writer] {
        server.whoami(&key, "/adas/mcp").await.expect(200);
        server.whoami(&key, "/bobs/mcp").await.expect(401);
    }
    for refused in [
        server.mint(&ada, &keys, json!({"scope": "read"})).await.0,
        server.agent_key(&bob, "bobs").await,
        ada,
    ] {
        server.whoami(&refused, "/adas/mcp").await.expect(401);
    }
    server
        .get_as(&server.grant(ADA, "/adas/mcp").await.access_token, "/api/v1/me")
        .await
        .expect(401);
}

#[tokio::test]
async fn a_request_carries_exactly_one_credential_in_a_header() {
    let server = Server::start().await;
    let jwt = server.jwt(ADA).await;
    let (key, second) =
        (server.agent_key(&jwt, "default").await, server.agent_key(&jwt, "default").await);
    let call = || server.a2a("default", "hello");
    call().header("x-agent-api-key", &key).reply().await.expect(200).says("hello");
    call().header("x-agent-api-key", &key).bearer_auth(&key).reply().await.expect(200);
    call().header("authorization", format!("bEARER   {key} ")).reply().await.expect(200);
    call().header("x-agent-api-key", &second).bearer_auth(&key).reply().await.refused(
        401,
        "unauthorized",
        "two different",
    );
    call().bearer_auth(&key).bearer_auth(&second).reply().await.refused(
        401,
        "unauthorized",
        "two different",
    );
    call().query(&[("access_token", &key)]).reply().await.refused(
        401,
        "missing_token",
        "no credential",
    );
    call().header("authorization", &key).reply().await.refused(
        401,
        "missing_token",
        "must be `Bearer",
    );
    call().header("authorization", &b"Bearer \xff"[..]).reply().await.refused(
        401,
        "invalid_token",
        "not ASCII",
    );
    call().bearer_auth("a".repeat(9000)).reply().await.refused(401, "invalid_token", "longer than");
    server.get("/api/v1/me").header("x-agent-api-key", &jwt).reply().await.refused(
        401,
        "unauthorized",
        "only an agent key",
    );
}

#[tokio::test]
async fn a_browser_cookie_opens_nothing_but_pages() {
    let server = Server::start().await;
    let browser = Browser::signed_in(&server, ADA).await;
    browser.open("/api/v1/auth/me").await.expect(401);
    browser.site.tool("/mcp", "whoami", json!({})).reply().await.expect(401);
    server.get_as(&server.jwt(ADA).await, "/account/keys").await.says("<h1>Sign in");
}
