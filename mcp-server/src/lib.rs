//! Keyward server.

#[allow(dead_code, unused_imports)]
mod proxy;
