//! Signing in and out, and the application's callback.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use keyward_sdk::store::MemoryStore;
use keyward_sdk::{Client, ClientBuilder, ErrorKind, Login};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use crate::support::*;

fn ada() -> Login {
    Login::password("ada@example.com", PASSWORD)
}

fn counting(builder: ClientBuilder) -> (ClientBuilder, Arc<AtomicUsize>) {
    let calls = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&calls);
    let builder = builder.on_login_required(move || {
        counter.fetch_add(1, Ordering::SeqCst);
        async { Ok(ada()) }
    });
    (builder, calls)
}

#[tokio::test]
async fn a_wrong_password_keeps_the_earlier_login() {
    let gateway = Gateway::start();
    let client = gateway.client().await;
    fails(
        client.login(Login::password("ada@example.com", "wrong")).await,
        ErrorKind::LoginRejected,
        "login_rejected",
    );
    client.api().get("/x").send().await.unwrap();
}

#[tokio::test]
async fn a_dead_login_is_reported_once_and_removed() {
    let (gateway, store) = (Gateway::start(), MemoryStore::new());
    let client = gateway.login(gateway.builder().store(store.clone())).await;
    gateway.state().alive = false;
    let error =
        fails(client.api().get("/x").send().await, ErrorKind::LoginRequired, "the login is over");
    assert_eq!(error.code(), Some("invalid_token"));
    for client in [client, gateway.builder().store(store).build().unwrap()] {
        fails(client.user_jwt().await, ErrorKind::LoginRequired, "not signed in");
    }
    assert_eq!(gateway.refreshes(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn many_requests_after_the_login_ends_ask_the_application_once() {
    let gateway = Gateway::start();
    let (builder, calls) = counting(gateway.builder());
    let client = gateway.login(builder).await;
    gateway.state().alive = false;
    gateway.state().access.clear();
    let tasks: JoinSet<_> = (0..50)
        .map(|_| client.api().get("/x"))
        .map(|request| async { request.send().await.unwrap() })
        .collect();
    tasks.join_all().await;
    assert_eq!(calls.load(Ordering::SeqCst), 1);
}

#[tokio::test]
async fn a_missing_refresh_route_falls_back_on_the_callback_once_the_token_has_run_out() {
    for status in [404, 405] {
        let gateway = Gateway::start();
        let (builder, calls) = counting(gateway.builder());
        let client = gateway.login(builder).await;
        gateway.fail(10, || Fault::Instead(Reply::json(status, "")));
        for (wait, expected) in [(58, 0), (3, 1)] {
            gateway.clock.advance(minutes(wait));
            client.api().get("/x").send().await.unwrap();
            assert_eq!(calls.load(Ordering::SeqCst), expected);
        }
    }
}

#[tokio::test]
async fn a_callback_that_uses_the_client_does_not_deadlock() {
    let (gateway, slot) = (Gateway::start(), Arc::new(OnceLock::<Client>::new()));
    let inner = Arc::clone(&slot);
    let builder = gateway.builder().on_login_required(move || {
        let client = inner.get().unwrap().clone();
        async move {
            fails(
                client.api().get("/x").send().await,
                ErrorKind::LoginRequired,
                "the login callback made a request",
            );
            // This needs the store's lock.
            client.login(ada()).await?;
            Err("gave up".into())
        }
    });
    let client = slot.get_or_init(|| builder.build().unwrap());
    let error = fails(client.user_jwt().await, ErrorKind::Callback, "callback failed: gave up");
    assert_eq!(std::error::Error::source(&error).unwrap().to_string(), "gave up");
    client.api().get("/x").send().await.unwrap();
}

#[tokio::test]
async fn a_callback_that_panics_does_not_wedge_the_client() {
    let (gateway, calls) = (Gateway::start(), AtomicUsize::new(0));
    let builder = gateway.builder().on_login_required(move || {
        let first = calls.fetch_add(1, Ordering::SeqCst) == 0;
        async move { if first { panic!("on purpose") } else { Ok(ada()) } }
    });
    let client = builder.build().unwrap();
    fails(client.user_jwt().await, ErrorKind::TryLater, "panicked");
    client.user_jwt().await.unwrap();
}

#[tokio::test]
async fn a_refresh_does_not_undo_a_sign_out() {
    let (gateway, store, gate) =
        (Gateway::start(), MemoryStore::new(), Arc::new(Semaphore::new(0)));
    let client = gateway.login(gateway.builder().store(store.clone())).await;
    gateway.fail(1, || Fault::Held(Arc::clone(&gate)));
    gateway.clock.advance(minutes(61));
    let (_, signed_out) = tokio::join!(client.user_jwt(), async {
        eventually(|| gateway.refreshes() == 1).await;
        tokio::join!(client.logout(), async { gate.add_permits(1) }).0
    });
    signed_out.unwrap();
    assert_eq!(gateway.mock.last().body, r#"{"refresh_token":"refresh-2"}"#);
    for client in [client, gateway.builder().store(store).build().unwrap()] {
        fails(client.user_jwt().await, ErrorKind::LoginRequired, "not signed in");
    }
}

#[tokio::test]
async fn a_slow_callback_does_not_undo_a_sign_out() {
    let (gateway, entered, gate) =
        (Gateway::start(), Arc::new(Semaphore::new(0)), Arc::new(Semaphore::new(0)));
    let gates = (Arc::clone(&entered), Arc::clone(&gate));
    let builder = gateway.builder().on_login_required(move || {
        let (entered, gate) = gates.clone();
        async move {
            entered.add_permits(1);
            drop(gate.acquire().await);
            Ok(ada())
        }
    });
    let client = builder.build().unwrap();
    let (outcome, ()) = tokio::join!(client.user_jwt(), async {
        drop(entered.acquire().await);
        client.logout().await.unwrap();
        gate.add_permits(1);
    });
    fails(outcome, ErrorKind::LoginRequired, "signed out");
    assert!(!gateway.state().alive);
}

#[tokio::test]
async fn an_unreachable_server_does_not_keep_a_user_signed_in() {
    let mock = Mock::new(|_| Reply::lost());
    let client = builder(keyward_sdk::Profile::keyward(""), &mock).build().unwrap();
    client.login(Login::tokens(JWT.parse().unwrap(), Some("refresh"))).await.unwrap();
    fails(
        client.logout().await,
        ErrorKind::OutcomeUnknown,
        "signed out here, but the server was not told",
    );
    fails(client.user_jwt().await, ErrorKind::LoginRequired, "not signed in");
}
