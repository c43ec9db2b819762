//! `org …`. Members are named by email or id, and service accounts by name or id.

use clap::{Args, Subcommand};
use keyward_sdk::model::{NewServiceAccount, Organization, Role};
use keyward_sdk::{Client, OrganizationHandle};

use super::account::read_stdin;
use super::output::{cell, time};
use super::{Failure, Output};

#[derive(Debug, Args)]
pub(in crate::cli) struct Org {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, Subcommand)]
enum Action {
    /// Create an organization, with you as its admin
    Create {
        name: String,
        /// Its short name [default: made from the name]
        #[arg(long)]
        slug: Option<String>,
    },
    /// List your organizations
    List,
    /// List an organization's members
    Members { org: String },
    /// Make a member an admin or a plain member
    SetRole { org: String, email: String, role: Role },
    /// Remove a member, which ends their access
    RemoveMember { org: String, email: String },
    /// Print a link with which someone can join
    Invite {
        org: String,
        email: String,
        /// admin or member
        #[arg(long, default_value = "member")]
        role: Role,
    },
    /// List open invitations
    Invitations { org: String },
    /// Withdraw an invitation
    Uninvite { org: String, id: String },
    /// Join an organization
    Accept {
        /// The invitation's link [default: read from standard input]
        link: Option<String>,
    },
    /// Manage service accounts
    #[command(subcommand)]
    ServiceAccounts(ServiceAccounts),
}

#[derive(Debug, Subcommand)]
enum ServiceAccounts {
    /// Create a service account; `keyward keys create --org` then gives it keys
    Create {
        org: String,
        name: String,
        /// What it is for
        #[arg(long, value_name = "TEXT")]
        description: Option<String>,
        /// What it may do on B3OS, such as workflow:execute. Repeat it for each
        #[arg(long = "permission", value_name = "PERMISSION")]
        permissions: Vec<String>,
    },
    /// List service accounts
    List { org: String },
    /// Delete a service account and revoke its keys
    Delete { org: String, name: String },
    /// Disable a service account, on B3OS
    Disable { org: String, name: String },
    /// Enable a service account again, on B3OS
    Enable { org: String, name: String },
}

impl Org {
    pub(super) async fn run(self, client: &Client) -> Result<Output, Failure> {
        Ok(match self.action {
            Action::Create { name, slug } => {
                one(&client.create_organization(&name, slug.as_deref()).await?, "Created")
            }
            Action::List => Output::table(
                &client.organizations().await?,
                ["ID", "SLUG", "NAME", "ROLE"],
                |it| [it.id.clone(), it.slug.clone(), it.name.clone(), cell(it.role)],
            ),
            Action::Members { org } => Output::table(
                &client.organization(&org).members().await?,
                ["ID", "EMAIL", "ROLE", "JOINED"],
                |it| {
                    [
                        it.user_id.clone(),
                        cell(it.email.as_ref()),
                        cell(it.role),
                        time(Some(it.joined_at)),
                    ]
                },
            ),
            Action::SetRole { org, email, role } => {
                let organization = client.organization(&org);
                organization.set_role(&member_id(&organization, &email).await?, role).await?;
                Output::done(format!("The role of {email} in {org} is now {role}."))
            }
            Action::RemoveMember { org, email } => {
                let organization = client.organization(&org);
                organization.remove_member(&member_id(&organization, &email).await?).await?;
                Output::done(format!("Removed {email} from {org}."))
            }
            Action::Invite { org, email, role } => {
                let invitation = client.organization(&org).invite(&email, role).await?;
                let until = time(Some(invitation.info.expires_at));
                Output::secret("url", invitation.expose_url(), &invitation.info)
                    .remark(format!("Give this link to {email}. It works once, until {until}."))
            }
            Action::Invitations { org } => Output::table(
                &client.organization(&org).invitations().await?,
                ["ID", "EMAIL", "ROLE", "EXPIRES"],
                |it| [it.id.clone(), it.email.clone(), cell(it.role), time(Some(it.expires_at))],
            ),
            Action::Uninvite { org, id } => {
                client.organization(&org).revoke_invitation(id.trim()).await?;
                Output::done("Withdrew the invitation.")
            }
            Action::Accept { link } => {
                one(&client.accept_invitation(&link.map_or_else(read_stdin, Ok)?).await?, "Joined")
            }
            Action::ServiceAccounts(action) => action.run(client).await?,
        })
    }
}

impl ServiceAccounts {
    async fn run(self, client: &Client) -> Result<Output, Failure> {
        Ok(match self {
            Self::Create { org, name, description, permissions } => {
                let mut new = NewServiceAccount::named(&name).permissions(permissions);
                if let Some(text) = description {
                    new = new.description(text);
                }
                let account = client.organization(&org).create_service_account_with(new).await?;
                Output::new(&account, [account.id.clone()])
                    .remark(format!("Created service account {name}."))
            }
            Self::List { org } => Output::table(
                &client.organization(&org).service_accounts().await?,
                ["ID", "NAME", "DESCRIPTION"],
                |it| [it.id.clone(), it.name.clone(), cell(it.description.as_ref())],
            ),
            Self::Delete { org, name } => {
                let organization = client.organization(&org);
                organization
                    .delete_service_account(&service_account_id(&organization, &name).await?)
                    .await?;
                Output::done(format!("Deleted service account {name}, and revoked its keys."))
            }
            Self::Disable { org, name } => {
                let organization = client.organization(&org);
                let id = service_account_id(&organization, &name).await?;
                organization.disable_service_account(&id).await?;
                Output::done(format!("Disabled service account {name}."))
            }
            Self::Enable { org, name } => {
                let organization = client.organization(&org);
                let id = service_account_id(&organization, &name).await?;
                organization.enable_service_account(&id).await?;
                Output::done(format!("Enabled service account {name}."))
            }
        })
    }
}

fn one(organization: &Organization, verb: &str) -> Output {
    Output::new(organization, [organization.slug.clone()])
        .remark(format!("{verb} {}.", organization.name))
}

async fn member_id(organization: &OrganizationHandle, given: &str) -> Result<String, Failure> {
    let members = organization.members().await?;
    let named = members.into_iter().map(|it| (it.user_id.clone(), it.email.unwrap_or(it.user_id)));
    resolve("member", given, named.collect())
}

pub(super) async fn service_account_id(
    organization: &OrganizationHandle,
    given: &str,
) -> Result<String, Failure> {
    let accounts = organization.service_accounts().await?;
    resolve("service account", given, accounts.into_iter().map(|it| (it.id, it.name)).collect())
}

/// An id beats a name, which another user may have chosen to look like it; an exact name beats one
/// in another letter case.
fn resolve(what: &str, given: &str, known: Vec<(String, String)>) -> Result<String, Failure> {
    let given = given.trim();
    (known.iter().find(|(id, _)| id == given))
        .or_else(|| known.iter().find(|(_, name)| name == given))
        .or_else(|| known.iter().find(|(_, name)| name.to_lowercase() == given.to_lowercase()))
        .map(|(id, _)| id.clone())
        .ok_or_else(|| Failure::NotFound(format!("the organization has no {what} {given:?}")))
}
