//! Our side of OpenID Connect's code flow, with PKCE and a nonce (Core §3.1).

mod claims;
mod discovery;
mod exchange;
mod id_token;

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::Value;
use url::Url;

use self::discovery::Discovery;
use super::attempt::{Attempt, Departure};
use super::complaint;
use super::person::Identified;
use super::trouble::trouble;
use crate::clock::{HOUR, Millis};
use crate::config::{Provider, ProviderKind};
use crate::outbound::foreign_jwt::{Signed, Unverified};
use crate::outbound::issuer::{self, Email, GMAIL};
use crate::outbound::key_sets::{KEEP_LAST_GOOD, REFETCH_AFTER};
use crate::outbound::{Egress, Fetcher, KeySets};
use crate::rules::Fault;
use crate::text;
use crate::web::Refusal;
use crate::web::params::Params;

/// An answer with an ID token and an access token has every group in it twice.
const MAX_BYTES: usize = 1 << 20;

pub(super) struct OidcProvider {
    pub(super) settings: Provider,
    secret: Option<String>,
    keys: KeySets,
    discovered: Mutex<Option<(Millis, Arc<Discovery>)>>,
    /// When discovery last failed for an app, and why. It is held during a try, so there is one at a time.
    setback: tokio::sync::Mutex<Option<(Millis, String)>>,
}

impl OidcProvider {
    pub(super) fn new(settings: &Provider, secret: Option<String>, egress: &Egress) -> Self {
        let plain = settings.danger_plain_http_back_channel.as_ref().map(|origin| origin.0.clone());
        let fetcher =
            Fetcher::for_operator(egress).reading_up_to(MAX_BYTES).with_plain_origin(plain);
        Self {
            settings: settings.clone(),
            secret,
            keys: KeySets::new(fetcher),
            discovered: Mutex::default(),
            setback: tokio::sync::Mutex::default(),
        }
    }

    fn client_id(&self) -> &str {
        self.settings.client_id()
    }

    fn discovered_within(&self, age: Millis, now: Millis) -> Option<Arc<Discovery>> {
        let discovered = self.discovered.lock().clone();
        discovered.filter(|(at, _)| now - at < age).map(|(_, discovery)| discovery)
    }

    /// An app's JWT needs no live provider, and anyone can bring one. So an outage is borne as that
    /// of its key set is.
    pub(super) async fn discovery_for_apps(&self, now: Millis) -> Result<Arc<Discovery>, Fault> {
        if let Some(discovery) = self.discovered_within(HOUR, now) {
            return Ok(discovery);
        }
        let mut setback = self.setback.lock().await;
        let cause = match &*setback {
            Some((at, cause)) if (now - at).abs() < REFETCH_AFTER => cause.clone(),
            _ => match self.discovery(now).await {
                Ok(discovery) => return Ok(discovery),
                Err(refusal) => setback.insert((now, refusal.cause().to_owned())).1.clone(),
            },
        };
        self.discovered_within(KEEP_LAST_GOOD, now).ok_or(Fault::Unavailable(cause))
    }

    async fn discovery(&self, now: Millis) -> Result<Arc<Discovery>, Refusal> {
        if let Some(discovery) = self.discovered_within(HOUR, now) {
            return Ok(discovery);
        }
        let discovery = Arc::new(Discovery::fetch(&self.keys.fetcher, &self.settings).await?);
        *self.discovered.lock() = Some((now, Arc::clone(&discovery)));
        Ok(discovery)
    }

    /// §3.1.2.1.
    pub(super) async fn authorization_url(
        &self,
        departure: &Departure<'_>,
        now: Millis,
    ) -> Result<Url, Refusal> {
        let discovery = self.discovery(now).await?;
        let mut query =
            departure.query(self.client_id(), &self.scopes(&discovery, departure.attempt));
        query.push(("nonce", departure.attempt.nonce.clone()));
        if departure.is_again {
            // Google cannot be made to ask for a password again.
            let prompt = if discovery.issuer.is_google { "select_account" } else { "login" };
            query.push(("prompt", prompt.to_owned()));
        }
        // Asks Google for a Workspace account. Anyone can take this out, so only the claim counts.
        let admits_personal_accounts = !self.settings.allow_emails.is_empty()
            || GMAIL.iter().any(|domain| self.settings.allows_domain(domain));
        if discovery.issuer.is_google && !admits_personal_accounts {
            query.push(("hd", "*".to_owned()));
        }
        Url::parse_with_params(&discovery.authorization_endpoint, query)
            .map_err(|error| trouble("discovery", error))
    }

    /// Some providers refuse a scope that they do not know, so none is guessed that they do not list.
    fn scopes<'a>(&'a self, discovery: &Discovery, attempt: &Attempt) -> Vec<&'a str> {
        let settings = &self.settings;
        let mut scopes = vec!["openid", "email"];
        if let Some(chosen) = &settings.scopes {
            let chosen = chosen.iter().map(|scope| scope.0.as_str());
            scopes.extend(chosen.filter(|scope| !["openid", "email"].contains(scope)));
            return scopes;
        }

        let lists = |scope: &str| discovery.scopes.iter().any(|listed| listed == scope);
        let needs_more = attempt.wants_groups || settings.email_claim.is_some();
        if settings.kind() == ProviderKind::Entra || (needs_more && lists("profile")) {
            scopes.push("profile");
        }
        if attempt.wants_groups && lists("groups") {
            scopes.push("groups");
        }
        scopes
    }

    pub(super) async fn identify(
        &self,
        attempt: &Attempt,
        redirect_uri: &str,
        answer: &Params,
        now: Millis,
    ) -> Result<Identified, Refusal> {
        let discovery = self.discovery(now).await?;
        check_issuer(answer, &discovery)?;
        let code = complaint::code_in(answer)?;
        let tokens = self.redeem(&discovery, code, &attempt.verifier, redirect_uri).await?;
        let mut claims = self.check_id_token(&discovery, &tokens, &attempt.nonce, now).await?;

        let settings = &self.settings;
        let lacks_groups = attempt.wants_groups && claims::groups(&claims, settings)?.is_none();
        if lacks_groups || self.lacks_email(&discovery, &claims) {
            self.add_userinfo(&discovery, &tokens, &mut claims).await?;
        }
        self.person_in(&discovery, &claims, attempt.wants_groups)
    }

    pub(super) async fn verify(
        &self,
        token: &Unverified<'_>,
        now: Millis,
    ) -> Result<Signed, Fault> {
        let discovery = self.discovery_for_apps(now).await?;
        self.keys.verify(&discovery.jwks_uri, token, now).await
    }

    /// An ID-JAG comes with no way to ask userinfo, so what a browser's sign-in would ask stays unstated.
    pub(super) fn person_in_id_jag(
        &self,
        discovery: &Discovery,
        claims: &Value,
        wants_groups: bool,
    ) -> Result<Identified, Refusal> {
        let mut person = self.person_in(discovery, claims, wants_groups)?;
        if person.email.verified().is_some()
            && !self.settings.danger_trust_unverified_emails
            && self.lacks_email(discovery, claims)
        {
            person.email = Email::Unstated;
        }
        Ok(person)
    }

    fn person_in(
        &self,
        discovery: &Discovery,
        claims: &Value,
        wants_groups: bool,
    ) -> Result<Identified, Refusal> {
        let settings = &self.settings;
        let groups = if wants_groups { claims::groups(claims, settings)? } else { None };
        let about_email = claims::about_email(claims, settings);
        let name =
            ["preferred_username", "name"].into_iter().find_map(|claim| claims[claim].as_str());
        Ok(Identified {
            issuer: discovery.issuer.name.clone(),
            subject: claims["sub"].as_str().unwrap_or_default().to_owned(),
            name: name.map(str::to_owned),
            email: discovery.issuer.email(&about_email, |domain| settings.allows_domain(domain)),
            other_emails: Vec::new(),
            claimed_email: about_email["email"].as_str().and_then(|email| text::email(email).ok()),
            has_groups: groups.is_some(),
            groups: groups.unwrap_or_default(),
            groups_are_withheld: false,
            github_user: None,
            // Entra names a guest's own provider here.
            is_guest: !claims["idp"].is_null() && claims["idp"] != claims["iss"],
        })
    }

    /// §5.4 lets a provider keep the claims of the `email` scope for userinfo. `emails_are_verified`
    /// is for a provider that never says, so one that lists the claim is asked all the same.
    fn lacks_email(&self, discovery: &Discovery, claims: &Value) -> bool {
        let claim = self.settings.email_claim.as_deref().unwrap_or("email");
        let has_email =
            crate::claims::at(claims, claim).as_str().is_some_and(|email| !email.is_empty());
        let is_assumed = self.settings.emails_are_verified && !discovery.lists_email_verified;
        let is_unjudged = issuer::verdict(claims).is_none() && !(has_email && is_assumed);
        is_unjudged || (self.settings.email_claim.is_some() && !has_email)
    }
}

/// RFC 9207 §2.4. It comes first, since an error may be another provider's too.
fn check_issuer(answer: &Params, discovery: &Discovery) -> Result<(), Refusal> {
    let mixed_up = || Refusal::forbidden("the answer may have come from another provider");
    match answer.get("iss")? {
        Some(named) if named != discovery.issuer.name => {
            Err(mixed_up().because(format!("the OpenID answer has the iss {named}")))
        }
        None if discovery.promises_iss => Err(mixed_up().because(
            "the OpenID answer has no iss, though discovery promises it: have the provider send it",
        )),
        _ => Ok(()),
    }
}
