//! `keyward user …`. These work on the database, and a running server follows within a second.

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::output::{self, say};
use super::settings::Settings;
use crate::Error;
use crate::clock::rfc3339;
use crate::rules::accounts::{self, Earlier};
use crate::rules::{Core, operator, organizations};
use crate::store::User;

#[derive(Args)]
pub(super) struct Named {
    /// The account's email, or its id
    email: String,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Args)]
pub(super) struct WithPassword {
    #[command(flatten)]
    user: Named,
    /// Read the password from standard input instead of asking for it
    #[arg(long)]
    password_stdin: bool,
}

#[derive(Subcommand)]
pub(super) enum UserCommand {
    /// Add an account. The first one owns the server
    Add(WithPassword),
    /// List the accounts
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        settings: Settings,
    },
    /// End an account's logins, keys and connected apps, and refuse it from now on
    Disable(Named),
    /// Let a disabled account sign in again. What was revoked stays revoked
    Enable(Named),
    /// Set an account's password, and end its logins. If its email is unconfirmed, all that was
    /// made in it ends too
    ResetPassword(WithPassword),
    /// Give an account an email that you vouch for, or confirm the one that it has. Whoever holds
    /// the account then owns that email's agents
    SetEmail {
        #[command(flatten)]
        user: Named,
        /// The email that it is to have
        new_email: String,
    },
    /// Make an account the server's owner, in place of the present one
    MakeOwner(Named),
    /// Put an account in an organization. A new organization is created, with it as admin
    Join {
        #[command(flatten)]
        user: Named,
        /// The organization's slug
        #[arg(long, value_name = "SLUG")]
        org: String,
        /// admin or member
        #[arg(long, default_value = "member")]
        role: String,
    },
}

impl Named {
    async fn find(&self) -> Result<(Core, User), Error> {
        let core = self.settings.open().await?;
        let account = operator::find(&core, &self.email).await?;
        Ok((core, account.user))
    }

    /// For a command that gives the account something.
    async fn find_grantee(&self) -> Result<(Core, User), Error> {
        let core = self.settings.open().await?;
        let account = operator::find_grantee(&core, &self.email).await?;
        Ok((core, account.user))
    }
}

impl UserCommand {
    pub(super) async fn run(self) -> Result<(), Error> {
        match self {
            Self::Add(WithPassword { user, password_stdin }) => {
                let password = output::password(password_stdin)?;
                let user =
                    operator::add(&user.settings.create().await?, &user.email, &password).await?;
                say(format!(
                    "Added {}{}.",
                    user.name,
                    if user.is_owner { ", who owns this server" } else { "" }
                ))
            }
            Self::List { json, settings } => {
                list(&operator::users(&settings.open().await?).await?, json)
            }
            Self::Disable(named) => {
                let (core, user) = named.find().await?;
                accounts::disable(&core, &user.id).await?;
                say(format!("Disabled {}.", user.name))
            }
            Self::Enable(named) => {
                let (core, user) = named.find_grantee().await?;
                accounts::enable(&core, &user.id).await?;
                say(format!("Enabled {}.", user.name))
            }
            Self::ResetPassword(WithPassword { user, password_stdin }) => {
                reset_password(&user, password_stdin).await
            }
            Self::SetEmail { user, new_email } => set_email(&user, &new_email).await,
            Self::MakeOwner(named) => {
                let (core, user) = named.find_grantee().await?;
                accounts::make_owner(&core, &user.id).await?;
                say(format!("{} now owns this server.", user.name))
            }
            Self::Join { user, org, role } => {
                let role = organizations::role(&role)?;
                let (core, user) = user.find_grantee().await?;
                let (role, joined) = organizations::appoint(&core, &org, &user.id, role).await?;
                say(format!("{} is in {} as {}.", user.name, joined.slug, role.as_str()))
            }
        }
    }
}

async fn reset_password(named: &Named, from_stdin: bool) -> Result<(), Error> {
    let (core, user) = named.find().await?;
    let earlier = accounts::reset_password(&core, &user, &output::password(from_stdin)?).await?;
    say(format!("Set the password of {} and ended their logins.", user.name))?;
    if earlier == Earlier::Ended {
        say("The account came from an admin's invitation link, which anyone may have opened. \
             Every key, connected app and invitation made in it has ended too.")?;
    }
    if user.disabled_at.is_some() {
        say("The account is disabled, and cannot sign in before `keyward user enable`.")?;
    }
    Ok(())
}

async fn set_email(named: &Named, email: &str) -> Result<(), Error> {
    let (core, user) = named.find().await?;
    let earlier = accounts::set_email(&core, &user, email).await?;
    say(format!("Set and confirmed the email of {}.", user.id))?;
    if earlier == Earlier::Ended {
        say(format!(
            "Its keys, connected apps and invitations have ended, since anyone may have made them. \
             Its password still works: if the wrong person may know it, run \
             `keyward user reset-password {}` now.",
            user.id
        ))?;
    }
    Ok(())
}

fn list(users: &[User], as_json: bool) -> Result<(), Error> {
    if as_json {
        let view = |user: &User| {
            json!({
                "id": user.id,
                "email": user.email,
                "email_confirmed": user.email_trusted,
                "owner": user.is_owner,
                "created_at": rfc3339(user.created_at),
                "disabled_at": user.disabled_at.map(rfc3339),
            })
        };
        return say(users.iter().map(view).collect::<Value>());
    }
    let rows = users.iter().map(|user| {
        let marks = [
            (user.is_owner, "owner"),
            (user.disabled_at.is_some(), "disabled"),
            (!user.email_trusted, "no confirmed email"),
        ];
        let marks: Vec<&str> =
            marks.into_iter().filter_map(|(applies, mark)| applies.then_some(mark)).collect();
        [user.id.clone(), user.name.clone(), rfc3339(user.created_at), marks.join(", ")]
    });
    output::table(["ID", "NAME", "CREATED", "NOTES"], rows)
}
