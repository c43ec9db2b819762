//! Another issuer's JWTs as user JWTs.

use super::*;

#[tokio::test]
async fn an_outside_jwt_is_a_user_jwt_with_issuer_audience_and_algorithm_pinned() {
    let (provider, server, claims) = supabase("algorithms = ['ES256']").await;
    let (signer, rsa) = (Signer::es256("a"), Signer::rs256("r"));
    provider.put(KEYS, json!({"keys": [{"kty": "future"}, rsa.jwk(), signer.jwk()]}));
    let jwt = signer.sign(&claims);
    assert_eq!(
        server.get_as(&server.user_key(&jwt).await, "/api/v1/me").await.field("id"),
        server.get_as(&jwt, ME).await.field("id")
    );
    server.whoami(&jwt, "/mcp").await.expect(401);
    server.post_as(&jwt, "/api/v1/auth/logout", json!({})).await.refused(
        400,
        "invalid_param",
        "sign out there",
    );
    for (forged, reason) in [
        (signer.sign(&with(&claims, json!({"aud": "other"}))), "another audience"),
        (signer.sign(&with(&claims, json!({"iss": "https://other.example"}))), "type"),
        (signer.sign(&with(&claims, json!({"sub": null}))), "subject"),
        (signer.sign(&with(&claims, json!({"is_anonymous": true}))), "anonymous"),
        (
            signer.sign_with(&json!({"alg": "ES256", "typ": "logout+jwt"}), &claims),
            "not an access token",
        ),
        (rsa.sign(&claims), "algorithm"),
        (
            Signer::with_secret(
                signer.jwk().to_string().as_bytes(),
                &json!({"alg": "HS256"}),
                &claims,
            ),
            "algorithm",
        ),
        (Signer::es256("a").sign(&claims), "not signed by"),
    ] {
        server.get_as(&forged, ME).await.refused(401, "invalid_token", reason);
    }
    server.clock.advance(3659);
    server.get_as(&jwt, ME).await.expect(200);
    server.clock.advance(1);
    server.get_as(&jwt, ME).await.refused(401, "invalid_token", "expired");
}

#[tokio::test]
async fn the_issuers_keys_rotate_and_strangers_cannot_make_us_hammer_it() {
    let (provider, server, claims) = supabase("algorithms = ['ES256']").await;
    let (old, new) = (Signer::es256("old"), Signer::es256("new"));
    server.get_as(&old.sign(&claims), ME).await.expect(503);
    provider.put(KEYS, json!({"keys": [old.jwk()]}));
    server.clock.advance(10);
    for n in 0..20 {
        server.get_as(&Signer::es256(&n.to_string()).sign(&claims), ME).await.expect(401);
    }
    assert_eq!(provider.requests(), 2);
    provider.put(KEYS, json!({"keys": [new.jwk()]}));
    server.clock.advance(10);
    server.get_as(&new.sign(&claims), ME).await.expect(200);
    server.get_as(&old.sign(&claims), ME).await.expect(401);
    provider.put_status(KEYS, 502, Value::Null);
    server.clock.advance(1200);
    server.get_as(&new.sign(&claims), ME).await.expect(200);
}

#[tokio::test]
async fn only_a_verified_email_links_to_an_account_and_only_once() {
    let secret = "a shared secret of at least 32 characters";
    let (_, server, claims) =
        supabase(&format!("algorithms = ['HS256']\nshared_secret = '{secret}'")).await;
    let me = async |changes| {
        server
            .get_as(
                &Signer::with_secret(
                    secret.as_bytes(),
                    &json!({"alg": "HS256"}),
                    &with(&claims, changes),
                ),
                ME,
            )
            .await
    };
    let ada = server.get_as(&server.jwt(ADA).await, ME).await.field("id");
    let unverified =
        me(json!({"email": ADA, "user_metadata": {"email_verified": true}})).await.json();
    assert!(
        unverified["id"] != ada
            && unverified["email"].is_null()
            && unverified["agents"][0]["owned"] == false
    );
    assert_eq!(
        me(json!({"email": "kim@example.com", "email_verified": "false"})).await.json()["email"],
        Value::Null
    );
    assert_eq!(
        me(json!({"email": "kim@example.com", "email_verified": "true"})).await.field("email"),
        "kim@example.com"
    );
    assert_eq!(
        me(json!({"sub": "u2", "email": ADA, "email_verified": true})).await.field("id"),
        ada
    );
    assert_eq!(
        me(json!({"sub": "u2", "email": BOB, "email_verified": true})).await.field("id"),
        ada
    );
    me(json!({"sub": "u3", "email": ADA, "email_verified": true})).await.refused(
        403,
        "forbidden",
        "another account",
    );
    server
        .get_as(&Signer::with_secret(b"another secret", &json!({"alg": "HS256"}), &claims), ME)
        .await
        .expect(401);
}
