//! Accounts of people whom another system has identified.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::accounts::{active, blank, insert, set_email};
use super::{Actor, Core, Fault, audit, vouching};
use crate::clock::Millis;
use crate::store::{Account, Change, Identity, StoreError, Unmet, User};
use crate::text;

const MAX_GROUPS: usize = 5000;
const MAX_GROUP_NAME: usize = 512;

pub(crate) const TURNED_AWAY: &str =
    "this person was turned away at their last sign-in: they must sign in here again";

/// Someone whom another system has identified.
pub(crate) struct Outsider<'a> {
    pub(crate) issuer: &'a str,
    pub(crate) subject: &'a str,
    pub(crate) name: Option<&'a str>,
    /// Only an address that the issuer has verified.
    pub(crate) verified_email: Option<&'a str>,
    /// Whether the operator's own services know this person by `subject`.
    pub(crate) shares_subject: bool,
    pub(crate) word: Word<'a>,
    /// When the issuer gave its word, unless that was just now.
    pub(crate) said_at: Option<Millis>,
    pub(crate) linking: Linking<'a>,
}

/// What it takes to join a new identity to the account that has its email.
#[derive(Clone, Copy)]
pub(crate) enum Linking<'a> {
    /// The issuer says who has that address today.
    ByEmail,
    /// The issuer checked the address once, and it may have changed hands since. If anyone can sign in
    /// to the account already, this browser must just have done so.
    WithItsHolder(Option<&'a Actor>),
}

impl<'a> Linking<'a> {
    /// Whoever is linking this identity to their own account.
    pub(crate) fn present(self) -> Option<&'a Actor> {
        match self {
            Self::ByEmail => None,
            Self::WithItsHolder(present) => present,
        }
    }

    fn allows(self, core: &Core, holder: &Account) -> bool {
        let Self::WithItsHolder(present) = self else { return true };
        let config = &core.config;
        let is_held = (config.accounts.passwords && holder.user.password_hash.is_some())
            || holder.identities.iter().any(|it| vouching::provider_of(config, it).is_some())
            || (holder.user.external_id.is_some() && config.jwt_issuer.is_some());
        !is_held
            || present.is_some_and(|it| it.id() == holder.user.id && it.require_fresh(core).is_ok())
    }
}

/// What the issuer says of someone, besides who they are.
#[derive(Clone, Copy)]
pub(crate) enum Word<'a> {
    Nothing,
    /// They are in these groups.
    Groups(&'a [String]),
    /// The same, at a sign-in that the allow-list has passed.
    SignIn(&'a [String]),
}

impl Word<'_> {
    /// The same word, where the allow-list has not passed it.
    pub(crate) fn unadmitted(self) -> Self {
        match self {
            Self::SignIn(groups) => Self::Groups(groups),
            other => other,
        }
    }
}

/// Groups as they are stored. No rule can name one with a line break, so such a one is left out.
fn lines(groups: &[String]) -> Result<String, Fault> {
    let is_usable = |name: &&str| {
        (1..=MAX_GROUP_NAME).contains(&name.len()) && !name.contains(char::is_control)
    };
    let names: BTreeSet<&str> = groups.iter().map(|name| name.trim()).filter(is_usable).collect();
    if names.len() > MAX_GROUPS {
        return Err(Fault::Forbidden("you are in more than 5,000 groups: ask the operator"));
    }
    Ok(Vec::from_iter(names).join("\n"))
}

fn is_usable(subject: &str) -> bool {
    (1..=255).contains(&subject.len()) && !subject.contains(char::is_control)
}

/// The account of an outside identity, which is its issuer and subject. On first sight it is linked
/// to the account with the same verified email, or else gets a new one.
pub(crate) async fn account(core: &Core, outsider: &Outsider<'_>) -> Result<Account, Fault> {
    let Outsider { issuer, subject, .. } = *outsider;
    if !is_usable(subject) {
        return Err(Fault::Dead("the identity has no usable subject"));
    }
    let email = outsider.verified_email.and_then(|email| text::email(email).ok());
    let Some(mut known) = core.store.account_by_identity(issuer, subject).await? else {
        return welcome(core, outsider, email).await;
    };
    renew(core, &mut known, issuer, (outsider.word, outsider.said_at), email.as_deref()).await?;
    let known = active(core, Some(known))?;

    // Someone who was first seen before their email was verified gains it, if it is free.
    let Some(email) = email.filter(|_| known.user.email.is_none()) else { return Ok(known) };
    if core.store.account_by_email(&email).await?.is_none() {
        match set_email(core, &known.user, &email).await {
            Ok(_) | Err(Fault::Conflict(_)) => {}
            Err(fault) => return Err(fault),
        }
    }
    active(core, core.store.account(&known.user.id).await?)
}

async fn welcome(
    core: &Core,
    outsider: &Outsider<'_>,
    email: Option<String>,
) -> Result<Account, Fault> {
    let Outsider { issuer, subject, .. } = *outsider;
    let group_names = match outsider.word {
        Word::Nothing => String::new(),
        Word::Groups(groups) | Word::SignIn(groups) => lines(groups)?,
    };
    let identity = |user: &User| Identity {
        issuer: issuer.to_owned(),
        subject: subject.to_owned(),
        user_id: user.id.clone(),
        group_names: group_names.clone(),
        signed_in_at: core.now(),
        heard_at: outsider.said_at.unwrap_or_else(|| core.now()),
        last_email: email.clone(),
    };
    let external_id = outsider.shares_subject.then_some(subject);
    let holder = match &email {
        Some(email) => core.store.account_by_email(email).await?,
        None => None,
    };
    match holder {
        // Whoever made an account with an unproven email must not receive its true owner's sign-in.
        Some(holder) if holder.user.is_unconfirmed() => {
            return Err(Fault::Forbidden(
                "this email belongs to another account here, which nobody has confirmed: ask the \
                 operator to free it with `keyward user set-email`",
            ));
        }
        Some(holder) if !outsider.linking.allows(core, &holder) => {
            return Err(Fault::Forbidden(
                "an email of yours has an account here: sign in to it the way you did before, then \
                 link this provider under Security",
            ));
        }
        Some(Account { user, .. }) => {
            let change = audit::change(core, "identity_linked", &user.id)?
                .about(Some(&user.id))
                .detail(issuer);
            match core.store.link_identity(&identity(&user), external_id, &change).await {
                Ok(()) | Err(StoreError::Unmet(Unmet::Taken)) => {
                    core.revocations.announce(&user.id)
                }
                Err(error) => return Err(error.into()),
            }
        }
        None if outsider.linking.present().is_some() => {
            return Err(Fault::Forbidden(
                "that account has not verified the email that you have here, so it cannot be linked: \
                 verify it there, or sign out to use it as an account of its own",
            ));
        }
        None => {
            let user = User {
                email_trusted: email.is_some(),
                external_id: external_id.map(str::to_owned),
                email: email.clone(),
                ..blank(core, email.as_deref().or(outsider.name).unwrap_or(subject))?
            };
            insert(core, &user, Some(&identity(&user))).await?;
        }
    }
    // Read again: a parallel request may have made the link first.
    match core.store.account_by_identity(issuer, subject).await? {
        Some(account) => active(core, Some(account)),
        None => {
            Err(Fault::Forbidden("this email belongs to another account here: ask the operator"))
        }
    }
}

/// Keeps the issuer's latest word, in the store and in `account`.
pub(crate) async fn renew(
    core: &Core,
    account: &mut Account,
    issuer: &str,
    (word, said_at): (Word<'_>, Option<Millis>),
    email: Option<&str>,
) -> Result<(), Fault> {
    let Some(identity) = account.identities.iter_mut().find(|it| it.issuer == issuer) else {
        return Ok(());
    };
    let (group_names, signed_in_at) = match word {
        Word::Nothing => return Ok(()),
        Word::Groups(groups) => (lines(groups)?, identity.signed_in_at),
        Word::SignIn(groups) => (lines(groups)?, core.now()),
    };
    let last_email = email.map(str::to_owned).or_else(|| identity.last_email.clone());
    let mut renewed = Identity { group_names, signed_in_at, last_email, ..identity.clone() };
    // Words are ordered by when they were said. A repeated one counts too: it outdates those before it.
    if renewed == *identity && said_at.is_none_or(|at| at <= identity.heard_at) {
        return Ok(());
    }

    renewed.heard_at = said_at.unwrap_or_else(|| core.now().max(identity.heard_at));
    let change = change_of_groups(core, identity, &renewed)?;
    let write = core.store.renew_identity(&renewed, said_at, change.as_ref());
    match core.revocations.around(&renewed.user_id, write).await {
        Ok(()) => *identity = renewed,
        Err(StoreError::Unmet(Unmet::Gone)) => *account = by_later_word(core, &renewed).await?,
        Err(error) => return Err(error.into()),
    }
    Ok(())
}

/// The account of `identity`, of which its issuer has said something newer meanwhile.
async fn by_later_word(core: &Core, identity: &Identity) -> Result<Account, Fault> {
    let is_let_in = |it: &Identity| it.issuer == identity.issuer && it.signed_in_at != 0;
    let account = known(core, &identity.issuer, &identity.subject).await?;
    account.filter(|it| it.identities.iter().any(is_let_in)).ok_or(Fault::Forbidden(TURNED_AWAY))
}

fn change_of_groups(core: &Core, old: &Identity, new: &Identity) -> Result<Option<Change>, Fault> {
    let [before, after] = [old, new].map(|it| it.groups().collect::<BTreeSet<_>>());
    let left = before.difference(&after).map(|name| format!("left {name}"));
    let joined = after.difference(&before).map(|name| format!("joined {name}"));
    let moves: Vec<String> = left.chain(joined).collect();
    if moves.is_empty() {
        return Ok(None);
    }
    let change = audit::change(core, "groups_changed", &new.issuer)?.about(Some(&new.user_id));
    Ok(Some(change.detail(text::cut(&moves.join(", "), 500))))
}

/// The allow-list no longer passes this identity, so its groups count for nothing. Where the provider's
/// word lapses, it lapses now, and if no other holds, all that acts for the account ends for good.
pub(crate) async fn turn_away(core: &Core, issuer: &str, subject: &str) -> Result<(), Fault> {
    let Some(Account { mut identities, .. }) = known(core, issuer, subject).await? else {
        return Ok(());
    };
    let Some(identity) = identities.iter_mut().find(|it| it.issuer == issuer) else {
        return Ok(());
    };
    let heard_at = core.now().max(identity.heard_at);
    let dropped =
        Identity { group_names: String::new(), signed_in_at: 0, heard_at, ..identity.clone() };
    let old = std::mem::replace(identity, dropped.clone());
    if old.signed_in_at == 0 && old.group_names.is_empty() {
        return Ok(());
    }

    let user_id = &dropped.user_id;
    let lapses = vouching::lapses_at(&core.config, &dropped).is_some();
    if lapses && vouching::check(core, &identities).is_err() {
        let change =
            audit::change(core, "user_dropped", user_id)?.about(Some(user_id)).detail(issuer);
        return Ok(core
            .revocations
            .around(user_id, core.store.drop_identity(&dropped, &change))
            .await?);
    }
    let change = change_of_groups(core, &old, &dropped)?;
    Ok(core
        .revocations
        .around(user_id, core.store.renew_identity(&dropped, None, change.as_ref()))
        .await?)
}

/// The account that this identity already has, in whatever state.
pub(crate) async fn known(
    core: &Core,
    issuer: &str,
    subject: &str,
) -> Result<Option<Account>, Fault> {
    Ok(core.store.account_by_identity(issuer, subject).await?)
}

/// Records that an identity provider vouched for someone whom we turned away.
pub(crate) async fn record_refusal(
    core: &Core,
    (issuer, subject): (&str, &str),
    who: Option<&str>,
    why: &str,
    address: Option<IpAddr>,
) -> Result<(), Fault> {
    let change = audit::change(core, "sign_in_failed", &text::tame(who.unwrap_or_default(), 254))?;
    let account = if is_usable(subject) { known(core, issuer, subject).await? } else { None };
    let change = change.about(account.as_ref().map(|it| it.user.id.as_str()));
    Ok(core.store.record(&change.at_address(address).detail(why)).await?)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::clock::SystemClock;
    use crate::config::Config;

    /// As when an ID-JAG was judged fresh, and a sign-in came before its write.
    #[tokio::test]
    async fn an_older_word_gives_way_to_the_one_that_is_stored() {
        let directory = tempfile::tempdir().unwrap();
        let config = Config { data_dir: Some(directory.path().into()), ..Config::default() };
        let core = Core::open(config, Arc::new(SystemClock)).await.unwrap();
        let sign_in = async |group: &str, said_at| {
            let outsider = Outsider {
                issuer: "issuer",
                subject: "ada",
                name: None,
                verified_email: None,
                shares_subject: false,
                word: Word::SignIn(&[group.to_owned()]),
                said_at,
                linking: Linking::ByEmail,
            };
            account(&core, &outsider).await.map(|it| it.identities[0].group_names.clone())
        };
        let earlier = Some(core.now() - 1);
        assert_eq!(sign_in("staff", None).await.unwrap(), "staff");
        assert_eq!(sign_in("admins", earlier).await.unwrap(), "staff");
        assert_eq!(sign_in("sales", Some(core.now())).await.unwrap(), "sales");

        turn_away(&core, "issuer", "ada").await.unwrap();
        assert!(matches!(sign_in("admins", earlier).await, Err(Fault::Forbidden(TURNED_AWAY))));
    }
}
