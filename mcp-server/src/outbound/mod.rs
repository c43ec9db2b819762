//! Requests that the server makes for itself: metadata documents, key sets, OpenID Connect.

mod addresses;
mod fetcher;
pub(crate) mod foreign_jwt;
mod key_sets;

pub(crate) use fetcher::{Answer, FetchError, Fetcher};
pub(crate) use key_sets::KeySets;
