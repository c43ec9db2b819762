//! Passwords: Argon2id off the async threads, and limits on guessing.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use secrecy::{ExposeSecret, SecretString};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::hashing;
use super::limiter::{self, Bucket, Quota};
use super::{Core, Fault, audit, vouching};
use crate::clock::MINUTE;
use crate::store::Account;
use crate::text;

pub(crate) const MIN_CHARACTERS: usize = 8;
const MAX_BYTES: usize = 1024;
/// Sign-ins that may wait for their turn to hash.
const QUEUE: usize = 256;

const fn failures(limit: i64, what: &'static str) -> Quota {
    Quota { limit, window: 15 * MINUTE, what }
}
const FROM_ONE_PLACE: Quota = failures(10, "wrong passwords");
const FROM_ONE_ADDRESS: Quota = failures(100, "failed sign-ins from this address");
const FROM_STRANGERS: Quota = failures(100, "failed sign-ins to this account from new places");

/// Each hash takes 19 MiB and a whole core, so only a few run at once and the queue is bounded.
pub(super) struct Hasher {
    running: Arc<Semaphore>,
    waiting: Semaphore,
}

impl Default for Hasher {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            running: Arc::new(Semaphore::new((cores / 2).clamp(1, 4))),
            waiting: Semaphore::new(QUEUE),
        }
    }
}

struct Turn(OwnedSemaphorePermit);

impl Hasher {
    async fn turn(&self) -> Result<Turn, Fault> {
        let busy = || Fault::Unavailable("too many passwords are waiting to be checked".to_owned());
        let _place = self.waiting.try_acquire().map_err(|_| busy())?;
        Arc::clone(&self.running).acquire_owned().await.map(Turn).map_err(|_| busy())
    }
}

impl Turn {
    /// The turn ends when the work does, even if the caller has gone.
    async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce() -> Option<T> + Send + 'static,
    ) -> Result<T, Fault> {
        let done = tokio::task::spawn_blocking(move || {
            let _permit = self.0;
            work()
        });
        done.await
            .ok()
            .flatten()
            .ok_or_else(|| Fault::Unavailable("password hashing failed".to_owned()))
    }
}

/// Checks a new password against the rules and hashes it.
pub(super) async fn hash_new(core: &Core, password: &SecretString) -> Result<String, Fault> {
    let typed = password.expose_secret();
    if typed.chars().count() < MIN_CHARACTERS {
        return Err(Fault::Invalid(format!(
            "the password must have at least {MIN_CHARACTERS} characters"
        )));
    }
    check_length(typed)?;
    let password = password.clone();
    core.hasher.turn().await?.run(move || hashing::hash(password.expose_secret())).await
}

fn check_length(password: &str) -> Result<(), Fault> {
    if password.len() > MAX_BYTES {
        return Err(Fault::Invalid(format!("the password is longer than {MAX_BYTES} bytes")));
    }
    Ok(())
}

/// Takes as long without a hash as with one, so that the time does not tell which emails exist.
fn matches(password: &str, stored: Option<&str>) -> Option<bool> {
    match stored {
        Some(hash) => hashing::verify(password, hash),
        None => hashing::hash(password).map(|_| false),
    }
}

pub(crate) struct Attempt<'a> {
    pub(crate) email: &'a str,
    pub(crate) password: &'a SecretString,
    pub(crate) address: Option<IpAddr>,
    /// Identifies a browser or login that has proved it was signed in to this account before.
    pub(crate) device: Option<&'a str>,
}

/// Strangers share one allowance for each account. A device or address that has signed in before
/// has its own, so that strangers cannot lock the owner out.
///
/// An account's allowances are for guesses at the password that `stored` is the hash of, so a new
/// password starts with new ones, on every node.
async fn account_buckets(
    core: &Core,
    email: &str,
    stored: Option<&str>,
    attempt: &Attempt<'_>,
) -> Result<Vec<Bucket>, Fault> {
    let (network, stored) = (limiter::network(attempt.address), stored.unwrap_or_default());
    let place = attempt.device.unwrap_or(&network);
    let mut buckets = vec![core.limiter.bucket(FROM_ONE_PLACE, &[email, stored, place])];
    if attempt.device.is_none() && !core.store.is_known_address(email, &network).await? {
        buckets.push(core.limiter.bucket(FROM_STRANGERS, &[email, stored]));
    }
    Ok(buckets)
}

/// This holds for every email alike, or its refusals would show which accounts exist.
fn address_bucket(core: &Core, attempt: &Attempt<'_>) -> Option<Bucket> {
    let address = attempt.address.filter(|_| attempt.device.is_none())?;
    Some(core.limiter.bucket(FROM_ONE_ADDRESS, &[&limiter::network(Some(address))]))
}

pub(super) fn require_in_use(core: &Core) -> Result<(), Fault> {
    let is_in_use = core.config.accounts.passwords;
    if is_in_use { Ok(()) } else { Err(Fault::Forbidden("this server does not use passwords")) }
}

/// Whether any password could sign anyone in. No account is ever deleted, so a yes is remembered.
pub(crate) async fn any_is_set(core: &Core) -> Result<bool, Fault> {
    if !core.has_passwords.load(Relaxed) && core.store.has_password_account().await? {
        core.has_passwords.store(true, Relaxed);
    }
    Ok(core.has_passwords.load(Relaxed))
}

/// The account that this email and password open. An unknown email, a disabled account and a wrong
/// password do the same work and get the same answer.
pub(crate) async fn verify(core: &Core, attempt: Attempt<'_>) -> Result<Account, Fault> {
    require_in_use(core)?;
    check_length(attempt.password.expose_secret())?;
    let email = text::email(attempt.email).map_err(|_| Fault::LoginRejected)?;

    // Checked before other buckets are made, so that one address cannot crowd them out.
    let address = address_bucket(core, &attempt);
    address.iter().try_for_each(|bucket| bucket.peek(core))?;
    if !any_is_set(core).await? {
        return Err(Fault::NoPasswordsYet);
    }
    let account = core.store.account_by_email(&email).await?;
    let user = account.as_ref().map(|account| &account.user);
    let stored =
        user.filter(|user| user.disabled_at.is_none()).and_then(|user| user.password_hash.clone());
    let mut buckets = account_buckets(core, &email, stored.as_deref(), &attempt).await?;
    buckets.extend(address);
    buckets.iter().try_for_each(|bucket| bucket.peek(core))?;

    // Counted before hashing, so that guesses made in parallel cannot overshoot.
    let turn = core.hasher.turn().await?;
    for bucket in &buckets {
        bucket.take(core).await?;
    }
    let password = attempt.password.clone();
    let right = turn.run(move || matches(password.expose_secret(), stored.as_deref())).await?;

    // An unknown email is not recorded: people type passwords into that field.
    let user_id = user.map(|user| user.id.clone());
    match account {
        Some(account) if right => {
            join_all(buckets.iter().map(|bucket| bucket.refund(core))).await;
            if vouching::check(core, &account.identities).is_err() {
                return Err(Fault::Forbidden(
                    "this account must sign in with its provider again before its password works",
                ));
            }
            Ok(account)
        }
        _ => {
            let change = audit::change(core, "sign_in_failed", "")?.about(user_id.as_deref());
            core.store.record(&change.at_address(attempt.address)).await?;
            Err(Fault::LoginRejected)
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn no_more_than_256_sign_ins_wait_for_the_hashes_that_run() {
        let hasher = Hasher::default();
        let running = Vec::from_iter(std::iter::from_fn(|| hasher.turn().now_or_never()?.ok()));
        let cores = std::thread::available_parallelism().unwrap().get();
        assert_eq!(running.len(), (cores / 2).clamp(1, 4));

        let mut waiting = Vec::from_iter((0..256).map(|_| Box::pin(hasher.turn())));
        assert!(waiting.iter_mut().all(|turn| turn.now_or_never().is_none()));
        assert!(matches!(hasher.turn().now_or_never(), Some(Err(Fault::Unavailable(_)))));

        drop(running);
        for turn in waiting {
            assert!(turn.await.is_ok());
        }
    }
}
