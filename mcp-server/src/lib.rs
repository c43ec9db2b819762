//! Keyward server.
