//! Codes, refresh and revocation at the OAuth endpoints.

use futures_util::future::join_all;
use keyward_tests::*;
use serde_json::json;

const TWO_AGENTS: &str =
    "agents = [{ id = 'default', mcp = 'builtin' }, { id = 'other', mcp = 'builtin' }]";

#[tokio::test]
async fn an_access_token_is_an_at_jwt_for_one_agent_by_any_of_its_urls() {
    let server = Server::start().await;
    let (flow, browser) = (server.flow("/mcp").await, Browser::signed_in(&server, ADA).await);
    let url = &server.url;
    let spellings = [
        (flow.set("resource", &format!("{}/mcp/", url.to_uppercase())), "/mcp"),
        (flow.set("resource", &format!("{url}/default/mcp")), "/default/mcp"),
        (flow.set("resource", &format!("{url}/")), "/mcp"),
        (
            flow.without("resource")
                .set("scope", "openid offline_access")
                .set("prompt", "consent")
                .set("x", "y"),
            "/mcp",
        ),
        (
            flow.without("redirect_uri").set("scope", "").set("code_challenge_method", "s256"),
            "/mcp",
        ),
    ];
    for (flow, audience) in spellings {
        let answer = flow.exchange(&flow.code(&browser).await, &[]).reply().await.expect(200);
        assert_eq!([answer.field("scope"), answer.field("token_type")], ["mcp", "Bearer"]);
        assert!(
            answer.header("cache-control") == "no-store"
                && !answer.field("refresh_token").is_empty()
        );
        let token = answer.field("access_token");
        let header = jsonwebtoken::decode_header(&token).unwrap();
        assert_eq!(
            (header.alg, header.typ.as_deref()),
            (jsonwebtoken::Algorithm::ES256, Some("at+jwt"))
        );
        let claims = claims(&token);
        assert_eq!(
            (&claims["aud"], &claims["iss"], &claims["client_id"]),
            (&json!(format!("{url}{audience}")), &json!(url), &json!(flow.client_id))
        );
        for path in ["/mcp", "/default/mcp/"] {
            server.whoami(&token, path).await.expect(200).says(ADA);
        }
    }
}

#[tokio::test]
async fn a_code_is_useless_without_its_client_verifier_redirect_and_resource() {
    let server = Server::with(TWO_AGENTS).await;
    let (flow, other) = (server.flow("/mcp").await, server.flow("/mcp").await);
    let code = flow.code(&Browser::signed_in(&server, ADA).await).await;
    for (change, status, error, reason) in [
        (("code_verifier", "x".repeat(43)), 400, "invalid_grant", "does not match"),
        (("code_verifier", "short".into()), 400, "invalid_grant", "43 to 128"),
        (("code_verifier", String::new()), 400, "invalid_request", "code_verifier is required"),
        (("client_id", other.client_id), 400, "invalid_grant", "another client"),
        (("client_id", "cli_gone".into()), 401, "invalid_client", "not registered"),
        (("client_id", String::new()), 401, "invalid_client", "client_id is required"),
        (
            ("redirect_uri", "http://127.0.0.1:1/callback".into()),
            400,
            "invalid_grant",
            "redirect_uri",
        ),
        (
            ("resource", format!("{}/other/mcp", server.url)),
            400,
            "invalid_target",
            "that was authorized",
        ),
        (
            ("resource", "https://other.example/mcp".into()),
            400,
            "invalid_target",
            "not an MCP server",
        ),
        (("code", "kwa_guess".into()), 400, "invalid_grant", "not one of this server's"),
        (("grant_type", "password".into()), 400, "unsupported_grant_type", "grant_type must be"),
        (("grant_type", String::new()), 400, "invalid_request", "grant_type is required"),
    ] {
        Logs::take();
        flow.exchange(&code, &[(change.0, &change.1)]).reply().await.refused(status, error, reason);
        let log = Logs::take();
        assert!(log.lines().count() == 1 && log.contains(reason) && !log.contains(&code), "{log}");
    }
    let as_json = json!({
        "grant_type": "authorization_code",
        "client_id": flow.client_id,
        "code": code,
        "code_verifier": VERIFIER,
    });
    server.post("/oauth/token").bearer_auth("stale").json(&as_json).reply().await.expect(200);
}

#[tokio::test]
async fn a_code_lasts_two_minutes() {
    let server = Server::start().await;
    let (flow, browser) = (server.flow("/mcp").await, Browser::signed_in(&server, ADA).await);
    let (early, late) = (flow.code(&browser).await, flow.code(&browser).await);
    server.clock.advance(119);
    flow.exchange(&early, &[]).reply().await.expect(200);
    server.clock.advance(1);
    flow.exchange(&late, &[]).reply().await.refused(400, "invalid_grant", "expired");
}

#[tokio::test]
async fn a_replayed_code_revokes_what_it_issued_but_a_mere_eavesdropper_cannot() {
    let server = Server::start().await;
    let flow = server.flow("/mcp").await;
    let code = flow.code(&Browser::signed_in(&server, ADA).await).await;
    let issued = flow.exchange(&code, &[]).reply().await;
    server.clock.advance(300);
    flow.exchange(&code, &[("code_verifier", &"x".repeat(43))]).reply().await.expect(400);
    server.whoami(&issued.field("access_token"), "/mcp").await.expect(200);
    flow.exchange(&code, &[]).reply().await.refused(400, "invalid_grant", "already used");
    server.whoami(&issued.field("access_token"), "/mcp").await.expect(401);
    flow.refresh(&issued.field("refresh_token"), &[]).await.refused(
        400,
        "invalid_grant",
        "revoked",
    );
}

#[tokio::test]
async fn processes_that_share_a_refresh_token_all_succeed_and_a_late_thief_ends_only_that_grant() {
    let server = Server::start().await;
    let (flow, browser) = (server.flow("/mcp").await, Browser::signed_in(&server, ADA).await);
    let (grant, other_install) = (flow.complete(&browser).await, flow.complete(&browser).await);
    for reply in join_all((0..5).map(|_| grant.refresh())).await {
        server.whoami(&reply.expect(200).field("access_token"), "/mcp").await.expect(200);
    }
    server.clock.advance(76);
    let current = grant.refresh().await.expect(200);
    server.clock.advance(44);
    grant.refresh().await.refused(400, "invalid_grant", "already used");
    server.whoami(&current.field("access_token"), "/mcp").await.expect(401);
    flow.refresh(&current.field("refresh_token"), &[]).await.refused(
        400,
        "invalid_grant",
        "revoked",
    );
    other_install.refresh().await.expect(200);
}

#[tokio::test]
async fn a_refused_refresh_spends_nothing() {
    let server = Server::with(TWO_AGENTS).await;
    let (grant, other) = (server.grant(ADA, "/mcp").await, server.flow("/mcp").await);
    other.refresh(&grant.refresh_token, &[]).await.refused(400, "invalid_grant", "another client");
    let elsewhere = format!("{}/other/mcp", server.url);
    grant.flow.refresh(&grant.refresh_token, &[("resource", &elsewhere)]).await.refused(
        400,
        "invalid_target",
        "that was authorized",
    );
    server.clock.advance(3600);
    server.whoami(&grant.access_token, "/mcp").await.refused(401, "invalid_token", "expired");
    server.whoami(&grant.refresh().await.field("access_token"), "/mcp").await.expect(200);
}

#[tokio::test]
async fn revoking_either_token_ends_the_grant_at_once() {
    let server = Server::start().await;
    let (flow, other, browser) = (
        server.flow("/mcp").await,
        server.flow("/mcp").await,
        Browser::signed_in(&server, ADA).await,
    );
    for by_access_token in [true, false] {
        let grant = flow.complete(&browser).await;
        let fields = [
            ("token", if by_access_token { &*grant.access_token } else { &grant.refresh_token }),
            ("token_type_hint", "wrong"),
        ];
        other.call("/oauth/revoke", &fields).reply().await.refused(
            400,
            "invalid_grant",
            "another client",
        );
        server.whoami(&grant.access_token, "/mcp").await.expect(200);
        for _ in 0..2 {
            flow.call("/oauth/revoke", &fields).reply().await.expect(200);
        }
        server.whoami(&grant.access_token, "/mcp").await.expect(401);
        grant.refresh().await.expect(400);
    }
    let jwt = server.jwt(ADA).await;
    for not_a_grant in ["nonsense", &jwt] {
        flow.call("/oauth/revoke", &[("token", not_a_grant)]).reply().await.expect(200);
    }
    server.get_as(&jwt, "/api/v1/me").await.expect(200);
    flow.call("/oauth/revoke", &[]).reply().await.refused(
        400,
        "invalid_request",
        "token is required",
    );
}
