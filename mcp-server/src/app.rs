//! The state that the gateway, OAuth and page routes share.

use std::sync::Arc;

use crate::guard::Verifier;
use crate::outbound::{KeySets, OidcProvider};
use crate::pages::{Brand, SignInHook};
use crate::rules::Core;
use crate::rules::tokens::Tokens;

pub(crate) struct App {
    pub(crate) core: Arc<Core>,
    pub(crate) verifier: Arc<Verifier>,
    /// For the URLs of OAuth clients that nobody has signed in with, and of those that someone has.
    /// They are apart so that strangers cannot crowd out the clients in use.
    pub(crate) outbound: [KeySets; 2],
    pub(crate) oidc: Option<OidcProvider>,
    pub(crate) sign_in: Option<SignInHook>,
    pub(crate) brand: Brand,
}

pub(crate) type Routes = axum::Router<Arc<App>>;
pub(crate) type State = axum::extract::State<Arc<App>>;

impl App {
    pub(crate) fn tokens(&self) -> &Tokens {
        &self.verifier.tokens
    }

    pub(crate) fn outbound(&self, confirmed: bool) -> &KeySets {
        &self.outbound[usize::from(confirmed)]
    }

    /// A gateway path as a browser must ask for it.
    pub(crate) fn path(&self, path: &str) -> String {
        format!("{}{path}", self.core.sites.gateway.url.prefix())
    }
}

impl AsRef<Core> for App {
    fn as_ref(&self) -> &Core {
        &self.core
    }
}
