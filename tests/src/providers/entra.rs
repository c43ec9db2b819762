//! Microsoft Entra ID, at the v2.0 endpoints of one tenant.
//!
//! Sources, under `docs/identity-platform/` in github.com/MicrosoftDocs/entra-docs:
//! `v2-protocols-oidc.md`, `v2-oauth2-auth-code-flow.md`, `id-token-claims-reference.md`,
//! `access-token-claims-reference.md`, `optional-claims-reference.md`, `access-tokens.md`,
//! `claims-validation.md` and `userinfo.md`. They give the form of a token error but not its status,
//! which follows RFC 6749 §5.2. On app-only tokens: `v2-oauth2-client-creds-grant-flow.md` in
//! github.com/MicrosoftDocs/azure-docs.

use serde_json::{Value, json};

use super::{Person, Provider};
use crate::Signer;

const TENANT: &str = "aaaabbbb-0000-cccc-1111-dddd2222eeee";
const CLIENT: &str = "00001111-aaaa-2222-bbbb-3333cccc4444";
const DAEMON: &str = "5555eeee-66ff-77aa-88bb-999999cccccc";

pub const ENTRA: Provider = Provider {
    name: "Microsoft Entra",
    origin: "https://login.microsoftonline.com",
    issuer_path: "/aaaabbbb-0000-cccc-1111-dddd2222eeee/v2.0",
    client_id: CLIENT,
    takes_secret_in_form: true,
    signer: Signer::rs256,
    discovery,
    id_token,
    // Optional claims cannot be added here, so it never has `xms_edov`.
    userinfo: |person| json!({"sub": person.id, "email": person.email}),
    user_token,
    bad_client: || (401, error("invalid_client", "Client authentication failed.")),
    bad_grant: || (400, error("invalid_grant", "The code or its verifier is invalid.")),
};

fn discovery(origin: &str) -> Value {
    json!({
        "authorization_endpoint": format!("{origin}/{TENANT}/oauth2/v2.0/authorize"),
        "token_endpoint": format!("{origin}/{TENANT}/oauth2/v2.0/token"),
        "token_endpoint_auth_methods_supported": ["client_secret_post", "private_key_jwt"],
        "jwks_uri": format!("{origin}/{TENANT}/discovery/v2.0/keys"),
        "userinfo_endpoint": format!("{origin}/oidc/userinfo"),
        "subject_types_supported": ["pairwise"],
    })
}

/// With the optional claims `email` and `xms_edov`. There is no `email_verified`.
fn id_token(person: &Person) -> Value {
    json!({
        "ver": "2.0",
        "aud": CLIENT,
        "tid": TENANT,
        "sub": person.id,
        "email": person.email,
        "xms_edov": person.verified,
    })
}

fn user_token(person: &Person) -> Value {
    super::with(&id_token(person), json!({"azp": CLIENT, "azpacr": "1", "scp": "access_as_user"}))
}

/// An app-only token. It has `idtyp` only if the API asks for that optional claim.
pub fn app_token() -> Value {
    json!({
        "ver": "2.0",
        "aud": CLIENT,
        "tid": TENANT,
        "sub": "service-principal",
        "oid": "service-principal",
        "azp": DAEMON,
        "azpacr": "1",
    })
}

fn error(code: &str, text: &str) -> Value {
    let description = format!("{text}\r\nTrace ID: {DAEMON}\r\nTimestamp: 2026-01-01 00:00:00Z");
    json!({"error": code, "error_description": description, "trace_id": DAEMON})
}
