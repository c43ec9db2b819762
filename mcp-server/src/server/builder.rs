//! Describing a server. Nothing is checked or opened before [`Builder::build`].

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use keyward_sdk::CredentialKind;
use keyward_sdk::platform::Platform;
use rmcp::ServerHandler;
use secrecy::SecretString;

use super::backends::Embedded;
use super::groups::Groups;
use super::table::Table;
use super::tls::Tls;
use super::{Agent, Keyward, chores, owner};
use crate::Error;
use crate::clock::{Clock, SystemClock};
use crate::config::{Config, Files, Note, Secret};
use crate::gateway::Gateway;
use crate::guard::Verifier;
use crate::oauth::{Issuers, OAuth, Outbound};
use crate::outbound::{self, Egress, Provider};
use crate::pages::{Brand, Pages, SignIn, SignInHook};
use crate::rules::tokens::Tokens;
use crate::rules::{Core, accounts};

type Change = Box<dyn FnOnce(&mut Config) -> Result<(), String> + Send + Sync>;

enum Source {
    Ready(Box<Config>),
    File(PathBuf),
    Toml(String),
}

/// Describes a [`Keyward`]. Its methods beat the configuration file, whatever their order.
#[must_use]
pub struct Builder {
    source: Source,
    changes: Vec<Change>,
    agents: Vec<Agent>,
    secret_key: Option<SecretString>,
    owner: Option<(String, SecretString)>,
    sign_in: Option<SignInHook>,
    logo: Option<Vec<u8>>,
    clock: Arc<dyn Clock>,
    prints_setup_link: bool,
}

impl Builder {
    pub(crate) fn new(public_url: Option<String>) -> Self {
        let builder = Self {
            source: Source::Ready(Box::default()),
            changes: Vec::new(),
            agents: Vec::new(),
            secret_key: None,
            owner: None,
            sign_in: None,
            logo: None,
            clock: Arc::new(SystemClock),
            prints_setup_link: true,
        };
        let Some(url) = public_url else { return builder };
        builder.change(move |config| {
            url.parse()
                .map(|url| config.public_url = Some(url))
                .map_err(|problem| format!("the public URL: {problem}"))
        })
    }

    #[cfg(feature = "cli")]
    pub(crate) fn from_config(config: Config) -> Self {
        Self { source: Source::Ready(Box::new(config)), ..Self::new(None) }
    }

    fn change(
        mut self,
        change: impl FnOnce(&mut Config) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        self.changes.push(Box::new(change));
        self
    }

    fn set(self, set: impl FnOnce(&mut Config) + Send + Sync + 'static) -> Self {
        self.change(|config| {
            set(config);
            Ok(())
        })
    }

    /// Protects an rmcp server at `/mcp`, as the agent `default`, open to every account. For more
    /// control use [`agent`](Self::agent).
    pub fn mcp<S: ServerHandler + Send + 'static>(
        self,
        make: impl Fn() -> S + Send + Sync + 'static,
    ) -> Self {
        self.agent(Agent::open_default().mcp(make))
    }

    /// Adds an agent. With none at all, a built-in one answers `whoami` and `echo`.
    pub fn agent(mut self, agent: Agent) -> Self {
        self.agents.push(agent);
        self
    }

    /// Where the SQLite database and the secret key are kept. The default is `./keyward-data`.
    pub fn data_dir(self, directory: impl Into<PathBuf>) -> Self {
        let directory = directory.into();
        self.set(|config| config.data_dir = Some(directory))
    }

    /// Another database: `sqlite:PATH`, or with the `postgres` feature, `postgres://…`.
    pub fn database(self, url: impl Into<String>) -> Self {
        let url = Secret::Text(url.into().into());
        self.set(|config| config.database = Some(url.into()))
    }

    /// The secret that seals the signing keys: at least 32 random characters, the same on every
    /// node. The default is `KEYWARD_SECRET_KEY`, or else `secret.key` in the data directory.
    pub fn secret_key(mut self, secret: impl Into<String>) -> Self {
        self.secret_key = Some(secret.into().into());
        self
    }

    /// Creates this account as the server's owner, if it has none. The default is
    /// `KEYWARD_OWNER_EMAIL` and `KEYWARD_OWNER_PASSWORD`.
    pub fn owner(mut self, email: impl Into<String>, password: impl Into<String>) -> Self {
        self.owner = Some((email.into(), password.into().into()));
        self
    }

    /// Makes whoever has this email the server's owner, at every start and with no password: the
    /// person whom a provider or your [`SignIn`] gives it as a verified email.
    pub fn always_owned_by(self, email: impl Into<String>) -> Self {
        let email = email.into();
        self.change(move |config| email.parse().map(|email| config.accounts.owner = Some(email)))
    }

    /// Keeps `build` from printing the set-up link of a server that has no owner to standard
    /// error. [`Keyward::setup_link`] still gives it.
    pub fn quiet(mut self) -> Self {
        self.prints_setup_link = false;
        self
    }

    /// Uses your application's sign-in in place of Keyward's passwords.
    pub fn sign_in(mut self, sign_in: impl SignIn) -> Self {
        self.sign_in = Some(SignInHook::new(sign_in));
        self.set(|config| {
            (config.accounts.passwords, config.has_sign_in_hook) = (false, true);
            config.providers.clear();
        })
    }

    /// The name at the top of every page.
    pub fn product_name(self, name: impl Into<String>) -> Self {
        let name = name.into();
        self.set(|config| config.branding.name = name)
    }

    /// The logo beside the name: an SVG, PNG, JPEG or WebP image of up to 128 KiB.
    pub fn logo(mut self, image: impl Into<Vec<u8>>) -> Self {
        self.logo = Some(image.into());
        self
    }

    /// What new keys of `kind` start with, such as `notes_`. Keys minted earlier keep working.
    pub fn key_prefix(self, kind: CredentialKind, prefix: impl Into<String>) -> Self {
        let prefix = prefix.into();
        self.change(move |config| {
            *match kind {
                CredentialKind::UserKey => &mut config.key_prefixes.user,
                CredentialKind::OrganizationKey => &mut config.key_prefixes.organization,
                CredentialKind::AgentKey => &mut config.key_prefixes.agent,
                other => return Err(format!("a {other} is not a key, and has no prefix")),
            } = Some(prefix.parse()?);
            Ok(())
        })
    }

    /// Also serves this platform's key routes, with its key forms and envelopes.
    pub fn profile(self, platform: Platform) -> Self {
        self.change(move |config| {
            platform.to_string().parse().map(|profile| config.profile = Some(profile))
        })
    }

    /// Takes every other setting from a file that `keyward serve --config` takes: TOML, or an MCP
    /// client's JSON.
    pub fn config_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.source = Source::File(path.into());
        self
    }

    /// Like [`config_file`](Self::config_file), from TOML text.
    pub fn config_toml(mut self, toml: impl Into<String>) -> Self {
        self.source = Source::Toml(toml.into());
        self
    }

    /// Replaces the system's clock, for tests.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clock = Arc::new(clock);
        self
    }

    /// Checks the settings, and opens or creates the database and the keys.
    ///
    /// # Errors
    /// If a setting is wrong, the database cannot be opened, or the secret key does not fit it.
    pub async fn build(self) -> Result<Keyward, Error> {
        let mut config = match self.source {
            Source::Ready(config) => *config,
            Source::File(path) => Config::load(&path, &mut Files::default())?,
            Source::Toml(text) => Config::from_toml(&text)?,
        };
        self.changes
            .into_iter()
            .try_for_each(|change| change(&mut config))
            .map_err(Error::Config)?;
        let mut embedded = Embedded::default();
        for Agent { config: mut agent, owner, server, a2a } in self.agents {
            agent.owner = owner.map(|email| email.parse()).transpose().map_err(Error::Config)?;
            agent.check(&config.agents).map_err(Error::Config)?;
            embedded.mcp.extend(server.map(|server| (agent.id.clone(), server)));
            if a2a.as_ref().is_some_and(|a2a| !a2a.card.is_object()) {
                let problem = format!("the card of agent {:?} must be a JSON object", agent.id);
                return Err(Error::Config(problem));
            }
            embedded.a2a.extend(a2a.map(|a2a| (agent.id.clone(), a2a)));
            config.agents.push(agent);
        }
        config.complete()?;
        config.notes.iter().for_each(Note::log);
        if config.agents.is_empty() {
            return Err(Error::Config("the file has no server that can be served".to_owned()));
        }
        if !config.accounts.passwords
            && config.providers.is_empty()
            && config.jwt_issuer.is_none()
            && self.sign_in.is_none()
        {
            return Err(Error::Config(
                "nobody could sign in: turn passwords on, or add [oidc], [providers] or [jwt_issuer]".to_owned(),
            ));
        }
        let read = |path: &PathBuf| {
            std::fs::read(path).map_err(Error::io(format!("read {}", path.display())))
        };
        let logo =
            self.logo.map(Ok).or_else(|| config.branding.logo.as_ref().map(read)).transpose()?;
        let brand = Brand::new(&config.branding.name, logo.as_deref())?;
        let outbound = Outbound::new(&config.oauth.documents)?;
        let egress = Egress::new(&config)?;
        let providers = config.providers.values().map(|settings| Provider::new(settings, &egress));
        let providers: Arc<[Provider]> = providers.collect::<Result<_, _>>()?;
        let platforms = config
            .workload_issuers
            .values()
            .map(|settings| outbound::Platform::new(settings, &egress));
        let issuers = Issuers {
            providers: Arc::clone(&providers),
            platforms: platforms.collect::<Result<_, _>>()?,
        };

        let core = Arc::new(Core::open(config, self.clock).await?);
        let tokens = Tokens::open(&core, self.secret_key).await?;
        let verifier = Arc::new(Verifier::new(Arc::clone(&core), tokens, &egress)?);
        owner::ensure(&core, self.owner).await?;
        if core.config.no_auth {
            accounts::add_local_user(&core).await?;
        }
        let oauth = Arc::new(OAuth::new(&verifier, &brand.name, outbound, issuers));
        let tls = Tls::new(&verifier, &egress)?;
        let pages = Arc::new(Pages {
            core: Arc::clone(&core),
            verifier: Arc::clone(&verifier),
            oauth: Arc::clone(&oauth),
            providers,
            serving: Default::default(),
            certificate_failing: tls.as_ref().map(|tls| tls.health().is_failing),
            sign_in: self.sign_in,
            brand,
        });
        let gateway = Arc::new(Gateway::new(&verifier));
        let groups = Arc::new(Groups { core, verifier, gateway, oauth, pages, tls });
        let keyward =
            Keyward { table: Arc::new(Table::new(&groups, embedded, egress).await?), groups };
        chores::start(&keyward.groups.verifier);
        if self.prints_setup_link
            && let Some(link) = keyward.setup_link().await?
        {
            eprintln!(
                "This server has no owner yet. Open this link to create the first account:\n{link}"
            );
        }
        Ok(keyward)
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("agents", &self.agents).finish_non_exhaustive()
    }
}
