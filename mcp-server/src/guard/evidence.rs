//! What the store says about a credential right now.

use keyward_sdk::CredentialKind;

use super::principal::{Facts, Organization};
use crate::clock::Millis;
use crate::outbound::PublishedKey;
use crate::rules::agents::Target;
use crate::rules::fetched::{Fetched, Row};
use crate::rules::tokens::{self, Purpose, Tokens, Verified};
use crate::rules::{Core, Fault, accounts, first_use, grants, keys, second_factor, vouching};
use crate::store::{Account, GrantKind, KeyKind, KeyStanding};

/// What a credential was found to be, which never changes.
pub(super) enum Claim {
    Key {
        hash: [u8; 32],
    },
    Token {
        purpose: Purpose,
        grant_id: String,
        agent_id: Option<String>,
        scope: Option<String>,
        /// That of the keys that signed it.
        generation: i64,
        rotation: Option<i64>,
        /// The thumbprint of the key that it is bound to.
        key: Option<String>,
    },
    /// An outside issuer's JWT. We hear of no sign-out there, so it ends at its expiry, or
    /// with the key that signed it.
    External {
        user_id: String,
        until: Millis,
        key: Option<PublishedKey>,
    },
    Local,
}

impl Claim {
    pub(super) fn of_token(core: &Core, verified: Verified) -> Result<Self, Fault> {
        let Verified { purpose, claims, generation } = verified;
        let agent_id = match (purpose, core.catalog().agents.target(&claims.aud)) {
            (Purpose::UserJwt, _) => None,
            (Purpose::AccessToken, Target::Agent(agent, _)) => Some(agent.id.clone()),
            _ => return Err(Fault::Dead("the token's audience is not an MCP server here")),
        };
        Ok(Self::Token {
            purpose,
            grant_id: claims.sid,
            agent_id,
            scope: claims.scope,
            generation,
            rotation: claims.rot,
            key: claims.cnf.map(|cnf| cnf.jkt),
        })
    }

    /// The key or grant behind it, if it is one of ours.
    pub(super) fn row(&self) -> Option<Row<'_>> {
        match self {
            Self::Key { hash } => Some(Row::Key { hash }),
            Self::Token { grant_id, .. } => Some(Row::Grant { id: grant_id }),
            Self::External { .. } | Self::Local => None,
        }
    }

    /// The key that an outside issuer must go on publishing. The store knows nothing of it.
    pub(super) fn outside_key(&self) -> Option<&PublishedKey> {
        match self {
            Self::External { key, .. } => key.as_ref(),
            _ => None,
        }
    }
}

#[derive(Default)]
pub(super) struct Evidence {
    pub(super) facts: Facts,
    /// The user or service account whose access this credential shares.
    pub(super) holder_id: String,
    /// Who minted a key, where that is not its holder.
    pub(super) minter_id: Option<String>,
    /// When the credential itself expires, if it does not say so.
    pub(super) expires_at: Option<Millis>,
    holds_until: Option<Millis>,
    pub(super) rate_limit: Option<i64>,
    pub(super) last_used_at: Option<Millis>,
}

impl Evidence {
    /// When all this may next change with no write.
    pub(super) fn until(&self) -> Millis {
        self.holds_until.unwrap_or(Millis::MAX)
    }
}

/// `Dead` if the credential gives no access, `Unavailable` if the store cannot say.
pub(super) async fn gather(
    core: &Core,
    tokens: &Tokens,
    claim: &Claim,
    fetched: &Fetched,
) -> Result<Evidence, Fault> {
    // A time from before the checks, so that no lapse falls between them and this.
    let began_at = core.now();
    let next_lapse = |account: &Account| vouching::next_lapse(&core.config, account, began_at);
    match claim {
        Claim::Key { hash } => {
            let standing = keys::live(core, fetched, hash).await?;
            let holds_until = earlier(standing.key.expires_at, next_lapse(&standing.minter));
            Ok(Evidence { holds_until, ..of_key(standing) })
        }
        Claim::Token { generation, .. } if !tokens.has_generation(*generation) => {
            Err(Fault::Dead("the key that signed this token was withdrawn"))
        }
        Claim::Token { purpose, grant_id, agent_id, scope, rotation, key, .. } => {
            let (grant, account) = fetched
                .grant(core, grant_id)
                .await?
                .ok_or(Fault::Dead("this access has ended: sign in again"))?;
            let credential = match (purpose, grant.kind) {
                (Purpose::UserJwt, GrantKind::Login) => CredentialKind::UserJwt,
                (Purpose::AccessToken, GrantKind::Consent | GrantKind::Client)
                    if grant.agent_id == *agent_id =>
                {
                    CredentialKind::McpToken
                }
                _ => return Err(Fault::Dead("the token does not match its grant")),
            };
            let live = grants::standing(core, grant, account)?;
            if let Some(rotation) = rotation {
                first_use::note(core, &live.grant, *rotation).await;
            }
            let subject = live.subject();
            let holds_until =
                earlier(grants::ends_at(&live.grant), live.account.as_ref().and_then(next_lapse));
            let grant = live.grant;
            // A workload's rule may have lost a scope since.
            let scope = if grant.is_workloads() { Some(grant.scope) } else { scope.clone() };
            let facts = Facts {
                credential: Some(credential),
                credential_id: grant.id,
                subject: subject.clone(),
                agent_id: grant.agent_id,
                client_id: grant.client_id,
                scope,
                key: key.clone(),
                ..live.account.map(person).unwrap_or_default()
            };
            Ok(Evidence {
                facts,
                holder_id: subject,
                holds_until,
                last_used_at: Some(grant.last_used_at),
                ..Evidence::default()
            })
        }
        Claim::External { user_id, key, until } => {
            if let Some(key) = key {
                key.confirm(core.now()).await?;
            }
            // Expiry comes last, so that it hides no other end from a call that still waits.
            let evidence = of_user(core, user_id, Some(CredentialKind::UserJwt)).await?;
            if let Some(account) = &evidence.facts.account {
                second_factor::require_none(core, &account.user)?;
            }
            if core.now() >= *until {
                return Err(tokens::EXPIRED);
            }
            let lapse = evidence.facts.account.as_ref().and_then(next_lapse);
            Ok(Evidence { holds_until: earlier(Some(*until), lapse), ..evidence })
        }
        Claim::Local => of_user(core, accounts::LOCAL_USER, None).await,
    }
}

fn earlier(one: Option<Millis>, other: Option<Millis>) -> Option<Millis> {
    one.into_iter().chain(other).min()
}

fn person(account: Account) -> Facts {
    let organizations = account
        .memberships
        .iter()
        .map(|(member, row)| Organization::new(row, Some(member.role)))
        .collect();
    Facts {
        subject: account.user.id.clone(),
        organizations,
        account: Some(account),
        ..Facts::default()
    }
}

async fn of_user(
    core: &Core,
    id: &str,
    credential: Option<CredentialKind>,
) -> Result<Evidence, Fault> {
    let account = accounts::current(core, id).await?;
    Ok(Evidence {
        facts: Facts { credential, ..person(account) },
        holder_id: id.to_owned(),
        ..Evidence::default()
    })
}

fn of_key(KeyStanding { key, organization, minter }: KeyStanding) -> Evidence {
    let organizations = organization.iter().map(|row| Organization::new(row, None)).collect();
    let facts = match key.kind {
        KeyKind::User => person(minter),
        // Even one that ends with its minter's access must not pass for them.
        KeyKind::Organization => {
            let subject = key.service_account_id.clone().or(key.organization_id.clone());
            Facts { subject: subject.unwrap_or_default(), organizations, ..Facts::default() }
        }
        KeyKind::Agent => {
            let subject = format!("agent:{}", key.agent_id.as_deref().unwrap_or_default());
            Facts { subject, agent_id: key.agent_id.clone(), organizations, ..Facts::default() }
        }
    };
    let scope = key.scope.map(|scope| scope.as_str().to_owned());
    Evidence {
        facts: Facts {
            credential: Some(key.kind.credential()),
            credential_id: key.id,
            scope,
            mcp_scopes: key.mcp_scopes,
            ..facts
        },
        minter_id: key.service_account_id.is_some().then(|| key.user_id.clone()),
        holder_id: key.service_account_id.unwrap_or(key.user_id),
        expires_at: key.expires_at,
        holds_until: None,
        rate_limit: key.rate_limit,
        last_used_at: key.last_used_at,
    }
}
