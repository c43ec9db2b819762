//! Keycloak, with one realm.
//!
//! Sources, in github.com/keycloak/keycloak: `OIDCWellKnownProvider`, `TokenManager` (the ID token),
//! `TokenUtil`, `ClientIdAndSecretAuthenticator`, `ClientCredentialsGrantType`,
//! `ServiceAccountConstants`, and `available-endpoints.adoc` in its guide to securing apps. The answer
//! to a wrong code follows RFC 6749 §5.2.

use serde_json::{Value, json};

use super::{Person, Provider, with};
use crate::Signer;

pub const KEYCLOAK: Provider = Provider {
    name: "Keycloak",
    origin: "https://keycloak.example.com",
    issuer_path: "/realms/acme",
    client_id: "keyward",
    takes_secret_in_form: true,
    signer: Signer::rs256,
    discovery,
    id_token,
    userinfo,
    user_token,
    bad_client: || {
        (401, json!({"error": "unauthorized_client", "error_description": "Wrong credentials"}))
    },
    bad_grant: || (400, json!({"error": "invalid_grant"})),
};

fn discovery(origin: &str) -> Value {
    let protocol = format!("{origin}/realms/acme/protocol/openid-connect");
    json!({
        "authorization_endpoint": format!("{protocol}/auth"),
        "token_endpoint": format!("{protocol}/token"),
        "userinfo_endpoint": format!("{protocol}/userinfo"),
        "jwks_uri": format!("{protocol}/certs"),
        "token_endpoint_auth_methods_supported": ["client_secret_basic", "client_secret_post"],
        "claims_supported": ["aud", "sub", "iss", "auth_time", "preferred_username", "email", "acr"],
        "code_challenge_methods_supported": ["plain", "S256"],
        "authorization_response_iss_parameter_supported": true,
    })
}

fn userinfo(person: &Person) -> Value {
    json!({
        "sub": person.id,
        "preferred_username": person.id,
        "email": person.email,
        "email_verified": person.verified,
    })
}

fn id_token(person: &Person) -> Value {
    with(&userinfo(person), json!({"typ": "ID", "aud": "keyward", "azp": "keyward"}))
}

/// With an audience mapper. Older releases put the sign-in's `nonce` in access tokens too.
fn user_token(person: &Person) -> Value {
    let claims =
        json!({"typ": "Bearer", "aud": ["keyward", "account"], "azp": "web", "nonce": "n"});
    with(&userinfo(person), claims)
}

/// A client's service account is a user of its own, with a subject like any other.
pub fn service_account_token() -> Value {
    json!({
        "typ": "Bearer",
        "aud": ["keyward", "account"],
        "azp": "nightly",
        "sub": "7f3c1f0e-0000-4000-8000-5e41ce0acc00",
        "preferred_username": "service-account-nightly",
        "clientHost": "192.0.2.1",
        "clientAddress": "192.0.2.1",
    })
}
