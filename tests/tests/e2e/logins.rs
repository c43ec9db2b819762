//! Logins: passwords, the user JWT, refresh and logout.

use futures_util::future::join_all;
use jsonwebtoken::{Algorithm, DecodingKey, Validation, jwk::JwkSet};
use keyward_tests::*;
use serde_json::{Value, json};

const ME: &str = "/api/v1/auth/me";

#[tokio::test]
async fn a_login_gives_an_rs256_jwt_that_the_jwks_verifies() {
    let server = Server::start().await;
    let login = server.login("  ADA@Example.com\n", PASSWORD).await.expect(200);
    assert_eq!(
        (login.field("token_type"), &login.json()["expires_in"]),
        ("Bearer".into(), &json!(3600))
    );
    assert_eq!(login.header("cache-control"), "no-store");
    let jwt = login.field("access_token");
    let set: JwkSet =
        serde_json::from_value(server.get("/.well-known/jwks.json").reply().await.json()).unwrap();
    let key = set.find(&jsonwebtoken::decode_header(&jwt).unwrap().kid.unwrap()).unwrap();
    let mut validation = Validation::new(Algorithm::RS256);
    validation.set_audience(&[&server.url]);
    validation.set_issuer(&[&server.url]);
    let claims =
        jsonwebtoken::decode::<Value>(&jwt, &DecodingKey::from_jwk(key).unwrap(), &validation)
            .unwrap()
            .claims;
    let me = server.get_as(&jwt, ME).await.json();
    assert_eq!((&me["id"], &me["email"]), (&claims["sub"], &json!(ADA)));
    assert_eq!(me["agents"][0]["mcp_url"], format!("{}/mcp", server.url));

    server.clock.advance(3599);
    server.get_as(&jwt, ME).await.expect(200);
    server.clock.advance(1);
    server.get_as(&jwt, ME).await.refused(401, "invalid_token", "expired");
}

#[tokio::test]
async fn a_refusal_does_not_tell_which_emails_exist() {
    let server = Server::start().await;
    server.operate(&["user", "disable", BOB], "").await.ok();
    let wrong =
        server.login(ADA, "wrong").await.refused(422, "login_rejected", "email or the password");
    assert_eq!(server.login("nobody@example.com", "wrong").await.text, wrong.text);
    assert_eq!(server.login(BOB, PASSWORD).await.text, wrong.text);
    assert_eq!(server.login("not an email\0", "wrong").await.text, wrong.text);
}

#[tokio::test]
async fn a_retired_token_gets_the_current_one_within_the_grace_and_revokes_the_login_after_it() {
    let server = Server::start().await;
    let first = server.login(ADA, PASSWORD).await.field("refresh_token");
    let second = server.refresh_login(&first).await.field("refresh_token");
    server.clock.advance(76);
    let third = server.refresh_login(&second).await.field("refresh_token");
    assert!(first != second && second != third);
    server.clock.advance(43);
    let late = server.refresh_login(&first).await.expect(200);
    assert_eq!(late.field("refresh_token"), third);
    server.get_as(&late.field("access_token"), ME).await.expect(200);

    server.clock.advance(1);
    server.refresh_login(&first).await.refused(401, "invalid_token", "already used");
    server.refresh_login(&third).await.refused(401, "invalid_token", "revoked");
    server.get_as(&late.field("access_token"), ME).await.refused(401, "invalid_token", "revoked");
}

#[tokio::test]
async fn a_burst_of_refreshes_rotates_once_and_all_succeed() {
    let server = Server::start().await;
    let token = server.login(ADA, PASSWORD).await.field("refresh_token");
    let replies = join_all((0..20).map(|_| server.refresh_login(&token))).await;
    let tokens: std::collections::BTreeSet<_> =
        replies.into_iter().map(|reply| reply.expect(200).field("refresh_token")).collect();
    assert!(tokens.len() == 1 && !tokens.contains(&token));
}

#[tokio::test]
async fn a_login_ends_after_ninety_idle_days_and_not_while_in_use() {
    let server = Server::start().await;
    let mut token = server.login(ADA, PASSWORD).await.field("refresh_token");
    for _ in 0..2 {
        server.clock.advance(89 * 86_400);
        token = server.refresh_login(&token).await.expect(200).field("refresh_token");
    }
    server.clock.advance(90 * 86_400);
    server.refresh_login(&token).await.refused(401, "invalid_token", "expired");
}

#[tokio::test]
async fn a_made_up_refresh_token_cannot_revoke_the_login_that_it_names() {
    let server = Server::start().await;
    let first = server.login(ADA, PASSWORD).await.field("refresh_token");
    let second = server.refresh_login(&first).await.field("refresh_token");
    server.clock.advance(600);
    for forged in [
        second.replacen("_1_", "_0_", 1),
        second.replacen("_1_", "_01_", 1),
        format!("{first}A"),
        "kwr_".into(),
    ] {
        server.refresh_login(&forged).await.refused(
            401,
            "invalid_token",
            "not one of this server's",
        );
    }
    server.refresh_login(&second).await.expect(200);
}

#[tokio::test]
async fn logout_by_either_token_ends_that_login_at_once_and_no_other() {
    let server = Server::start().await;
    let [a, b, kept] = [(); 3].map(|()| server.login(ADA, PASSWORD));
    let (a, b, kept) = (a.await, b.await, kept.await);
    let logout = || server.post("/api/v1/auth/logout");
    server.get_as(&a.field("access_token"), ME).await.expect(200);
    logout().bearer_auth(a.field("access_token")).reply().await.expect(204);
    logout()
        .bearer_auth("an.expired.jwt")
        .json(&json!({"refresh_token": b.field("refresh_token")}))
        .reply()
        .await
        .expect(204);
    for ended in [a, b] {
        server.get_as(&ended.field("access_token"), ME).await.expect(401);
        server.refresh_login(&ended.field("refresh_token")).await.expect(401);
    }
    logout().reply().await.refused(401, "missing_token", "send the JWT");
    let jwt = kept.field("access_token");
    logout().bearer_auth(server.user_key(&jwt).await).reply().await.refused(
        401,
        "unauthorized",
        "only a user JWT",
    );
    server.get_as(&jwt, ME).await.expect(200);
}

#[tokio::test]
async fn refresh_tokens_stay_on_their_own_endpoint() {
    let server = Server::start().await;
    let (grant, login) = (server.grant(ADA, "/mcp").await, server.login(ADA, PASSWORD).await);
    server.refresh_login(&grant.refresh_token).await.refused(
        401,
        "invalid_token",
        "belongs at /oauth/token",
    );
    grant.flow.refresh(&login.field("refresh_token"), &[]).await.refused(
        400,
        "invalid_grant",
        "belongs at /api/v1/auth/refresh",
    );
    grant.refresh().await.expect(200);
}

#[tokio::test]
async fn a_clock_that_is_set_back_does_not_freeze_a_verdict() {
    let server = Server::start().await;
    let jwt = server.jwt(BOB).await;
    server.get_as(&jwt, ME).await.expect(200);
    server.operate(&["user", "disable", BOB], "").await.ok();
    server.clock.rewind(600);
    server.get_as(&jwt, ME).await.expect(401);
}
