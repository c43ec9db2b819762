//! A client that refreshes logins and sends each credential only to the surface it belongs to.

pub mod platform;
mod surface;

pub use surface::{CredentialKind, Surface};
