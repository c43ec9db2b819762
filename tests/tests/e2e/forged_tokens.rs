//! Tokens that were made, altered or moved by someone without the signing key.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use keyward_tests::*;
use serde_json::{Value, json};

#[tokio::test]
async fn no_forgery_of_a_real_token_is_accepted() {
    let server = Server::start().await;
    let keys = server.get("/.well-known/jwks.json").reply().await.json()["keys"].clone();
    let (jwt, token) = (server.jwt(ADA).await, server.grant(ADA, "/mcp").await.access_token);
    for (real, key, signer) in
        [(&jwt, &keys[0], Signer::rs256("")), (&token, &keys[1], Signer::es256(""))]
    {
        let present = async |forged: &str| {
            if real == &jwt {
                server.get_as(forged, "/api/v1/me").await
            } else {
                server.whoami(forged, "/mcp").await
            }
        };
        present(real).await.expect(200);
        let (header, claims) = (json!(jsonwebtoken::decode_header(real).unwrap()), claims(real));
        let changed = |object: &Value, member: &str, value: Value| {
            let mut object = object.clone();
            object[member] = value;
            object
        };
        let (signed, signature) = real.rsplit_once('.').unwrap();
        let public =
            URL_SAFE_NO_PAD.decode(key["n"].as_str().or(key["x"].as_str()).unwrap()).unwrap();
        let forgeries = [
            Signer::unsigned(&changed(&header, "alg", json!("none")), &claims) + ".",
            Signer::unsigned(&changed(&header, "alg", json!("nOnE")), &claims) + ".",
            format!("{signed}."),
            format!("{signed}.{}", URL_SAFE_NO_PAD.encode([0; 64])),
            Signer::with_secret(&public, &changed(&header, "alg", json!("HS256")), &claims),
            Signer::with_secret(
                key.to_string().as_bytes(),
                &changed(&header, "alg", json!("HS256")),
                &claims,
            ),
            signer.sign_with(&header, &claims),
            signer.sign_with(&changed(&header, "jwk", signer.jwk()), &claims),
            signer.sign_with(&changed(&header, "kid", json!("../../dev/null")), &claims),
            format!(
                "{}.{signature}",
                Signer::unsigned(&header, &changed(&claims, "exp", json!(i64::MAX)))
            ),
        ];
        for forged in forgeries {
            present(&forged).await.refused(401, "invalid_token", "");
        }
    }
}

#[tokio::test]
async fn another_installations_credentials_are_refused_even_at_the_same_url() {
    let same_url = ["gateway", "api", "a2a", "mcp"]
        .map(|surface| format!("surfaces.{surface}.url = 'https://x.example'\n"))
        .concat();
    let (ours, theirs) = (Server::with(&same_url).await, Server::with(&same_url).await);
    let login = theirs.login(ADA, PASSWORD).await;
    let jwt = login.field("access_token");
    let me = |server: &Server, credential: &str| {
        server.get("/api/v1/me").header("host", "x.example").bearer_auth(credential).reply()
    };
    let minted = theirs
        .post("/api/v1/api-keys")
        .header("host", "x.example")
        .bearer_auth(&jwt)
        .json(&json!({"name": "x"}))
        .reply()
        .await;
    for credential in [jwt, minted.field("key")] {
        me(&theirs, &credential).await.expect(200);
        me(&ours, &credential).await.refused(401, "invalid_token", "this server");
    }
    ours.refresh_login(&login.field("refresh_token")).await.expect(401);
}

#[tokio::test]
async fn an_upstream_cannot_use_the_assertion_that_it_was_given() {
    let echo = async |headers: axum::http::HeaderMap| {
        headers["x-keyward-assertion"].to_str().unwrap().to_owned()
    };
    let upstream = spawn_app(axum::Router::new().fallback(echo)).await;
    let server =
        Server::with(&format!("agents = [{{ id = 'default', mcp = '{upstream}' }}]")).await;
    let assertion =
        server.whoami(&server.grant(ADA, "/mcp").await.access_token, "/mcp").await.expect(200).text;
    assert_eq!(claims(&assertion)["aud"], format!("{}/mcp", server.url));
    server.whoami(&assertion, "/mcp").await.refused(401, "invalid_token", "algorithm and type");
    server.get_as(&assertion, "/api/v1/me").await.refused(
        401,
        "invalid_token",
        "algorithm and type",
    );
}

#[tokio::test]
async fn a_token_for_an_old_url_is_refused_and_its_grant_moves_on() {
    let server = Server::start().await;
    let grant = server.grant(ADA, "/mcp").await;
    let address = format!("127.0.0.1:{}", free_port());
    let (_server, moved) = (
        server.restart_with(&format!("surfaces.mcp.listen = '{address}'")).await,
        Site::new(format!("http://{address}")),
    );
    moved.whoami(&grant.access_token, "/mcp").await.refused(401, "invalid_token", "audience");
    moved.whoami(&grant.refresh().await.field("access_token"), "/mcp").await.expect(200);
}
