//! Whether a token may stand for a person. An issuer signs other things with the same key and
//! audience, and a user JWT can mint keys that outlive it.

use serde_json::Value;
use url::Url;

use super::Issuer;
use crate::config::JwtIssuer;
use crate::outbound::foreign_jwt;
use crate::rules::Fault;

/// `kind` is the `typ` in the token's header.
pub(crate) fn check_user_jwt(
    issuer: &Issuer,
    settings: &JwtIssuer,
    kind: Option<&str>,
    claims: &Value,
) -> Result<(), Fault> {
    let token = Token { kind: kind.unwrap_or_default().to_ascii_lowercase(), claims };
    let is_supabase = token.is_from_supabase(&issuer.name);
    if claims["is_anonymous"] == true {
        return Err(Fault::Dead("the JWT is of an anonymous user"));
    }
    if is_supabase && token.has("role", &["anon", "service_role"]) {
        return Err(Fault::Dead("the JWT has a role that is not a user's"));
    }
    if token.grants_no_access() {
        return Err(Fault::Dead(
            "the JWT is a logout, event or refresh token, not an access token",
        ));
    }
    // RFC 7800 §3: it is good only with a proof, which we cannot check.
    if !claims["cnf"].is_null() {
        return Err(Fault::Dead("the JWT is bound to a key, and only bearer tokens work here"));
    }

    let is_listed = |client: &Value| settings.allow_clients.iter().any(|it| it.is(client));
    // OpenID Connect Core §3.1.3.7, step 3: each audience of an ID token could present it to us.
    let is_trusted = |audience: &Value| audience == settings.audience.trim() || is_listed(audience);
    if token.is_id_token() && !foreign_jwt::audiences(claims).iter().all(is_trusted) {
        return Err(Fault::Dead(
            "the JWT is an ID token for a client that is not in allow_clients",
        ));
    }

    let client = token.client();
    if client.is_some_and(is_listed) {
        return Ok(());
    }
    if token.is_any_machines(issuer.is_google) {
        return Err(Fault::Dead("the JWT is of a machine whose client is not in allow_clients"));
    }
    // Supabase names a client only when a person has let an OAuth app in, for far less than this.
    if client.is_some() && (is_supabase || !settings.allow_clients.is_empty()) {
        return Err(Fault::Dead("the JWT was issued to a client that is not in allow_clients"));
    }
    Ok(())
}

struct Token<'a> {
    kind: String,
    claims: &'a Value,
}

impl Token<'_> {
    fn names(&self, claim: &str) -> bool {
        !self.claims[claim].is_null()
    }

    fn has(&self, claim: &str, any_of: &[&str]) -> bool {
        any_of.iter().any(|value| self.claims[claim] == *value)
    }

    fn is_from_supabase(&self, issuer: &str) -> bool {
        // A project's hook may change the audience, but must keep these two.
        if self.names("aal") && self.names("session_id") {
            return true;
        }
        issuer.trim_end_matches('/').ends_with("/auth/v1") && self.has("aud", &["authenticated"])
    }

    /// A security event, such as a back-channel logout, or one of Keycloak's other kinds.
    fn grants_no_access(&self) -> bool {
        // Events are named by URIs, which tells them from an application's claim of that name.
        let events = self.claims["events"].as_object();
        events.is_some_and(|events| events.keys().any(|name| Url::parse(name).is_ok()))
            || self.kind.ends_with("logout+jwt")
            || self.has("typ", &["Logout", "Refresh", "Offline"])
    }

    fn is_id_token(&self) -> bool {
        // Some issuers copy the nonce into access tokens, which may well have several audiences.
        let says_access = self.kind.ends_with("at+jwt")
            || self.has("typ", &["Bearer"])
            || self.names("scope")
            || self.names("scp");
        self.has("typ", &["ID"]) || (!says_access && (self.names("nonce") || self.names("at_hash")))
    }

    /// `cid` could mean anything elsewhere, so it counts only beside Okta's array of scopes.
    fn is_oktas_access_token(&self) -> bool {
        self.names("cid") && self.claims["scp"].is_array()
    }

    /// Whom it was issued to: RFC 9068 §2.2, OpenID Connect Core §2, Entra's v1.0 tokens, and Okta.
    fn client(&self) -> Option<&Value> {
        let okta = self.is_oktas_access_token().then_some("cid");
        let claims = ["client_id", "azp", "appid"].into_iter().chain(okta);
        claims.map(|claim| &self.claims[claim]).find(|client| !client.is_null() && *client != "")
    }

    /// Whether it is a machine's that needed nobody's leave to name our audience. One that the
    /// issuer's administrator has let in is the operator's own.
    fn is_any_machines(&self, is_google: bool) -> bool {
        // A Google service account, which anyone can make, chooses the audience of its ID token.
        // It is its own client.
        let google = is_google && self.client().is_some_and(|client| self.claims["sub"] == *client);
        // Entra leaves it to the API to check the client of an app-only token with no role. Its
        // access tokens say how the client authenticated, and only a user's have `scp`.
        let is_app_only = self.has("idtyp", &["app"])
            || ((self.names("azpacr") || self.names("appidacr")) && !self.names("scp"));
        let has_role = self.claims["roles"].as_array().is_some_and(|roles| !roles.is_empty());
        google || (is_app_only && !has_role)
    }
}
