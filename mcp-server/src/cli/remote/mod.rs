//! The commands that call a running server. They use only the SDK's public API.

mod account;
mod failure;
mod keys;
mod organizations;
mod output;
mod target;

use std::process::ExitCode;

use clap::{Args, Subcommand};

use self::failure::Failure;
use self::output::Output;
use self::target::Target;

#[derive(Debug, Subcommand)]
pub(super) enum Command {
    /// Sign in to a server and save the login
    Login(Remote<account::Login>),
    /// Revoke the saved login and remove it
    Logout(Remote<Nothing>),
    /// Show who the saved login is, or the key in KEYWARD_API_KEY
    Whoami(Remote<Nothing>),
    /// Print the login's JWT, refreshed if need be
    Token(Remote<Nothing>),
    /// Create, list and revoke user, agent and organization keys
    Keys(Remote<keys::Keys>),
    /// Manage organizations, their members and their service accounts
    Org(Remote<organizations::Org>),
}

// A command's own arguments, and those that all share.
#[derive(Debug, Args)]
pub(super) struct Remote<A: Args> {
    #[command(flatten)]
    own: A,
    /// Print JSON, for errors too
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Debug, Args)]
pub(super) struct Nothing {}

impl Command {
    pub(super) async fn run(self) -> ExitCode {
        match self {
            Self::Login(call) => call.run(account::Login::run).await,
            Self::Logout(call) => call.run(async |_, target| account::logout(target).await).await,
            Self::Whoami(call) => call.run(async |_, target| account::whoami(target).await).await,
            Self::Token(call) => call.run(async |_, target| account::token(target).await).await,
            Self::Keys(call) => call.run(keys::Keys::run).await,
            Self::Org(call) => call.run(organizations::Org::run).await,
        }
    }
}

impl<A: Args> Remote<A> {
    async fn run(
        self,
        action: impl AsyncFnOnce(A, &Target) -> Result<Output, Failure>,
    ) -> ExitCode {
        if !self.json {
            show_warnings();
        }
        let outcome = action(self.own, &self.target).await;
        match outcome.and_then(|output| output.print(self.json)) {
            Ok(()) => ExitCode::SUCCESS,
            Err(failure) => failure.report(self.json),
        }
    }
}

/// The SDK warns of what it has survived, such as a refreshed login that could not be saved.
fn show_warnings() {
    let plain = tracing_subscriber::fmt().without_time().with_target(false).with_ansi(false);
    let warnings = plain.with_env_filter("keyward_sdk=warn").with_writer(std::io::stderr);
    // This fails only if there is a subscriber already.
    let _ = warnings.try_init();
}
