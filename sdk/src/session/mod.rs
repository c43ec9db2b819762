//! Keeping one login alive. JWT logins and MCP grants share this; only their [`Issuer`] differs.
//!
//! - This file decides *when* tokens change: early, once for all who wait, and never undone by a
//!   caller who gives up.
//! - `ledger` decides *how*: under the store's lock, after reading it again.
//! - `signing` begins and ends logins, and `following` notices when another process does.
//! - `saving` gets back what a lost answer or a failed write would cost.

mod bearer;
mod flight;
mod following;
mod ledger;
mod saving;
mod signing;

use std::fmt;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, SystemTime};

use self::bearer::Age;
pub(crate) use self::bearer::{Bearer, Issued};
use self::flight::{Flight, Ticket};
use self::following::LastLook;
use self::ledger::Ledger;
use crate::store::{SavedLogin, Store};
use crate::{Clock, Error, ErrorKind, Result};

/// The time-out of one attempt to refresh: short, so that retries fit in the server's grace period.
pub(crate) const REFRESH_TIMEOUT: Duration = Duration::from_secs(10);
/// How long the request that starts an early refresh waits for it. It waits at all so that a
/// short-lived process does not exit between the server's rotation and saving the result.
const EARLY_PATIENCE: Duration = Duration::from_secs(5);
/// The pause between early refreshes that fail.
const EARLY_PAUSE: Duration = Duration::from_secs(15);
/// The longest `Retry-After` for which refreshing stops.
const LONGEST_PAUSE: Duration = Duration::from_secs(5 * 60);

/// The server that a session's tokens come from.
#[async_trait::async_trait]
pub(crate) trait Issuer: fmt::Debug + Send + Sync {
    /// Spends `refresh_token`. Only [`ErrorKind::LoginRequired`] ends the login;
    /// [`ErrorKind::Unsupported`] says that there is nowhere to refresh it.
    async fn refresh(&self, login: &SavedLogin, refresh_token: &str) -> Result<Issued>;

    /// Replaces a login that has no refresh token, if that needs no person and no callback. Errors
    /// are judged as those of [`refresh`](Self::refresh) are.
    async fn renew(&self, _login: &SavedLogin) -> Result<SavedLogin> {
        Err(not_renewable())
    }

    /// Starts a new login, which may involve the application and a person. `challenge` is the
    /// `WWW-Authenticate` header that asked for it.
    async fn login(
        &self,
        previous: Option<&SavedLogin>,
        challenge: Option<&str>,
    ) -> Result<SavedLogin>;

    /// Tells the server that a login is over.
    async fn revoke(&self, login: &SavedLogin) -> Result<()>;
}

#[derive(Debug)]
pub(crate) struct Session {
    issuer: Arc<dyn Issuer>,
    clock: Arc<dyn Clock>,
    ledger: Ledger,
    refreshing: Flight<Arc<Bearer>>,
    logging_in: Flight<Arc<Bearer>>,
    looking: Flight<()>,
    last_look: LastLook,
    /// The tokens that the server may have replaced in an exchange whose answer was lost.
    in_doubt: Mutex<Weak<Bearer>>,
    /// When and how the last refresh failed.
    setback: Mutex<Option<(SystemTime, Error)>>,
    following_up: AtomicBool,
    saving: AtomicBool,
}

impl Session {
    pub fn new(
        name: String,
        issuer: Arc<dyn Issuer>,
        store: Arc<dyn Store>,
        clock: Arc<dyn Clock>,
    ) -> Arc<Self> {
        Arc::new(Self {
            issuer,
            clock,
            ledger: Ledger::new(name, store),
            refreshing: Flight::new(),
            logging_in: Flight::new(),
            looking: Flight::new(),
            last_look: LastLook::default(),
            in_doubt: Mutex::default(),
            setback: Mutex::new(None),
            following_up: AtomicBool::new(false),
            saving: AtomicBool::new(false),
        })
    }

    /// The hot path: the token in use, if nothing needs doing about it.
    pub fn fresh(&self) -> Option<Arc<Bearer>> {
        let now = self.clock.now();
        self.ledger.current().filter(|bearer| bearer.is_fresh(now) && self.last_look.is_recent(now))
    }

    /// A token to send, signing in if there is no other way to get one.
    pub async fn bearer(self: &Arc<Self>) -> Result<Arc<Bearer>> {
        let outcome = self.bearer_without_login().await;
        self.or_login(outcome, None).await
    }

    /// A token to send instead of one that got a 401, signing in if there is no other way.
    pub async fn replace(self: &Arc<Self>, rejected: &Arc<Bearer>) -> Result<Arc<Bearer>> {
        let outcome = self.replace_without_login(rejected).await;
        self.or_login(outcome, Some(Arc::clone(rejected))).await
    }

    /// Whether there is a login, in memory or in the store. It is not refreshed.
    pub async fn is_signed_in(self: &Arc<Self>) -> Result<bool> {
        self.follow_store().await;
        Ok(self.ledger.current().is_some() || self.ledger.read().await?.is_some())
    }

    pub async fn bearer_without_login(self: &Arc<Self>) -> Result<Arc<Bearer>> {
        self.follow_store().await;
        let bearer = match self.ledger.current() {
            Some(bearer) => bearer,
            None => self.refresh(None).outcome().await?,
        };
        match bearer.age(self.clock.now()) {
            Age::Fresh => Ok(bearer),
            Age::Due => self.refresh_early(bearer).await,
            Age::Expired => self.replace_without_login(&bearer).await,
        }
    }

    pub async fn replace_without_login(
        self: &Arc<Self>,
        stale: &Arc<Bearer>,
    ) -> Result<Arc<Bearer>> {
        if let Some(newer) = self.successor(Some(stale)) {
            return Ok(newer);
        }
        if let Some(error) = self.recent_setback(Duration::ZERO) {
            return Err(error);
        }
        let bearer = self.refresh(Some(stale)).outcome().await?;
        if !Arc::ptr_eq(&bearer, stale) && bearer.age(self.clock.now()) != Age::Expired {
            return Ok(bearer);
        }
        // We joined a flight that had set out for an earlier reason.
        self.refresh(Some(&bearer)).outcome().await
    }

    /// Refreshes a token that still works, and falls back on it unless the login is over.
    async fn refresh_early(self: &Arc<Self>, due: Arc<Bearer>) -> Result<Arc<Bearer>> {
        if self.recent_setback(EARLY_PAUSE).is_some() {
            return Ok(due);
        }
        let (session, stale) = (Arc::clone(self), Arc::clone(&due));
        let ticket = self.refreshing.join(async move {
            // Rotating spends the saved token, so it is put off while no successor can be saved.
            if let Err(error) = session.ledger.rewrite().await {
                tracing::warn!(%error, "not refreshing the login early, since it cannot be saved");
                session.note_setback(Some(&error));
                return Ok(stale);
            }
            session.rotate(&stale).await
        });
        if ticket.started_it {
            let outcome = tokio::time::timeout(EARLY_PATIENCE, ticket.outcome()).await;
            if let Ok(outcome) = outcome
                && (outcome.is_ok() || self.ledger.current().is_none())
            {
                return outcome;
            }
        }
        Ok(due)
    }

    /// The token in use, if it is a usable one other than `stale`.
    fn successor(&self, stale: Option<&Arc<Bearer>>) -> Option<Arc<Bearer>> {
        self.ledger.current().filter(|current| {
            !stale.is_some_and(|stale| Arc::ptr_eq(stale, current))
                && current.age(self.clock.now()) != Age::Expired
        })
    }

    fn recent_setback(&self, pause: Duration) -> Option<Error> {
        let (at, error) = self.setback.lock().unwrap_or_else(PoisonError::into_inner).clone()?;
        let pause = error.retry_after().unwrap_or_default().clamp(pause, LONGEST_PAUSE);
        self.clock.now().duration_since(at).is_ok_and(|since| since < pause).then_some(error)
    }

    /// Gets a successor to `stale` from the store if someone has put one there, or else from the
    /// issuer. With no `stale` it only reads the store.
    fn refresh(self: &Arc<Self>, stale: Option<&Arc<Bearer>>) -> Ticket<Arc<Bearer>> {
        let (session, stale) = (Arc::clone(self), stale.cloned());
        self.refreshing.join(async move {
            let Some(stale) = stale else {
                return session.ledger.read().await?.ok_or_else(|| login_required("not signed in"));
            };
            session.rotate(&stale).await
        })
    }

    fn note_setback(&self, error: Option<&Error>) {
        let setback = error.map(|error| (self.clock.now(), error.clone()));
        *self.setback.lock().unwrap_or_else(PoisonError::into_inner) = setback;
    }

    async fn rotate(self: &Arc<Self>, stale: &Arc<Bearer>) -> Result<Arc<Bearer>> {
        let outcome = self.rotate_under_lock(stale).await;
        self.note_setback(outcome.as_ref().err());
        outcome
    }

    async fn ask_issuer(&self, old: &SavedLogin) -> Result<SavedLogin> {
        let Some(refresh_token) = &old.refresh_token else { return self.issuer.renew(old).await };
        let issued = self.issuer.refresh(old, refresh_token.expose()).await?;
        let mut login = issued.received(self.clock.now());
        // RFC 6749 §6: an answer without a refresh token leaves the old one in force.
        login.refresh_token.get_or_insert_with(|| refresh_token.clone());
        Ok(SavedLogin { oauth: old.oauth.clone(), ..login })
    }

    async fn rotate_under_lock(self: &Arc<Self>, stale: &Arc<Bearer>) -> Result<Arc<Bearer>> {
        let mut ledger = self.ledger.open().await?;
        if let Some(newer) = self.successor(Some(stale)) {
            return Ok(newer);
        }
        let current = self.ledger.current().ok_or_else(|| login_required("signed out"))?;
        match self.ask_issuer(&current.login).await.and_then(Bearer::new).map(Arc::new) {
            Ok(bearer) => {
                tracing::debug!("refreshed the login");
                self.survive(ledger.record(Some(Arc::clone(&bearer))).await);
                Ok(bearer)
            }
            Err(error) if error.kind() == ErrorKind::LoginRequired => {
                tracing::info!(%error, "the server ended the login");
                self.survive(ledger.record(None).await);
                Err(error.context("the login is over"))
            }
            // A new sign-in may help, but the tokens are kept: a route can go missing for a moment
            // in a deployment, and a refusal can come from something in between.
            Err(error) if error.kind() == ErrorKind::Unsupported || error.is_refusal() => {
                Err(error.with_kind(ErrorKind::LoginRequired))
            }
            Err(error) => {
                tracing::warn!(%error, "cannot refresh the login; keeping it");
                let kind = match error.kind() {
                    ErrorKind::RateLimited => ErrorKind::RateLimited,
                    _ => ErrorKind::TryLater,
                };
                if error.is_in_doubt() || error.kind() == ErrorKind::Protocol {
                    self.doubt(&current);
                }
                self.follow_up(current);
                Err(error.with_kind(kind).context("cannot refresh the login"))
            }
        }
    }
}

pub(crate) fn not_renewable() -> Error {
    Error::new(ErrorKind::Unsupported, "the login has run out, and came with no refresh token")
}

pub(crate) fn login_required(why: &str) -> Error {
    Error::new(ErrorKind::LoginRequired, why)
}
