//! Who is at the other end: the peer, or whoever a trusted proxy says it is passing on.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Once};

use axum::extract::{ConnectInfo, FromRequestParts};
use http::request::Parts;
use http::{Extensions, HeaderMap, HeaderName};

use crate::rules::Core;

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

pub(crate) fn is_trusted_proxy(core: &Core, address: IpAddr) -> bool {
    core.config.trusted_proxies.iter().any(|network| network.0.contains(&address.to_canonical()))
}

/// `None` when the embedding server does not supply [`ConnectInfo`].
pub(crate) fn client_address(
    core: &Core,
    headers: &HeaderMap,
    extensions: &Extensions,
) -> Option<IpAddr> {
    let mut address = extensions.get::<ConnectInfo<SocketAddr>>()?.ip().to_canonical();
    if !is_trusted_proxy(core, address) {
        return Some(address);
    }
    // Each proxy appends its own peer, so only the entries on the right can be believed.
    let lines = headers.get_all(FORWARDED_FOR).into_iter().rev();
    for hop in lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b',')) {
        let hop = std::str::from_utf8(hop).unwrap_or_default().trim();
        let Ok(hop) =
            hop.parse::<IpAddr>().or_else(|_| hop.parse::<SocketAddr>().map(|hop| hop.ip()))
        else {
            break;
        };
        address = hop.to_canonical();
        if !is_trusted_proxy(core, address) {
            break;
        }
    }
    Some(address)
}

pub(crate) struct ClientAddress(pub(crate) Option<IpAddr>);

impl<S: AsRef<Core> + Send + Sync> FromRequestParts<Arc<S>> for ClientAddress {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, state: &Arc<S>) -> Result<Self, Infallible> {
        static WARNING: Once = Once::new();
        let core = S::as_ref(state);
        if core.config.trusted_proxies.is_empty() && parts.headers.contains_key(FORWARDED_FOR) {
            WARNING.call_once(|| {
                tracing::warn!(
                    "requests come through a proxy, so all callers share its address: \
                    set trusted_proxies"
                );
            });
        }
        Ok(Self(client_address(core, &parts.headers, &parts.extensions)))
    }
}
