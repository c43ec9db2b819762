//! The keyring store, on keyring-core's in-memory back end, so that no real keyring is touched.

use keyward_sdk::ErrorKind;
use keyward_sdk::store::KeyringStore;

use crate::support::*;

#[tokio::test]
async fn a_login_in_the_keyring_is_shared_refreshed_and_removed_and_a_damaged_one_is_kept() {
    keyring_core::set_default_store(keyring_core::mock::Store::new().unwrap());
    let (gateway, directory) = (Gateway::start(), tempfile::tempdir().unwrap());
    let lock = directory.path().join("lock");
    let builder = || gateway.builder().store(KeyringStore::new("keyward-test", &lock));
    let (first, second) = (gateway.login(builder()).await, builder().build().unwrap());
    gateway.clock.advance(minutes(61));
    tokio::try_join!(first.api().get("/x").send(), second.api().get("/x").send()).unwrap();
    assert_eq!((gateway.refreshes(), std::fs::read(&lock).unwrap().len()), (1, 0));

    let entry =
        keyring_core::Entry::new("keyward-test", &format!("login {}", gateway.mock.url)).unwrap();
    assert!(entry.get_password().unwrap().contains("refresh-2"));
    first.logout().await.unwrap();
    assert!(matches!(entry.get_secret(), Err(keyring_core::Error::NoEntry)));

    entry.set_secret(b"{").unwrap();
    fails(first.logout().await, ErrorKind::Store, "of \"keyward-test\": it is damaged");
    assert_eq!(entry.get_secret().unwrap(), b"{");
}
