//! Nothing that was made before a right ended brings it back, whoever ended it.

use axum::Router;
use keyward_tests::*;
use reqwest::Method;
use serde_json::json;

use crate::proxy::{Proxied, mirror};

const ACME: &str = "/api/v1/organizations/acme";

/// Ada and Bob as admins of acme. Gives their JWTs and Bob's id.
async fn two_admins(server: &Server) -> (String, String, String) {
    let ada = server.jwt(ADA).await;
    server.organization(&ada, "acme").await;
    let bob = server.add_member(&ada, ACME, BOB, "admin").await;
    let id = server.get_as(&bob, "/api/v1/me").await.field("id");
    (ada, bob, id)
}

#[tokio::test]
async fn every_way_of_demoting_or_removing_withdraws_the_invitations_by_and_for_that_member() {
    for way in ["command", "api", "page", "removal", "leaving"] {
        let server = Server::start().await;
        let (ada, bob, id) = two_admins(&server).await;
        let by_bob = server.invite(&bob, ACME, "cy@example.com", "admin").await;
        let for_bob = server.invite(&ada, ACME, BOB, "admin").await;
        let unrelated = server.invite(&ada, ACME, "di@example.com", "admin").await;
        let (member, browser) =
            (format!("{ACME}/members/{id}"), Browser::signed_in(&server, ADA).await);
        match way {
            "command" => {
                drop(server.operate(&["user", "join", BOB, "--org", "acme"], "").await.ok())
            }
            "api" => {
                let demote = server.request(Method::PATCH, &member).bearer_auth(&ada);
                demote.json(&json!({"role": "member"})).reply().await.expect(204);
            }
            "page" => {
                let page = browser.open("/account/organizations/acme").await;
                browser.submit(&page, &format!("Make member {BOB}"), &[]).await.expect(303);
            }
            "removal" => drop(server.delete_as(&ada, &member).await.expect(204)),
            _ => drop(server.delete_as(&bob, &member).await.expect(204)),
        }
        server.accept(&bob, &for_bob).await.expect(404);
        server.operate(&["user", "join", BOB, "--org", "acme", "--role", "admin"], "").await.ok();
        assert_eq!(browser.open(&by_bob).await.status, 404, "{way}");
        browser.open(&unrelated).await.expect(200);
    }
}

#[tokio::test]
async fn a_member_cannot_keep_a_way_back_under_an_email_that_they_give_up() {
    let server = Server::start().await;
    let (ada, ..) = two_admins(&server).await;
    let spare = server.invite(&ada, ACME, BOB, "admin").await;
    server.operate(&["user", "set-email", BOB, "rob@example.com"], "").await.ok();
    Browser::new(&server).open(&spare).await.expect(404);
}

#[tokio::test]
async fn a_code_does_not_outlast_a_disabling_or_a_removal_that_is_undone() {
    let agent = "agents = [{ id = 'team', access = { organization = 'acme' }, mcp = 'builtin' }]";
    let server = Server::with(agent).await;
    let (ada, _, id) = two_admins(&server).await;
    let (flow, browser) = (server.flow("/team/mcp").await, Browser::signed_in(&server, BOB).await);

    let code = flow.code(&browser).await;
    server.delete_as(&ada, &format!("{ACME}/members/{id}")).await.expect(204);
    server.add_member(&ada, ACME, BOB, "member").await;
    flow.exchange(&code, &[]).reply().await.expect(400);

    let code = flow.code(&browser).await;
    for command in ["disable", "enable"] {
        server.operate(&["user", command, BOB], "").await.ok();
    }
    flow.exchange(&code, &[]).reply().await.expect(400);
}

#[tokio::test]
async fn a_removal_ends_what_was_granted_before_the_agent_became_the_organizations() {
    let agent = |access: &str| {
        format!(
            "agents = [{{ id = 'team', owner = '{BOB}', access = {access}, mcp = 'builtin', a2a = 'builtin' }}]"
        )
    };
    let server = Server::with(&agent("'everyone'")).await;
    let (ada, bob, id) = two_admins(&server).await;
    let (app, key) = (server.grant(BOB, "/team/mcp").await, server.agent_key(&bob, "team").await);
    let server = server.restart_with(&agent("{ organization = 'acme' }")).await;
    server.whoami(&app.access_token, "/team/mcp").await.expect(200);

    server.delete_as(&ada, &format!("{ACME}/members/{id}")).await.expect(204);
    server.add_member(&ada, ACME, BOB, "member").await;
    server.whoami(&app.access_token, "/team/mcp").await.expect(401);
    server.a2a("team", "hi").bearer_auth(key).reply().await.expect(401);
}

#[tokio::test]
async fn no_account_or_role_can_be_made_without_authentication() {
    let server = Server::start().await;
    let open = server.without_authentication("").await;
    open.organization("", "acme").await;
    let link = open.invite("", ACME, "cy@example.com", "admin").await;
    let token = link.split_once("token=").unwrap().1;
    let form = [("csrf", "any"), ("token", token), ("password", PASSWORD)];
    let join = open.post("/account/join").header("sec-fetch-site", "same-origin").form(&form);
    join.reply().await.expect(403).says("under --no-auth");
    server.login("cy@example.com", PASSWORD).await.expect(422);

    server.operate(&["user", "join", BOB, "--org", "acme"], "").await.ok();
    let bob = server.get_as(&server.jwt(BOB).await, "/api/v1/me").await.field("id");
    let promote = open.request(Method::PATCH, &format!("{ACME}/members/{bob}"));
    promote.json(&json!({"role": "admin"})).reply().await.refused(403, "forbidden", "--no-auth");
    for command in [&["user", "make-owner", "oss"][..], &["user", "join", "oss", "--org", "new"]] {
        server.operate(command, "").await.fails("not an account");
    }
}

#[tokio::test]
async fn no_assertion_is_signed_by_a_withdrawn_key() {
    let proxied = Proxied::to(Router::new().fallback(mirror)).await;
    let key = proxied.server.user_key(&proxied.jwt).await;
    let signer = async || {
        let seen = proxied.server.get_as(&key, "/things").await.json();
        let assertion = seen["headers"]["x-keyward-assertion"].as_str().unwrap();
        jsonwebtoken::decode_header(assertion).unwrap().kid.unwrap()
    };
    let published = async || proxied.server.get("/.well-known/jwks.json").reply().await.text;
    let withdrawn = signer().await;
    proxied.server.operate(&["signing-keys", "rotate", "--now"], "").await.ok();
    eventually("the key is withdrawn", async || !published().await.contains(&withdrawn)).await;
    assert!(published().await.contains(&signer().await));
}
