//! Okta, with a custom authorization server.
//!
//! Source: `docs/reference/api/oidc/index.md` in github.com/okta/okta-developer-docs. The answer to a
//! wrong code follows RFC 6749 §5.2.

use serde_json::{Value, json};

use super::{Person, Provider, with};
use crate::Signer;

const CLIENT: &str = "0oa1keyward2web3app4";

pub const OKTA: Provider = Provider {
    name: "Okta",
    origin: "https://acme.okta.com",
    issuer_path: "/oauth2/default",
    client_id: CLIENT,
    // A client has one method, and this is the default.
    takes_secret_in_form: false,
    signer: Signer::rs256,
    discovery,
    id_token,
    userinfo: |person| json!({"sub": person.id, "email": person.email, "email_verified": person.verified}),
    user_token: |person| {
        let claims = json!({"sub": person.id, "uid": person.id, "cid": CLIENT, "scp": ["openid"]});
        with(&machine_token(), claims)
    },
    bad_client: || (401, json!({"error": "invalid_client", "error_description": "Wrong secret"})),
    bad_grant: || (400, json!({"error": "invalid_grant"})),
};

fn discovery(origin: &str) -> Value {
    let base = format!("{origin}/oauth2/default/v1");
    json!({
        "authorization_endpoint": format!("{base}/authorize"),
        "token_endpoint": format!("{base}/token"),
        "userinfo_endpoint": format!("{base}/userinfo"),
        "jwks_uri": format!("{base}/keys"),
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["RS256"],
        "token_endpoint_auth_methods_supported":
            ["client_secret_basic", "client_secret_post", "client_secret_jwt", "none"],
        "claims_supported": ["iss", "ver", "sub", "aud", "nonce", "email", "email_verified"],
    })
}

/// Beside an access token it has `email`, and leaves `email_verified` to userinfo.
fn id_token(person: &Person) -> Value {
    json!({
        "ver": 1,
        "jti": "ID.1",
        "aud": CLIENT,
        "sub": person.id,
        "email": person.email,
        "amr": ["pwd"],
        "at_hash": "hash",
    })
}

/// With no user bound to it, an access token has no `uid`.
pub fn machine_token() -> Value {
    json!({
        "ver": 1,
        "jti": "AT.1",
        "aud": "https://api.example.com",
        "sub": "0oa9nightly8job7",
        "cid": "0oa9nightly8job7",
        "scp": ["reports"],
    })
}
