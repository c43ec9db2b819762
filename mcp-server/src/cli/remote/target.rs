use std::path::PathBuf;

use clap::Args;
use etcetera::BaseStrategy;
use keyward_sdk::platform::Platform;
use keyward_sdk::store::FileStore;
use keyward_sdk::{Client, ClientBuilder, Profile, Surface};

use super::Failure;

const DEFAULT_URL: &str = "http://127.0.0.1:9080";

// Which server to call, and where its login is kept.
#[derive(Debug, Args)]
#[command(next_help_heading = "Server")]
pub(super) struct Target {
    /// The server [default: http://127.0.0.1:9080, or the profile's hosts]
    #[arg(long, global = true, env = "KEYWARD_URL")]
    url: Option<String>,
    /// The API surface, if it has a host of its own
    #[arg(long, global = true, env = "KEYWARD_API_URL", value_name = "URL")]
    api_url: Option<String>,
    /// Call beeos, gridos or b3os instead of a Keyward server
    #[arg(long, global = true)]
    profile: Option<Platform>,
    /// Sign in at this Supabase project, as GridOS does
    #[arg(
        long,
        global = true,
        env = "KEYWARD_SUPABASE_URL",
        value_name = "URL",
        requires = "supabase_key"
    )]
    supabase_url: Option<String>,
    /// The Supabase project's public key
    #[arg(
        long,
        global = true,
        env = "KEYWARD_SUPABASE_KEY",
        value_name = "KEY",
        requires = "supabase_url"
    )]
    supabase_key: Option<String>,
    /// The file of saved logins [default: keyward/logins.json in your configuration directory]
    #[arg(long, global = true, env = "KEYWARD_LOGINS", value_name = "FILE")]
    logins: Option<PathBuf>,
    /// Allow http:// beyond loopback, where anyone on the path can read your credentials
    #[arg(long, global = true)]
    danger_allow_plain_http: bool,
}

impl Target {
    pub fn client(&self) -> Result<Client, Failure> {
        Ok(self.builder()?.build()?)
    }

    pub fn builder(&self) -> Result<ClientBuilder, Failure> {
        let builder = Client::builder(self.profile()).store(FileStore::new(self.logins()?));
        Ok(if self.danger_allow_plain_http { builder.danger_allow_plain_http() } else { builder })
    }

    fn profile(&self) -> Profile {
        let mut profile = match self.profile {
            None => Profile::keyward(DEFAULT_URL),
            Some(Platform::GridOs) => Profile::gridos(),
            Some(Platform::B3Os) => Profile::b3os(),
            Some(_) => Profile::beeos(),
        };
        if let Some(url) = &self.url {
            profile = profile.url(url);
        }
        if let Some(url) = &self.api_url {
            profile = profile.surface_url(Surface::Api, url);
        }
        match (&self.supabase_url, &self.supabase_key) {
            (Some(url), Some(key)) => profile.supabase(url, key),
            _ => profile,
        }
    }

    fn logins(&self) -> Result<PathBuf, Failure> {
        if let Some(path) = &self.logins {
            return Ok(path.clone());
        }
        let home = etcetera::choose_base_strategy()
            .map_err(|_| Failure::usage("there is no home directory: name a file with --logins"))?;
        Ok(home.config_dir().join("keyward").join("logins.json"))
    }
}
