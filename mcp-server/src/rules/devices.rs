//! Signing in on one machine with the browser of another (RFC 8628), for a login or for an MCP client.
//!
//! A person's answer is kept as an authorization code under the device code's hash. Whatever ends their
//! unredeemed codes therefore ends this too.

use std::net::IpAddr;

use serde::Serialize;

use super::clients::Registered;
use super::codes::{self, Device, Proven, Request};
use super::grants::{self, Live};
use super::limiter::{self, Quota};
use super::tokens::Tokens;
use super::{Actor, Core, Fault, audit};
use crate::clock::{MINUTE, Millis, SECOND};
use crate::store::{DeviceRequest, Grant, GrantKind, StoreError, Unmet};
use crate::{crypto, text};

pub(crate) const PATH: &str = "/account/device";

const TTL: Millis = 10 * MINUTE;
const INTERVAL: Millis = 5 * SECOND;
const MAX_WAITING: i64 = 10_000;
/// §6.1: no vowels, so no words, and nothing that looks like a digit. Eight have 34 bits.
const LETTERS: &[u8; 20] = b"BCDFGHJKLMNPQRSTVWXZ";
const LENGTH: usize = 8;

const STARTS: Quota = Quota { limit: 100, window: TTL, what: "device codes for this address" };
/// §5.1. Only someone who is signed in can guess at all.
const GUESSES: Quota = Quota { limit: 10, window: 15 * MINUTE, what: "wrong codes" };
/// A second less than a device is told, since requests do not arrive as evenly as they are sent.
const POLLS: Quota = Quota { limit: 1, window: INTERVAL - SECOND, what: "polls" };

/// What a device asks for.
pub(crate) enum Purpose<'a> {
    Login,
    Mcp { client: &'a Registered, resource: Option<&'a str>, scope: String },
}

/// §3.2.
#[derive(Serialize)]
pub(crate) struct Started {
    device_code: String,
    user_code: String,
    verification_uri: String,
    verification_uri_complete: String,
    expires_in: i64,
    interval: i64,
}

fn new_user_code() -> Result<String, Fault> {
    let mut number = u128::from_le_bytes(crypto::random()?);
    let mut code = String::new();
    for _ in 0..LENGTH {
        code.push(LETTERS[(number % 20) as usize].into());
        number /= 20;
    }
    Ok(code)
}

/// §6.1: case, dashes and spaces make no difference.
fn letters_of(typed: &str) -> String {
    typed
        .chars()
        .filter(char::is_ascii_alphanumeric)
        .take(LENGTH + 1)
        .collect::<String>()
        .to_ascii_uppercase()
}

/// A user code as people are shown it.
pub(crate) fn spelled(typed: &str) -> String {
    let letters = letters_of(typed);
    letters
        .split_at_checked(LENGTH / 2)
        .map_or(letters.clone(), |(first, second)| format!("{first}-{second}"))
}

fn tag(tokens: &Tokens, typed: &str) -> String {
    tokens.secret.tag("user code", &[letters_of(typed).as_bytes()])
}

pub(crate) async fn start(
    core: &Core,
    tokens: &Tokens,
    purpose: Purpose<'_>,
    (address, user_agent): (Option<IpAddr>, &str),
) -> Result<Started, Fault> {
    core.limiter.bucket(STARTS, &[&limiter::network(address)]).take(core).await?;

    let (client_id, resource, scope) = match purpose {
        Purpose::Login => (None, None, String::new()),
        Purpose::Mcp { client, resource, scope } => {
            (Some(client.id.clone()), resource.map(str::to_owned), scope)
        }
    };
    let (device_code, now) = (crypto::new_secret("kwd_")?, core.now());
    let mut request = DeviceRequest {
        hash: crypto::sha256(&device_code).to_vec(),
        user_code: String::new(),
        client_id,
        resource,
        scope,
        address: address.map(|address| address.to_canonical().to_string()),
        user_agent: text::tame(user_agent, 200),
        created_at: now,
        expires_at: now + TTL,
    };
    let user_code = loop {
        let code = new_user_code()?;
        request.user_code = tag(tokens, &code);
        match core.store.add_device_request(&request, MAX_WAITING).await {
            Ok(()) => break spelled(&code),
            Err(StoreError::Unmet(Unmet::Taken)) => {}
            Err(StoreError::Unmet(_)) => {
                return Err(Fault::Limited { what: "devices waiting", retry_after: 60 });
            }
            Err(error) => return Err(error.into()),
        }
    };

    let page = core.sites.gateway.url.join(PATH);
    Ok(Started {
        device_code,
        verification_uri_complete: format!("{page}?user_code={user_code}"),
        verification_uri: page,
        user_code,
        expires_in: TTL / SECOND,
        interval: INTERVAL / SECOND,
    })
}

/// A request whose code its person has given.
pub(crate) struct Found(pub(crate) DeviceRequest);

pub(crate) async fn find(
    core: &Core,
    tokens: &Tokens,
    actor: &Actor,
    typed: &str,
) -> Result<Found, Fault> {
    find_unless_answered(core, tokens, actor, typed, None).await
}

/// Like [`find`], and also one that the actor has answered, who may think again.
pub(crate) async fn find_to_deny(
    core: &Core,
    tokens: &Tokens,
    actor: &Actor,
    typed: &str,
) -> Result<Found, Fault> {
    find_unless_answered(core, tokens, actor, typed, Some(actor.id())).await
}

async fn find_unless_answered(
    core: &Core,
    tokens: &Tokens,
    actor: &Actor,
    typed: &str,
    but_by: Option<&str>,
) -> Result<Found, Fault> {
    let guesses = core.limiter.bucket(GUESSES, &[actor.id()]);
    guesses.take(core).await?;

    let is_offered = |request: &DeviceRequest| match request.client_id {
        Some(_) => core.config.oauth.device_flow,
        None => core.config.accounts.browser_login,
    };
    let request = core.store.waiting_device(&tag(tokens, typed), but_by, core.now()).await?;
    let request = request.filter(is_offered).ok_or_else(|| {
        Fault::Invalid("that code is wrong, has expired, or was answered already".to_owned())
    })?;
    guesses.refund(core).await;
    Ok(Found(request))
}

impl Found {
    /// What `client` asks of the person, which they answer as they would any other request.
    pub(crate) fn as_request(&self, client: &Registered) -> Request {
        Request {
            nonce: String::new(),
            client_id: client.id.clone(),
            client_name: client.label(),
            redirect_uri: String::new(),
            state: None,
            challenge: String::new(),
            scope: self.0.scope.clone(),
            resource: self.0.resource.clone(),
            key: None,
            device: Some(Device { hash: self.0.hash.clone(), expires_at: self.0.expires_at }),
        }
    }

    /// Whether the device has fetched what it was allowed.
    pub(crate) async fn was_redeemed(&self, core: &Core) -> Result<bool, Fault> {
        Ok(core.store.code(&self.0.hash).await?.is_some_and(|answer| answer.grant_id.is_some()))
    }

    /// Answers a request for a login. False if another answer came first.
    pub(crate) async fn answer_login(
        &self,
        core: &Core,
        actor: &Actor,
        allows: bool,
    ) -> Result<bool, Fault> {
        let request = &self.0;
        if request.client_id.is_some() {
            return Err(Fault::Forbidden("that code is an app's, and not a login's"));
        }
        let row = codes::blank(core, request.hash.clone(), actor.id());
        let change =
            audit::change(core, if allows { "login_allowed" } else { "login_denied" }, "")?
                .by(actor)
                .detail(format!(
                    "asked for from {}",
                    request.address.as_deref().unwrap_or("an unknown address")
                ));
        if !allows {
            return codes::deny_device(core, &row, &change).await;
        }
        // A login outlasts a browser's session by months, so a stolen cookie must not earn one. The fresh
        // sign-in has also passed any second factor.
        actor.require_fresh(core)?;
        codes::keep(core, &row, &change).await
    }
}

/// Why a poll gets no token (§3.5).
pub(crate) struct NotYet {
    pub(crate) code: &'static str,
    pub(crate) message: &'static str,
}

const PENDING: NotYet =
    NotYet { code: "authorization_pending", message: "nobody has answered yet" };
const TOO_FAST: NotYet =
    NotYet { code: "slow_down", message: "wait 5 seconds longer between polls" };
const DENIED: NotYet = NotYet { code: "access_denied", message: "the request was denied" };
const EXPIRED: NotYet =
    NotYet { code: "expired_token", message: "the code has expired: start again" };

/// `client_id` is `None` at the route for logins, so neither kind of code works as the other.
pub(crate) async fn poll(
    core: &Core,
    device_code: &str,
    client_id: Option<&str>,
) -> Result<Result<Proven, NotYet>, Fault> {
    let hash = crypto::sha256(device_code.trim());
    let request = core.store.device_request(&hash).await?;
    let request = request.ok_or(Fault::Dead("the device code is not one of this server's"))?;
    match (request.client_id.as_deref(), client_id) {
        (None, Some(_)) => {
            return Err(Fault::Dead(
                "this device code is a login's: it belongs at /api/v1/auth/device/token",
            ));
        }
        (Some(_), None) => {
            return Err(Fault::Dead(
                "this device code is an MCP client's: it belongs at /oauth/token",
            ));
        }
        (own, caller) if own != caller => {
            return Err(Fault::Dead("the device code was issued to another client"));
        }
        _ => {}
    }

    let now = core.now();
    Ok(match core.store.code(&hash).await? {
        Some(answer) if answer.grant_id.is_some() => Ok(Proven(answer)),
        Some(answer) if answer.spent_at.is_some() => Err(DENIED),
        Some(answer) if now >= answer.expires_at => Err(EXPIRED),
        Some(answer) => Ok(Proven(answer)),
        None if now >= request.expires_at => Err(EXPIRED),
        None => match core.limiter.bucket(POLLS, &[&request.user_code]).take(core).await {
            Ok(()) => Err(PENDING),
            Err(_) => Err(TOO_FAST),
        },
    })
}

/// The login that a person has allowed.
pub(crate) async fn sign_in(
    core: &Core,
    code: Proven,
    (address, user_agent): (Option<IpAddr>, &str),
) -> Result<Live, Fault> {
    let account = code.account(core, address).await?;
    let grant = Grant {
        user_id: Some(account.user.id.clone()),
        ..grants::blank(core, GrantKind::Login, user_agent, core.config.tokens.refresh_ttl.0)?
    };
    let change = audit::change(core, "signed_in", &grant.id)?
        .about(Some(&account.user.id))
        .at_address(address)
        .detail("a code that was allowed in a browser");
    let live = grants::standing(core, grant, Some(account))?;
    code.judge(core, core.store.spend_code_on_login(&code.0, &live.grant, &change).await, address)
        .await?;
    Ok(live)
}
