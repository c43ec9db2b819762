//! Mocks of identity providers on loopback. Each file has what one provider's own documentation or
//! source says that it sends, and `flow` has the protocol that they share. Lists in discovery are
//! cut to what a relying party reads, and the descriptions of errors are our own words.

pub mod auth0;
pub mod authentik;
pub mod entra;
mod flow;
pub mod google;
pub mod keycloak;
mod mock;
pub mod okta;
pub mod supabase;

use serde_json::Value;

pub use mock::{Mock, SECRET, Table};

use crate::Signer;

pub const ALL: [&Provider; 7] = [
    &auth0::AUTH0,
    &authentik::AUTHENTIK,
    &entra::ENTRA,
    &google::GOOGLE,
    &keycloak::KEYCLOAK,
    &okta::OKTA,
    &supabase::SUPABASE,
];

/// What sets one provider apart. Claims are given without `iss`, `iat`, `exp` and `nonce`.
pub struct Provider {
    /// Its heading in `docs/providers.md`.
    pub name: &'static str,
    /// The origin of its issuer when hosted. It is never dialled.
    origin: &'static str,
    issuer_path: &'static str,
    /// The client that is registered there, with [`SECRET`].
    pub client_id: &'static str,
    /// Whether that client may send its secret in the form, and not only by HTTP Basic.
    takes_secret_in_form: bool,
    signer: fn(&str) -> Signer,
    /// Its discovery document at the given origin, but for `issuer`.
    discovery: fn(&str) -> Value,
    pub id_token: fn(&Person) -> Value,
    userinfo: fn(&Person) -> Value,
    /// The JWT that the operator's own app would present to an API.
    pub user_token: fn(&Person) -> Value,
    /// The token endpoint's status and body for a wrong secret.
    pub bad_client: fn() -> (u16, Value),
    /// The same for a wrong code or verifier.
    bad_grant: fn() -> (u16, Value),
}

/// Someone with an account at a provider.
#[derive(Clone)]
pub struct Person {
    pub id: String,
    pub email: String,
    pub verified: bool,
    /// The domain of the organization that manages the account, if one does.
    pub managed_by: Option<String>,
}

impl Person {
    /// A verified member of the organization that has the email's domain.
    pub fn new(id: &str, email: &str) -> Self {
        let managed_by = email.split_once('@').map(|(_, domain)| domain.to_owned());
        Self { id: id.to_owned(), email: email.to_owned(), verified: true, managed_by }
    }

    pub fn unverified(self) -> Self {
        Self { verified: false, ..self }
    }

    pub fn managed_by(self, domain: Option<&str>) -> Self {
        Self { managed_by: domain.map(str::to_owned), ..self }
    }
}

/// `claims` with some changed. A null removes one.
pub fn with(claims: &Value, changes: Value) -> Value {
    let mut changed = claims.as_object().unwrap().clone();
    changed.extend(changes.as_object().unwrap().clone());
    changed.retain(|_, value| !value.is_null());
    changed.into()
}
