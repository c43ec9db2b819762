//! Clients that share a store, and logins that replace one another.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use keyward_sdk::store::{FileStore, MemoryStore, SavedLogin, Store};
use keyward_sdk::{Client, ErrorKind, Login, Profile};
use serde_json::json;

use crate::support::*;

const BOUND: Duration = Duration::from_secs(1);

fn jwt(session: &str, serial: u32) -> String {
    let claims = json!({"sid": session, "jti": serial}).to_string();
    format!("eyJhbGciOiJFUzI1NiJ9.{}.c2ln", BASE64_URL_SAFE_NO_PAD.encode(claims))
}

async fn adopt(client: &Client, jwt: &str, refresh_token: Option<&str>) {
    client.login(Login::tokens(jwt.parse().unwrap(), refresh_token)).await.unwrap();
}

#[tokio::test]
async fn a_sign_in_or_out_elsewhere_is_followed_within_a_second_though_the_old_jwt_still_works() {
    let (mock, clock) = (Mock::new(|_| Reply::ok()), TestClock::new());
    let directory = tempfile::tempdir().unwrap();
    let [ours, theirs] = [(); 2].map(|()| {
        let store = FileStore::new(directory.path().join("logins.json"));
        builder(Profile::beeos(), &mock).clock(clock.clone()).store(store).build().unwrap()
    });
    let calls = || (0..8).map(|_| ours.api().get("/x").send());

    for person in ["ada", "bob"] {
        adopt(&theirs, &jwt(person, 1), None).await;
        clock.advance(BOUND);
        futures_util::future::try_join_all(calls()).await.unwrap();
        assert!(mock.seen().iter().rev().take(8).all(|it| it.bearer() == Some(&jwt(person, 1))));
    }

    theirs.logout().await.unwrap();
    clock.rewind(BOUND);
    for outcome in futures_util::future::join_all(calls()).await {
        fails(outcome, ErrorKind::LoginRequired, "not signed in");
    }
}

#[derive(Debug, Default)]
struct Watched {
    inner: MemoryStore,
    reads: AtomicUsize,
    /// A read waits for this, and fails if it holds an error.
    trouble: Mutex<Option<io::ErrorKind>>,
}

impl Store for Watched {
    fn lock(&self, name: &str) -> io::Result<Box<dyn Send>> {
        self.inner.lock(name)
    }

    fn load(&self, name: &str) -> io::Result<Option<SavedLogin>> {
        self.reads.fetch_add(1, Ordering::SeqCst);
        self.trouble.lock().unwrap().map_or_else(|| self.inner.load(name), |kind| Err(kind.into()))
    }

    fn save(&self, name: &str, login: &SavedLogin) -> io::Result<()> {
        self.inner.save(name, login)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.inner.remove(name)
    }
}

#[tokio::test]
#[expect(clippy::await_holding_lock, reason = "it is the store that is kept waiting")]
async fn the_store_is_read_once_a_second_and_its_trouble_stops_no_request() {
    let (gateway, store) = (Gateway::start(), Arc::new(Watched::default()));
    let client = gateway.login(gateway.builder().store(Arc::clone(&store))).await;
    let reads_for_five_calls = async || {
        gateway.clock.advance(BOUND);
        store.reads.store(0, Ordering::SeqCst);
        for _ in 0..5 {
            client.api().get("/x").send().await.unwrap();
        }
        store.reads.load(Ordering::SeqCst)
    };
    assert_eq!(reads_for_five_calls().await, 1);

    *store.trouble.lock().unwrap() = Some(io::ErrorKind::PermissionDenied);
    assert_eq!(reads_for_five_calls().await, 1);

    let _stuck = store.trouble.lock().unwrap();
    assert_eq!(reads_for_five_calls().await, 1);
}

#[tokio::test]
async fn a_login_that_is_replaced_is_revoked_whoever_made_it() {
    let (gateway, store) = (Gateway::start(), MemoryStore::new());
    let again = || async { Ok(Login::password("bob@example.com", PASSWORD)) };
    gateway.login(gateway.builder().store(store.clone())).await;
    let client = gateway.login(gateway.builder().store(store).on_login_required(again)).await;

    gateway.fail(1, || Fault::Instead(Reply::json(404, "")));
    gateway.clock.advance(minutes(61));
    client.api().get("/x").send().await.unwrap();

    let revoked = gateway.mock.seen().into_iter().filter(|seen| seen.line == LOGOUT);
    let revoked: Vec<_> = revoked.map(|seen| seen.json()["refresh_token"].take()).collect();
    assert_eq!(revoked, ["refresh-1", "refresh-2"]);
}

#[tokio::test]
async fn newer_tokens_of_the_same_login_do_not_revoke_it() {
    let mock = Mock::new(|_| Reply::json(204, ""));
    let client = builder(Profile::keyward(""), &mock).build().unwrap();
    adopt(&client, &jwt("ada", 1), Some("first")).await;
    adopt(&client, &jwt("ada", 2), Some("second")).await;
    adopt(&client, JWT, Some("second")).await;
    adopt(&client, JWT, None).await;
    assert!(mock.seen().is_empty());

    adopt(&client, &jwt("bob", 1), None).await;
    assert_eq!((&*mock.last().line, mock.last().bearer()), (LOGOUT, Some(JWT)));
}

#[tokio::test]
async fn a_replaced_login_that_cannot_be_revoked_is_logged_and_stops_no_sign_in() {
    let (mock, log) = (Mock::new(|_| Reply::lost()), Log::capture());
    let client = builder(Profile::keyward(""), &mock).build().unwrap();
    adopt(&client, &jwt("ada", 1), Some("first")).await;
    adopt(&client, &jwt("bob", 1), Some("second")).await;
    assert_eq!(client.user_jwt().await.unwrap().expose(), jwt("bob", 1));
    assert!(log.text().contains("cannot revoke a login"));
}

#[tokio::test]
async fn a_callback_that_is_overtaken_does_not_revoke_the_login_that_others_use() {
    for (session, revoked) in [("bob", &["ours"][..]), ("ada", &[])] {
        let (mock, store) = (Mock::new(|_| Reply::json(204, "")), MemoryStore::new());
        let sharing = || builder(Profile::keyward(""), &mock).store(store.clone());
        let theirs = sharing().build().unwrap();
        let ours = sharing().on_login_required(move || {
            let theirs = theirs.clone();
            async move {
                adopt(&theirs, &jwt("ada", 1), Some("theirs")).await;
                Ok(Login::tokens(jwt(session, 2).parse()?, Some("ours")))
            }
        });

        assert_eq!(ours.build().unwrap().user_jwt().await.unwrap().expose(), jwt("ada", 1));
        let ended = mock.seen().into_iter().map(|seen| seen.json()["refresh_token"].take());
        assert_eq!(ended.collect::<Vec<_>>(), revoked);
    }
}
