//! From a request to a [`Principal`], or a refusal.
//!
//! `presented` finds the credential, `evidence` reads what the store says of it, `verifier` caches
//! that, and `gate` holds it against the credential table. Only this module makes a `Principal`.

mod aliases;
mod binding;
pub(crate) mod dpop;
mod evidence;
mod external;
#[cfg(fuzzing)]
pub(crate) mod fuzz;
mod gate;
mod identity;
mod landing;
mod layer;
mod presented;
mod principal;
mod remote;
mod replays;
mod stamps;
mod stream;
mod upload;
mod verifier;

pub(crate) use gate::Gate;
pub(crate) use landing::Landing;
pub use layer::{Guard, Guarded};
pub(crate) use presented::bearer;
pub use principal::{Organization, Principal};
pub(crate) use remote::Remote;
pub(crate) use verifier::Verifier;
#[cfg(test)]
pub(crate) use verifier::scene::Scene;
