//! OAuth clients: what their metadata may say, and registering them.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use super::limiter::{self, Quota};
use super::manager::Manager;
use super::{Core, Fault, audit, redirects};
use crate::clock::{MINUTE, Millis};
use crate::store::{Client, ClientOrigin, StoreError};
use crate::{claims, crypto, text};

pub(crate) const DEVICE_CODE: &str = "urn:ietf:params:oauth:grant-type:device_code";
pub(crate) const JWT_BEARER: &str = "urn:ietf:params:oauth:grant-type:jwt-bearer";
/// The same grant, for an assertion that must be bound to a key. The ID-JAG draft uses both names.
pub(crate) const JWT_DPOP: &str = "urn:ietf:params:oauth:grant-type:jwt-dpop";
pub(crate) const NO_USABLE_GRANT: &str =
    "grant_types must include authorization_code: only the operator registers other clients";

const MAX_REDIRECTS: usize = 32;
/// The `updated_at` of a document that its publisher has withdrawn.
const WITHDRAWN: Millis = 0;

/// How a client proves itself at the token endpoint.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum AuthMethod {
    None,
    ClientSecretBasic,
    ClientSecretPost,
    PrivateKeyJwt,
}

impl AuthMethod {
    pub(crate) const ALL: [Self; 4] =
        [Self::None, Self::ClientSecretBasic, Self::ClientSecretPost, Self::PrivateKeyJwt];

    fn parse(word: &Value) -> Option<Self> {
        Self::deserialize(Value::from(word.as_str()?.trim().to_ascii_lowercase())).ok()
    }

    pub(crate) fn uses_secret(self) -> bool {
        matches!(self, Self::ClientSecretBasic | Self::ClientSecretPost)
    }
}

/// The part of a client's metadata that we act on. This is its stored form.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Metadata {
    pub(crate) name: Option<String>,
    pub(crate) redirect_uris: Vec<String>,
    /// The methods that it may use, the preferred one first.
    pub(crate) auth_methods: Vec<AuthMethod>,
    pub(crate) jwks: Option<Value>,
    pub(crate) jwks_uri: Option<String>,
    /// The agents that the operator lets it reach with client credentials, and with which scopes.
    pub(crate) agents: Vec<String>,
    pub(crate) scope: String,
    /// Whether it has asked for the device grant, in which anyone can use a public client's name.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) uses_devices: bool,
    /// Its `dpop_bound_access_tokens`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) always_proves: bool,
    /// The document that a [claimant](super::claimants) says is its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) claimed_document: Option<String>,
}

/// Why metadata was refused, by the error codes of RFC 7591 §3.2.2.
pub(crate) enum BadMetadata {
    Redirect(String),
    Other(String),
}

impl BadMetadata {
    pub(crate) fn into_message(self) -> String {
        let (Self::Redirect(message) | Self::Other(message)) = self;
        message
    }
}

/// A member as a list. Clients write one value, or `null`, where the RFC has an array.
fn list<'a>(json: &'a Value, member: &str) -> &'a [Value] {
    claims::each(&json[member])
}

impl Metadata {
    /// Reads what a stranger says about their client. Members and grant types that we do not use
    /// are ignored, and nothing here can ask for client credentials.
    pub(crate) fn read(json: &Value, origin: ClientOrigin) -> Result<Self, BadMetadata> {
        let other = |problem: &str| BadMetadata::Other(problem.to_owned());
        if !json.is_object() {
            return Err(other("the metadata must be a JSON object"));
        }
        let grants = list(json, "grant_types");
        let asks_for = |grant: &str| grants.iter().any(|listed| listed == grant);
        let uses_codes = grants.is_empty() || asks_for("authorization_code");
        if !(uses_codes || [DEVICE_CODE, JWT_BEARER, JWT_DPOP].into_iter().any(asks_for)) {
            return Err(other(NO_USABLE_GRANT));
        }
        let name = match &json["client_name"] {
            Value::Null => None,
            Value::String(name) => Some(text::tame(name, 100)).filter(|name| !name.is_empty()),
            _ => return Err(other("client_name must be a string")),
        };
        let metadata = Self {
            name,
            redirect_uris: if uses_codes {
                redirect_uris(list(json, "redirect_uris"))?
            } else {
                Vec::new()
            },
            uses_devices: asks_for(DEVICE_CODE),
            always_proves: json["dpop_bound_access_tokens"] == true,
            auth_methods: auth_methods(json, origin).map_err(other)?,
            ..Self::default()
        };
        metadata.with_keys(json).map_err(other)
    }

    /// Adds the public keys of a `private_key_jwt` client.
    pub(crate) fn with_keys(mut self, json: &Value) -> Result<Self, &'static str> {
        if !self.auth_methods.contains(&AuthMethod::PrivateKeyJwt) {
            return Ok(self);
        }
        match (&json["jwks"], &json["jwks_uri"]) {
            (Value::Null, Value::String(uri))
                if Url::parse(uri).is_ok_and(|url| url.scheme() == "https") =>
            {
                self.jwks_uri = Some(uri.clone());
            }
            (set, Value::Null) if !list(set, "keys").is_empty() => {
                if list(set, "keys")
                    .iter()
                    .any(|key| key.get("d").is_some() || key.get("k").is_some())
                {
                    return Err("jwks holds a private or shared key: send only public keys");
                }
                self.jwks = Some(set.clone());
            }
            (Value::Null, Value::Null)
                if self.auth_methods.len() > 1
                    && self.auth_methods[0] != AuthMethod::PrivateKeyJwt =>
            {
                self.auth_methods.retain(|method| *method != AuthMethod::PrivateKeyJwt);
            }
            _ => return Err("private_key_jwt needs either jwks or an https jwks_uri"),
        }
        Ok(self)
    }
}

pub(crate) fn redirect_uris(listed: &[Value]) -> Result<Vec<String>, BadMetadata> {
    if !(1..=MAX_REDIRECTS).contains(&listed.len()) {
        return Err(BadMetadata::Redirect(format!(
            "redirect_uris must list from 1 to {MAX_REDIRECTS} URIs"
        )));
    }
    let check = |uri: &Value| {
        let uri = uri.as_str().ok_or("redirect_uris must hold only strings".to_owned())?.trim();
        let problem = match redirects::parse(uri) {
            Ok(_) if redirects::matches(uri, uri) => return Ok(uri.to_owned()),
            Ok(_) => "is not written in its plain form",
            Err(problem) => problem,
        };
        Err(format!("the redirect URI {} {problem}", text::tame(uri, 100)))
    };
    listed.iter().map(check).collect::<Result<_, _>>().map_err(BadMetadata::Redirect)
}

fn auth_methods(json: &Value, origin: ClientOrigin) -> Result<Vec<AuthMethod>, &'static str> {
    let preferred = list(json, "token_endpoint_auth_method");
    let offered = list(json, "token_endpoint_auth_methods_supported");
    let is_document = origin == ClientOrigin::Document;
    if preferred.is_empty() && offered.is_empty() {
        // RFC 7591 §2. A document has no way to receive a secret.
        return Ok(vec![if is_document {
            AuthMethod::None
        } else {
            AuthMethod::ClientSecretBasic
        }]);
    }
    if is_document && preferred.iter().filter_map(AuthMethod::parse).any(AuthMethod::uses_secret) {
        return Err("a metadata document cannot use a client secret");
    }
    let mut methods = Vec::new();
    for method in preferred.iter().chain(offered).filter_map(AuthMethod::parse) {
        // A registration is answered with one method. A document's author never hears our choice,
        // and so may use any that it lists.
        let usable = if is_document { !method.uses_secret() } else { methods.is_empty() };
        if usable && !methods.contains(&method) {
            methods.push(method);
        }
    }
    if methods.is_empty() {
        return Err(
            "token_endpoint_auth_method must be none, client_secret_basic, client_secret_post or private_key_jwt",
        );
    }
    Ok(methods)
}

/// A client that we know.
#[derive(Clone)]
pub(crate) struct Registered {
    pub(crate) id: String,
    pub(crate) origin: ClientOrigin,
    pub(crate) metadata: Metadata,
    pub(crate) secret_hash: Option<Vec<u8>>,
    /// Whether the operator registered it, or someone has signed in with it.
    pub(crate) confirmed: bool,
}

impl Registered {
    pub(crate) fn from_row(row: &Client) -> Result<Self, Fault> {
        let metadata = serde_json::from_str(&row.metadata)
            .map_err(|_| Fault::Unavailable("a stored client is damaged".to_owned()))?;
        let confirmed = row.confirmed_at.is_some();
        Ok(Self {
            id: row.id.clone(),
            origin: row.origin,
            metadata,
            secret_hash: row.secret_hash.clone(),
            confirmed,
        })
    }

    pub(crate) fn name(&self) -> &str {
        self.metadata.name.as_deref().unwrap_or("Unnamed app")
    }

    /// The host that published this client's metadata.
    pub(crate) fn verified_host(&self) -> Option<String> {
        let url = Url::parse(&self.id).ok().filter(|_| self.origin == ClientOrigin::Document)?;
        Some(url[url::Position::BeforeHost..url::Position::AfterPort].to_owned())
    }

    /// Its name, with how far that can be trusted.
    pub(crate) fn label(&self) -> String {
        match self.verified_host() {
            Some(host) => format!("{} ({host})", self.name()),
            None if self.origin == ClientOrigin::Operator => self.name().to_owned(),
            None => format!("{} (unverified)", self.name()),
        }
    }
}

pub(crate) fn row(
    core: &Core,
    id: String,
    origin: ClientOrigin,
    metadata: &Metadata,
) -> Result<Client, Fault> {
    let metadata =
        serde_json::to_string(metadata).map_err(|error| Fault::Unavailable(error.to_string()))?;
    let now = core.now();
    let confirmed_at = (origin == ClientOrigin::Operator).then_some(now);
    Ok(Client {
        id,
        origin,
        metadata,
        secret_hash: None,
        etag: None,
        fresh_until: None,
        updated_at: now,
        confirmed_at,
    })
}

/// A new client's row, and its secret if it uses one.
fn issue(
    core: &Core,
    origin: ClientOrigin,
    metadata: &Metadata,
) -> Result<(Client, Option<String>), Fault> {
    let needs_secret = metadata.auth_methods.iter().any(|method| method.uses_secret());
    let secret = needs_secret.then(|| crypto::new_secret("kws_")).transpose()?;
    let secret_hash = secret.as_ref().map(|secret| crypto::sha256(secret).to_vec());
    Ok((Client { secret_hash, ..row(core, crypto::new_id("cli")?, origin, metadata)? }, secret))
}

pub(crate) async fn count_registration(core: &Core, address: Option<IpAddr>) -> Result<(), Fault> {
    let limit = core.config.limits.registrations_per_address.get().into();
    let quota = Quota { limit, window: 10 * MINUTE, what: "registrations from this address" };
    core.limiter.bucket(quota, &[&limiter::network(address)]).take(core).await?;
    Ok(())
}

pub(crate) async fn register(
    core: &Core,
    metadata: &Metadata,
) -> Result<(Client, Option<String>), Fault> {
    let (client, secret) = issue(core, ClientOrigin::Dynamic, metadata)?;
    core.store.put_client(&client).await?;
    Ok((client, secret))
}

pub(crate) async fn stored(core: &Core, id: &str) -> Result<Option<Client>, Fault> {
    Ok(core.store.client(id).await?)
}

/// Keeps `copy` of a client's metadata document, in place of any earlier one.
pub(crate) async fn keep_document(core: &Core, copy: &Client) -> Result<(), Fault> {
    Ok(core.store.put_client(copy).await?)
}

/// Lets the last good `copy` of a document serve `until` then. Whatever was learned since it was read stands.
pub(crate) async fn prolong_document(
    core: &Core,
    copy: &Client,
    until: Millis,
) -> Result<(), Fault> {
    Ok(core.store.prolong_client(copy, until).await?)
}

/// Makes the stored copy of a document too old to stand in for it.
pub(crate) async fn withdraw_document(core: &Core, copy: Client) -> Result<(), Fault> {
    keep_document(core, &Client { updated_at: WITHDRAWN, fresh_until: None, etag: None, ..copy })
        .await
}

pub(crate) fn is_withdrawn(copy: &Client) -> bool {
    copy.updated_at == WITHDRAWN
}

/// Registers a client of the operator's own.
#[cfg(feature = "cli")]
pub(crate) async fn add(
    core: &Core,
    metadata: &Metadata,
) -> Result<(Client, Option<String>), Fault> {
    let (client, secret) = issue(core, ClientOrigin::Operator, metadata)?;
    let change = audit::change(core, "client_added", &client.id)?
        .detail(metadata.name.clone().unwrap_or_default());
    core.store.add_client(&client, &change).await?;
    Ok((client, secret))
}

/// Of the clients that the operator registered or someone has signed in with, up to `limit` that
/// mention `text`, each with the time when that was. Newest first, after the one with this time and id.
pub(crate) async fn search(
    core: &Core,
    _: Manager<'_>,
    text: &str,
    after: (Millis, &str),
    limit: i64,
) -> Result<Vec<(Registered, Millis)>, Fault> {
    let rows = core.store.confirmed_clients(text, after, limit).await?;
    rows.iter().map(|row| Ok((Registered::from_row(row)?, row.confirmed_at.unwrap_or(0)))).collect()
}

/// Removes a client, and revokes all that it was granted.
pub(crate) async fn remove(core: &Core, manager: Manager<'_>, id: &str) -> Result<(), Fault> {
    manager.require_fresh(core)?;
    let client = Registered::from_row(&stored(core, id).await?.ok_or(Fault::NotFound("client"))?)?;
    let change =
        audit::change(core, "client_removed", id)?.by_manager(manager).detail(client.label());
    let removed = core.store.remove_client(id, &change).await;
    core.revocations.announce_all();
    match removed {
        Err(StoreError::Unmet(_)) => Err(Fault::NotFound("client")),
        outcome => Ok(outcome?),
    }
}
