//! Organizations: roles, keys, service accounts, and the end of access.

use keyward_tests::*;
use reqwest::Method;
use serde_json::{Value, json};

use crate::slow_callers::hold;

const ME: &str = "/api/v1/me";

struct Team {
    server: Server,
    ada: String,
    bob: String,
    acme: String,
}

/// Ada is the admin of `acme`, and Bob is in it as `role`. The upstream answers with its headers.
async fn team(role: &str) -> Team {
    let headers = async |headers: axum::http::HeaderMap| {
        axum::Json(
            headers
                .iter()
                .map(|(name, value)| (name.to_string(), json!(value.to_str().unwrap())))
                .collect::<Value>(),
        )
    };
    let upstream = spawn_app(axum::Router::new().fallback(headers)).await;
    let server = Server::with(&format!(
        r#"
        api = {{ upstream = "{upstream}", read_routes = ["post /reports/*/query"] }}
        agents = [{{ id = "shared", owner = "{BOB}", access = {{ organization = "acme" }}, mcp = "builtin", a2a = "builtin" }}]
        "#
    ))
    .await;
    let ada = server.jwt(ADA).await;
    let acme = server.organization(&ada, "acme").await;
    let bob = server.add_member(&ada, &acme, BOB, role).await;
    Team { server, ada, bob, acme }
}

impl Team {
    async fn member_path(&self, jwt: &str) -> String {
        format!("{}/members/{}", self.acme, self.server.get_as(jwt, ME).await.field("id"))
    }

    async fn service_account(&self, jwt: &str, name: &str) -> String {
        self.server
            .post_as(jwt, &format!("{}/service-accounts", self.acme), json!({"name": name}))
            .await
            .expect(201)
            .field("id")
    }

    async fn key(&self, jwt: &str, body: Value) -> (String, String) {
        self.server.mint(jwt, &format!("{}/keys", self.acme), body).await
    }

    async fn set_role(&self, jwt: &str, path: &str, role: &str) -> Reply {
        self.server
            .request(Method::PATCH, path)
            .bearer_auth(jwt)
            .json(&json!({"role": role}))
            .reply()
            .await
    }
}

#[tokio::test]
async fn every_route_is_closed_to_other_organizations_and_changes_to_plain_members() {
    let team = team("member").await;
    let Team { server, ada, bob, acme } = &team;
    server.keyward.add_user("eve@example.com", PASSWORD).await.unwrap();
    let rival = server.organization(ada, "rival").await;
    let eve = server.add_member(ada, &rival, "eve@example.com", "admin").await;
    let account = team.service_account(ada, "robot").await;
    let (key, key_path) =
        team.key(ada, json!({"scope": "read", "service_account_id": account})).await;
    let invitation = server
        .post_as(ada, &format!("{acme}/invitations"), json!({"email": "new@example.com"}))
        .await
        .field("id");
    server
        .post_as(
            &eve,
            &format!("{rival}/keys"),
            json!({"name": "x", "scope": "read", "service_account_id": account}),
        )
        .await
        .expect(404);

    let member = team.member_path(bob).await;
    let routes = [
        (Method::GET, format!("{acme}/members"), 200),
        (Method::PATCH, member.clone(), 403),
        (Method::GET, format!("{acme}/invitations"), 403),
        (Method::POST, format!("{acme}/invitations"), 403),
        (Method::DELETE, format!("{acme}/invitations/{invitation}"), 403),
        (Method::GET, format!("{acme}/service-accounts"), 200),
        (Method::POST, format!("{acme}/service-accounts"), 403),
        (Method::DELETE, format!("{acme}/service-accounts/{account}"), 403),
        (Method::GET, format!("{acme}/keys"), 403),
        (Method::POST, format!("{acme}/keys"), 403),
        (Method::DELETE, key_path, 403),
        (Method::DELETE, member, 204),
    ];
    server.delete_as(bob, &team.member_path(ada).await).await.expect(403);
    let body = json!({"name": "x", "email": "x@example.com", "role": "admin", "scope": "read"});
    for (method, path, for_a_member) in routes {
        let send = async |credential: &str, path: &str| {
            server.request(method.clone(), path).bearer_auth(credential).json(&body).reply().await
        };
        assert_eq!(
            send(&eve, &path).await.expect(404).text,
            send(&eve, &path.replace("acme", "none")).await.text
        );
        if matches!(method, Method::DELETE | Method::PATCH) {
            send(&eve, &path.replace("acme", "rival")).await.expect(404);
        }
        send(&key, &path).await.expect(401);
        send(bob, &path).await.expect(for_a_member);
    }
    server.get_as(&key, ME).await.expect(200);
    server.get_as(&eve, "/api/v1/agents/shared/tasks").await.refused(
        404,
        "agent_not_found",
        "no such agent",
    );
    Browser::signed_in(server, "eve@example.com")
        .await
        .open("/account/organizations/acme")
        .await
        .expect(404);
}

#[tokio::test]
async fn x_org_id_selects_among_ones_own_and_reaches_the_upstream_as_fact() {
    let team = team("member").await;
    let Team { server, ada, bob, .. } = &team;
    server.organization(ada, "rival").await;
    let call = async |credential: &str, org: &str| {
        server.get("/things").bearer_auth(credential).header("x-org-id", org).reply().await
    };
    let seen = call(bob, "ACME").await.json();
    assert_eq!(seen["x-keyward-organization"], "acme");
    assert_eq!(claims(seen["x-keyward-assertion"].as_str().unwrap())["role"], "member");
    call(bob, seen["x-keyward-organization-id"].as_str().unwrap()).await.expect(200);
    assert_eq!(call(bob, "rival").await.expect(404).text, call(bob, "none").await.text);
    assert!(server.get_as(bob, "/things").await.json().get("x-keyward-organization").is_none());
    assert_eq!(
        server.get_as(bob, "/api/v1/agents/shared/tasks").await.field("x-keyward-organization"),
        "acme"
    );
    server
        .get("/things")
        .bearer_auth(ada)
        .header("x-org-id", "acme")
        .header("x-org-id", "rival")
        .reply()
        .await
        .expect(400);

    let account = team.service_account(ada, "robot").await;
    let key = team.key(ada, json!({"scope": "read-write", "service_account_id": account})).await.0;
    assert!(key.starts_with("b3sk_") && key.len() == 69);
    let seen = server.get_as(&key, "/things").await;
    assert_eq!(
        ["subject", "organization", "scope"].map(|name| seen.field(&format!("x-keyward-{name}"))),
        [&account, "acme", "read-write"]
    );
    assert!(seen.json().get("x-keyward-email").is_none());
    assert_eq!(call(&key, "acme").await.field("x-org-id"), seen.field("x-keyward-organization-id"));
    let unbound = server.get_as(&team.key(ada, json!({"scope": "read"})).await.0, "/things").await;
    assert_eq!(unbound.field("x-keyward-subject"), seen.field("x-keyward-organization-id"));
    let overruled =
        server.get("/api/v1/agents/shared/tasks").bearer_auth(ada).header("x-org-id", "rival");
    assert_eq!(overruled.reply().await.field("x-org-id"), seen.field("x-keyward-organization-id"));
    call(&key, "rival").await.refused(403, "forbidden", "not the organization of this key");
}

#[tokio::test]
async fn a_read_key_only_reads() {
    let team = team("member").await;
    let key = team.key(&team.ada, json!({"scope": "read"})).await.0;
    let call = |method, path| team.server.request(method, path).bearer_auth(&key);
    for (method, path) in
        [(Method::GET, "/things"), (Method::HEAD, "/things"), (Method::POST, "/reports/7/query")]
    {
        call(method, path).reply().await.expect(200);
    }
    for (method, path) in [
        (Method::POST, "/things"),
        (Method::DELETE, "/things"),
        (Method::PUT, "/reports/7/query"),
        (Method::POST, "/reports/7/query/run"),
        (Method::POST, "/reports//query"),
        (Method::GET, "/things?_method=DELETE"),
    ] {
        call(method, path).reply().await.refused(403, "forbidden", "not a read");
    }
    call(Method::GET, "/things")
        .header("x-http-method-override", "DELETE")
        .reply()
        .await
        .expect(403);
    call(Method::POST, "/reports/..%2fthings/query").reply().await.expect(400);
    team.server
        .post_as(&team.ada, &format!("{}/keys", team.acme), json!({"name": "x", "scope": "admin"}))
        .await
        .refused(400, "invalid_param", "scope must");
}

#[tokio::test]
async fn removing_a_member_ends_all_that_they_had_there_for_good_and_keeps_its_history() {
    let team = team("admin").await;
    let Team { server, ada, bob, acme } = &team;
    let account = team.service_account(bob, "robot").await;
    let (own, robots) = (
        team.key(bob, json!({"scope": "read"})).await.0,
        team.key(bob, json!({"scope": "read", "service_account_id": account})).await.0,
    );
    let (grant, agent_key) =
        (server.grant(BOB, "/shared/mcp").await, server.agent_key(bob, "shared").await);
    let way_back = server
        .post_as(bob, &format!("{acme}/invitations"), json!({"email": BOB, "role": "admin"}))
        .await
        .field("url");
    let statuses = async || {
        let agent = server.a2a("shared", "hi").bearer_auth(&agent_key).reply().await;
        [
            server.get_as(&own, ME).await,
            server.whoami(&grant.access_token, "/shared/mcp").await,
            agent,
            server.get_as(&robots, ME).await,
        ]
        .map(|reply| reply.status)
    };
    assert_eq!(statuses().await, [200; 4]);
    server.whoami(&grant.access_token, "/shared/mcp").await.says("acme");

    server.delete_as(ada, &team.member_path(bob).await).await.expect(204);
    assert_eq!(statuses().await, [401, 401, 401, 200]);
    server.get(ME).bearer_auth(bob).header("x-org-id", "acme").reply().await.expect(404);
    server
        .post_as(
            bob,
            "/api/v1/invitations/accept",
            json!({"token": way_back.split_once('=').unwrap().1}),
        )
        .await
        .expect(404);
    server.add_member(ada, acme, BOB, "member").await;
    assert_eq!(statuses().await, [401, 401, 401, 200]);
    grant.refresh().await.expect(400);

    server.delete_as(ada, &format!("{acme}/service-accounts/{account}")).await.expect(204);
    assert_eq!(statuses().await, [401; 4]);
    let keys = server.get_as(ada, &format!("{acme}/keys")).await.json()["keys"]
        .as_array()
        .unwrap()
        .clone();
    assert!(keys.len() == 2 && keys.iter().all(|key| key["revoked_at"].is_string()));
    team.service_account(ada, "robot").await;
    server
        .post_as(ada, &format!("{acme}/service-accounts"), json!({"name": "robot"}))
        .await
        .refused(409, "conflict", "this name");
}

#[tokio::test]
async fn the_last_admin_stays_even_when_two_leave_at_once() {
    let team = team("admin").await;
    let Team { server, ada, bob, .. } = &team;
    let (adas, bobs) = (team.member_path(ada).await, team.member_path(bob).await);
    let (a, b) =
        tokio::join!(team.set_role(ada, &adas, "member"), team.set_role(bob, &bobs, "member"));
    assert_eq!(a.status + b.status, 204 + 409);
    let (last, path) = if a.status == 409 { (ada, &adas) } else { (bob, &bobs) };
    server.delete_as(last, path).await.refused(409, "conflict", "last admin");
}

#[tokio::test]
async fn an_invitation_works_once_for_its_own_email_for_a_week() {
    let Team { server, ada, bob, acme } = team("member").await;
    let invite = async |email: &str| {
        server
            .post_as(&ada, &format!("{acme}/invitations"), json!({"email": email}))
            .await
            .field("url")
    };
    let (link, stale) = (invite(" New@Example.com").await, invite("late@example.com").await);
    server
        .post_as(
            &bob,
            "/api/v1/invitations/accept",
            json!({"token": link.split_once('=').unwrap().1}),
        )
        .await
        .refused(403, "forbidden", "another email");
    let browser = Browser::new(&server);
    let page = browser.open(&link).await.says("new@example.com");
    browser.submit(&page, "join", &[("password", "short")]).await.expect(400).says("at least 8");
    browser
        .follow(browser.submit(&page, "join", &[("password", PASSWORD)]).await)
        .await
        .says("Members");
    browser.open(&link).await.expect(404);
    assert_eq!(
        server
            .get_as(&server.jwt("new@example.com").await, "/things")
            .await
            .field("x-keyward-email"),
        "new@example.com"
    );

    let taken = Browser::new(&server);
    taken
        .submit(
            &taken.open(&invite(BOB).await).await,
            "join",
            &[("password", "an attacker's choice")],
        )
        .await
        .expect(409);
    server.clock.advance(7 * 86_400);
    browser.open(&stale).await.expect(404).says("older than a week");
}

#[tokio::test]
async fn an_admin_cannot_become_someone_by_inviting_their_email() {
    let server =
        Server::with("agents = [{ id = 'boss', owner = 'boss@example.com', mcp = 'builtin' }]")
            .await;
    let ada = server.jwt(ADA).await;
    let acme = server.organization(&ada, "acme").await;
    let bob = server.add_member(&ada, &acme, BOB, "admin").await;
    let link = server
        .post_as(&bob, &format!("{acme}/invitations"), json!({"email": "boss@example.com"}))
        .await
        .field("url");
    let browser = Browser::new(&server);
    browser.submit(&browser.open(&link).await, "join", &[("password", PASSWORD)]).await.expect(303);
    let jwt = server.jwt("boss@example.com").await;
    server.get_as(&jwt, "/api/v1/agents/boss/keys").await.expect(404);
    server.operate(&["user", "set-email", "boss@example.com", "boss@example.com"], "").await.ok();
    server.get_as(&jwt, "/api/v1/agents/boss/keys").await.expect(200);
}

#[tokio::test]
async fn nobody_but_the_owner_can_take_a_slug_that_opens_an_agent() {
    let agent =
        "agents = [{ id = 'shared', access = { organization = 'acme' }, mcp = 'builtin' }]\n";
    let server = Server::with(agent).await;
    let bob = server.jwt(BOB).await;
    server.post_as(&bob, "/api/v1/organizations", json!({"name": "Mine"})).await.refused(
        403,
        "forbidden",
        "owner",
    );
    let server =
        server.restart_with(&format!("{agent}accounts.anyone_creates_organizations = true")).await;
    let create = |name: &str| server.post_as(&bob, "/api/v1/organizations", json!({"name": name}));
    create("ACME").await.refused(409, "conflict", "taken");
    assert_eq!(create("My Team, Inc.").await.field("slug"), "my-team-inc");
    create("my team inc").await.expect(409);
    create("日本").await.refused(400, "invalid_param", "give a slug");

    assert!(
        server.operate(&["user", "join", ADA, "--org", "acme"], "").await.ok().contains("as admin")
    );
    server.operate(&["user", "join", BOB, "--org", "Acme"], "").await.ok();
    server.grant(BOB, "/shared/mcp").await;
}

#[tokio::test]
async fn a_request_that_is_held_open_does_not_outlast_its_right_to_be_made() {
    let team = team("admin").await;
    let Team { server, ada, bob, acme } = &team;
    let (bobs, token) =
        (team.member_path(bob).await, server.grant(BOB, "/shared/mcp").await.access_token);
    let body = || json!({"role": "admin", "email": "x@example.com", "name": "x", "scope": "read"});
    assert_eq!(hold(server, "POST /api/v1/api-keys", bob, body()).await.await, "201");

    let mut as_admin = vec![hold(server, &format!("PATCH {bobs}"), bob, body()).await];
    for collection in ["invitations", "service-accounts", "keys"] {
        as_admin.push(hold(server, &format!("POST {acme}/{collection}"), bob, body()).await);
    }
    team.set_role(ada, &bobs, "member").await.expect(204);
    for held in as_admin {
        assert!(held.await.starts_with('4'));
    }
    server.get_as(bob, &format!("{acme}/keys")).await.expect(403);

    let as_user = [
        hold(server, "POST /api/v1/api-keys", bob, body()).await,
        hold(server, "POST /shared/mcp", &token, body()).await,
    ];
    server.operate(&["user", "disable", BOB], "").await.ok();
    for held in as_user {
        assert_eq!(held.await, "401");
    }
}
