//! The rules about accounts, keys, grants and tokens. Nothing here knows HTTP or SQL.

pub(crate) mod access_tokens;
pub(crate) mod accounts;
pub(crate) mod agents;
pub(crate) mod audit;
pub(crate) mod calls;
pub(crate) mod catalog;
#[cfg(feature = "tls")]
pub(crate) mod certificates;
pub(crate) mod checklist;
pub(crate) mod claimants;
pub(crate) mod clients;
pub(crate) mod codes;
pub(crate) mod devices;
pub(crate) mod fetched;
pub(crate) mod first_factor;
pub(crate) mod first_use;
#[cfg(fuzzing)]
pub(crate) mod fuzz;
pub(crate) mod grants;
mod hashing;
pub(crate) mod invitations;
pub(crate) mod keys;
pub(crate) mod limiter;
pub(crate) mod links;
pub(crate) mod liveness;
pub(crate) mod location;
pub(crate) mod manager;
pub(crate) mod mcp_sessions;
#[cfg(feature = "cli")]
pub(crate) mod operator;
pub(crate) mod organizations;
pub(crate) mod outsiders;
pub(crate) mod passwords;
pub(crate) mod people;
#[cfg(test)]
mod properties;
mod recovery_codes;
pub(crate) mod redirects;
pub(crate) mod revocations;
mod rotation;
pub(crate) mod scopes;
pub(crate) mod second_factor;
pub(crate) mod secret_key;
mod signing;
pub(crate) mod single_tokens;
pub(crate) mod tokens;
pub(crate) mod tool_access;
pub(crate) mod totp;
pub(crate) mod upkeep;
pub(crate) mod upstream_credentials;
#[cfg(feature = "upstream-oauth")]
pub(crate) mod upstream_grants;
pub(crate) mod usage;
pub(crate) mod vouching;
pub(crate) mod workloads;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crate::clock::{self, Clock, Millis};
use crate::config::{Config, Sites};
use crate::crypto::CryptoError;
use crate::store::{Account, Store, StoreError};
use crate::{Error, text};

/// What every rule needs. It holds no secret, so the operator's commands run without one.
pub(crate) struct Core {
    /// As it was at the start. Its agents and scopes may have been replaced: see the catalog.
    pub(crate) config: Config,
    pub(crate) sites: Sites,
    /// Private, so that nothing is read or changed except through a rule.
    store: Store,
    pub(crate) catalog: catalog::Current,
    pub(crate) key_forms: keys::KeyForms,
    pub(crate) limiter: limiter::Limiter,
    pub(crate) refusal_lines: limiter::LogBudget,
    pub(crate) revocations: revocations::Revocations,
    feed: liveness::Feed,
    pub(crate) usage: usage::Usage,
    /// `None` without `audit.calls`.
    pub(crate) recorder: Option<calls::Recorder>,
    pub(crate) first_call: checklist::FirstCall,
    first_uses: first_use::Unwritten,
    hasher: passwords::Hasher,
    has_passwords: AtomicBool,
    clock: Arc<dyn Clock>,
}

impl Core {
    pub(crate) async fn open(config: Config, clock: Arc<dyn Clock>) -> Result<Self, Error> {
        let sites = Sites::resolve(&config).map_err(Error::Config)?;
        let catalog = catalog::Catalog::new(&config, &sites)?;
        let key_forms = keys::KeyForms::new(&config).map_err(Error::Config)?;
        let location = location::of(&config)?;
        location::announce(&config, &location);
        let store = Store::open(&location, clock::millis(clock.now())).await?;
        Ok(Self {
            catalog: Arc::new(Arc::new(catalog).into()),
            limiter: limiter::Limiter::default(),
            refusal_lines: limiter::LogBudget::default(),
            revocations: revocations::Revocations::default(),
            feed: liveness::Feed::open(&store).await?,
            usage: usage::Usage::default(),
            recorder: config.audit.calls.then(|| calls::Recorder::new(&config)),
            first_call: checklist::FirstCall::default(),
            first_uses: first_use::Unwritten::default(),
            hasher: passwords::Hasher::default(),
            has_passwords: AtomicBool::default(),
            config,
            sites,
            store,
            key_forms,
            clock,
        })
    }

    pub(crate) fn catalog(&self) -> Arc<catalog::Catalog> {
        self.catalog.load_full()
    }

    /// Puts `catalog` in force. No verdict that was reached under the former one is used again, and a
    /// variable that has held a secret still does.
    pub(crate) fn replace_catalog(&self, mut catalog: catalog::Catalog) {
        catalog.secret_variables.extend_from_slice(&self.catalog().secret_variables);
        catalog.secret_variables.sort();
        catalog.secret_variables.dedup();
        self.catalog.store(Arc::new(catalog));
        self.revocations.announce_all();
    }

    pub(crate) fn now(&self) -> Millis {
        clock::millis(self.clock.now())
    }

    /// For tests that make the store fail.
    #[cfg(test)]
    pub(crate) fn store(&self) -> &Store {
        &self.store
    }
}

/// A signed-in person who is asking for something, and from where.
#[derive(Clone)]
pub(crate) struct Actor {
    pub(crate) account: Account,
    /// The login or key that they ask with. `None` if their sign-in is not ours to end.
    pub(crate) credential_id: Option<String>,
    pub(crate) address: Option<IpAddr>,
    /// When they last proved who they are, if that is known.
    pub(crate) signed_in_at: Option<Millis>,
}

/// For how long after a sign-in its person may do something grave.
pub(crate) const FRESH_FOR: Millis = 10 * clock::MINUTE;

impl Actor {
    pub(crate) fn id(&self) -> &str {
        &self.account.user.id
    }

    /// A stolen cookie must not be enough for a grave change.
    pub(crate) fn require_fresh(&self, core: &Core) -> Result<(), Fault> {
        let is_fresh = self.signed_in_at.is_some_and(|at| (core.now() - at).abs() < FRESH_FOR);
        if is_fresh { Ok(()) } else { Err(Fault::SignInAgain) }
    }
}

/// Why a rule said no. Each text is fit to show to the caller, except that of `Unavailable`.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("{0}")]
    Invalid(String),
    #[error("{0} is required")]
    Missing(&'static str),
    #[error("no such {0}")]
    NotFound(&'static str),
    #[error("{0}")]
    Forbidden(&'static str),
    #[error("{0}")]
    Conflict(String),
    #[error("the email or the password is wrong")]
    LoginRejected,
    #[error(
        "no account here has a password yet: create one with the set-up link that the server printed \
         when it started, or with `keyward user add`"
    )]
    NoPasswordsYet,
    #[error("this account has a second factor: give the code from its authenticator app too")]
    CodeRequired,
    #[error("{0}")]
    CodeRejected(&'static str),
    /// It holds the URL of the pages.
    #[error("this server requires a second factor: sign in at {0} to set one up")]
    MustEnrol(String),
    #[error("that needs a fresh sign-in, so nothing was changed: sign in, then do it again")]
    SignInAgain,
    /// A credential that gives no access.
    #[error("{0}")]
    Dead(&'static str),
    #[error("too many {what}: try again in {retry_after} s")]
    Limited { what: &'static str, retry_after: i64 },
    /// Our own trouble. It must never be reported as a bad credential.
    #[error("{0}")]
    Unavailable(String),
}

const ACCESS_ENDED: Fault = Fault::Forbidden("your access has ended");

impl From<StoreError> for Fault {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::AskerEnded => ACCESS_ENDED,
            trouble => Self::Unavailable(trouble.to_string()),
        }
    }
}

impl From<CryptoError> for Fault {
    fn from(error: CryptoError) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Unavailable(cause) => Self::Database(cause),
            refused => Self::Refused(refused.to_string()),
        }
    }
}

/// The required name of a key, an organization or a service account.
fn name(value: &str) -> Result<String, Fault> {
    let name = text::one_line("name", value, 200).map_err(Fault::Invalid)?;
    if name.is_empty() { Err(Fault::Missing("name")) } else { Ok(name) }
}

fn description(value: &str) -> Result<String, Fault> {
    let words = value.split_whitespace().collect::<Vec<_>>().join(" ");
    text::one_line("description", &words, 1000).map_err(Fault::Invalid)
}
