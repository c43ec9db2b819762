//! The account pages without JavaScript, and the audit trail behind them.

use keyward_tests::*;
use serde_json::{Value, json};

const ME: &str = "/api/v1/me";

#[tokio::test]
async fn every_page_asks_a_stranger_to_sign_in_and_takes_no_form_from_them() {
    let server = Server::start().await;
    server.organization(&server.jwt(ADA).await, "acme").await;
    let (ada, stranger) = (Browser::signed_in(&server, ADA).await, Browser::new(&server));
    for page in
        ["", "/keys", "/apps", "/security", "/organizations", "/organizations/acme", "/activity"]
    {
        let path = format!("/account{page}");
        ada.open(&path).await.expect(200).says("Sign out");
        let (_, mut fields) = Browser::form(
            &stranger.open(&path).await,
            "Sign in",
            &[("action", "mint"), ("name", "x")],
        );
        assert!(fields.contains(&("next".into(), path.clone())));
        let refused = if matches!(page, "" | "/activity") { 405 } else { 403 };
        stranger.site.post(&path).form(&fields).reply().await.expect(refused);
        fields.retain(|(name, _)| name != "csrf");
        ada.site.post(&path).form(&fields).reply().await.expect(refused);
    }
    server.clock.advance(12 * 3600);
    ada.open("/account").await.says("<h1>Sign in");
}

#[tokio::test]
async fn a_key_made_on_the_page_is_shown_once_and_only_its_owner_revokes_it() {
    let server = Server::start().await;
    let (ada, bob) =
        (Browser::signed_in(&server, ADA).await, Browser::signed_in(&server, BOB).await);
    let made = ada
        .submit(
            &ada.open("/account/keys").await,
            "Create key",
            &[("name", "<b>laptop"), ("days", "30")],
        )
        .await;
    let key = Browser::shown_secret(&made);
    server.get_as(&key, ME).await.expect(200);
    let page = ada.open("/account/keys").await.says("&lt;b&gt;laptop");
    assert!(!page.text.contains(&key));

    let id = Browser::form(&page, "Revoke", &[]).1.pop().unwrap().1;
    let bobs_page = bob.open("/account/keys").await;
    bob.submit(&bobs_page, "Create key", &[("action", "revoke"), ("id", &id)]).await.expect(404);
    bob.submit(&bobs_page, "Create key", &[("agent", "default"), ("name", "x")]).await.expect(404);
    ada.follow(ada.submit(&page, "Revoke", &[]).await).await.says("The key is revoked");
    server.get_as(&key, ME).await.expect(401);
}

#[tokio::test]
async fn only_its_owner_disconnects_an_app() {
    let server = Server::start().await;
    let grant = server.grant(ADA, "/mcp").await;
    server.grant(BOB, "/mcp").await;
    let (ada, bob) =
        (Browser::signed_in(&server, ADA).await, Browser::signed_in(&server, BOB).await);
    let id = claims(&grant.access_token)["sid"].as_str().unwrap().to_owned();
    bob.submit(&bob.open("/account/apps").await, "Disconnect", &[("id", &id)]).await.expect(404);
    server.whoami(&grant.access_token, "/mcp").await.expect(200);
    ada.submit(
        &ada.open("/account/apps").await.says("Test client (unverified)"),
        "Disconnect",
        &[],
    )
    .await
    .expect(303);
    server.whoami(&grant.access_token, "/mcp").await.expect(401);
}

#[tokio::test]
async fn changing_the_password_needs_the_old_one_and_ends_the_other_logins() {
    let server = Server::start().await;
    let (here, there, jwt) = (
        Browser::signed_in(&server, ADA).await,
        Browser::signed_in(&server, ADA).await,
        server.jwt(ADA).await,
    );
    let (key, page) = (server.user_key(&jwt).await, here.open("/account/security").await);
    here.submit(&page, "Change password", &[("current", "wrong"), ("password", "a new password")])
        .await
        .expect(400)
        .says("is wrong");
    here.submit(&page, "Change password", &[("current", PASSWORD), ("password", "a new password")])
        .await
        .expect(303);
    here.open("/account").await.says("Sign out");
    there.open("/account").await.says("<h1>Sign in");
    server.get_as(&jwt, ME).await.expect(401);
    server.get_as(&key, ME).await.expect(200);
    server.login(ADA, PASSWORD).await.expect(422);
    server.login(ADA, "a new password").await.expect(200);
}

#[tokio::test]
async fn a_copied_cookie_dies_at_sign_out_and_is_no_refresh_token() {
    let server = Server::start().await;
    let browser = Browser::new(&server);
    let signed_in = browser
        .submit(
            &browser.open("/account").await,
            "Sign in",
            &[("email", ADA), ("password", PASSWORD)],
        )
        .await;
    let cookie = signed_in.header("set-cookie").split(';').next().unwrap();
    server.refresh_login(cookie.split_once('=').unwrap().1).await.expect(401);
    server.get("/account").header("cookie", cookie).reply().await.says("Sign out");
    let as_cookie = format!(
        "{}={}",
        cookie.split_once('=').unwrap().0,
        server.grant(ADA, "/mcp").await.refresh_token
    );
    browser.submit(&browser.open("/account").await, "Sign out", &[]).await.expect(303);
    for cookie in [cookie, &as_cookie] {
        server.get("/account").header("cookie", cookie).reply().await.says("<h1>Sign in");
    }
}

#[tokio::test]
async fn the_audit_trail_has_each_event_in_order_for_its_owner_alone() {
    let server = Server::start().await;
    server.login(ADA, "wrong").await.expect(422);
    server.login("my-password@typed.here", "wrong").await.expect(422);
    let jwt = server.jwt(ADA).await;
    server
        .delete_as(&jwt, &server.mint(&jwt, "/api/v1/api-keys", json!({})).await.1)
        .await
        .expect(204);
    let grant = server.grant(ADA, "/mcp").await;
    server.whoami(&grant.refresh().await.field("access_token"), "/mcp").await.expect(200);
    server.clock.advance(120);
    grant.refresh().await.expect(400);

    let exported = server.operate(&["audit", "--json"], "").await.ok();
    let entries: Vec<Value> =
        exported.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let adas: Vec<_> =
        entries.iter().filter(|entry| entry["user_id"] == claims(&jwt)["sub"]).collect();
    let events: Vec<_> = adas.iter().map(|entry| entry["event"].as_str().unwrap()).collect();
    assert_eq!(
        events,
        [
            "user_created",
            "sign_in_failed",
            "signed_in",
            "key_minted",
            "key_revoked",
            "signed_in",
            "consent_given",
            "refresh_token_reused"
        ]
    );
    assert!(adas[1]["address"] == "127.0.0.1" && !exported.contains("typed.here"));
    Browser::signed_in(&server, ADA)
        .await
        .open("/account/activity")
        .await
        .says("Refresh token reused");
    assert!(
        !Browser::signed_in(&server, BOB)
            .await
            .open("/account/activity")
            .await
            .text
            .contains("reused")
    );
}
