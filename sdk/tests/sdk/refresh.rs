//! Refreshing: early, once, and without ever losing the login.

use std::sync::Arc;
use std::time::Duration;

use keyward_sdk::{Client, ErrorKind, Login, Profile, Response, Result};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use crate::support::*;

async fn call(client: &Client) -> Result<Response> {
    client.api().get("/x").send().await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_thousand_tasks_at_expiry_cause_one_refresh_and_none_fails() {
    let gateway = Gateway::start();
    let client = gateway.client().await;
    gateway.clock.advance(minutes(60));
    let gate = Arc::new(Semaphore::new(0));
    gateway.fail(1, || Fault::Held(Arc::clone(&gate)));
    // All wait for the token together; they then share sockets, of which a process may have few.
    let (arrived, sockets) = (Arc::new(Semaphore::new(0)), Arc::new(Semaphore::new(50)));
    let tasks: JoinSet<_> = (0..1000)
        .map(|_| (client.clone(), Arc::clone(&arrived), Arc::clone(&sockets)))
        .map(|(client, arrived, sockets)| async move {
            arrived.add_permits(1);
            assert_eq!(client.user_jwt().await.unwrap().expose(), "access-2");
            let _socket = sockets.acquire().await;
            call(&client).await.unwrap().bytes().await.unwrap();
        })
        .collect();
    drop(arrived.acquire_many(1000).await);
    gate.add_permits(1);
    tasks.join_all().await;
    assert_eq!((gateway.refreshes(), gateway.mock.count("GET /x")), (1, 1000));
}

#[tokio::test(flavor = "multi_thread")]
async fn many_401s_for_one_token_cause_one_refresh() {
    let gateway = Gateway::start();
    let client = gateway.client().await;
    gateway.state().access.clear();
    let tasks: JoinSet<_> = (0..50)
        .map(|_| client.clone())
        .map(|client| async move { call(&client).await.unwrap() })
        .collect();
    tasks.join_all().await;
    assert_eq!(gateway.refreshes(), 1);
}

#[tokio::test]
async fn refreshes_come_early_and_not_all_at_the_same_moment() {
    let mut moments = std::collections::HashSet::new();
    for _ in 0..8 {
        let gateway = Gateway::start();
        let client = gateway.client().await;
        let mut age = 0;
        while client.user_jwt().await.unwrap().expose() == "access-1" {
            gateway.clock.advance(Duration::from_secs(1));
            age += 1;
        }
        assert!((3300..=3450).contains(&age), "{age}");
        moments.insert(age);
    }
    assert!(moments.len() > 1);
}

#[tokio::test]
async fn a_short_lived_token_is_not_refreshed_on_every_request() {
    let gateway = Gateway::start();
    gateway.state().lifetime = Duration::from_secs(4);
    let client = gateway.client().await;
    gateway.clock.advance(Duration::from_secs(2));
    call(&client).await.unwrap();
    assert_eq!(gateway.refreshes(), 0);
}

#[tokio::test]
async fn a_cancelled_caller_does_not_abort_the_refresh() {
    let (gateway, gate) = (Gateway::start(), Arc::new(Semaphore::new(0)));
    let client = gateway.client().await;
    gateway.state().grace = Duration::ZERO;
    gateway.fail(1, || Fault::Held(Arc::clone(&gate)));
    gateway.clock.advance(minutes(61));
    tokio::select! {
        _ = call(&client) => panic!("the answer was held back"),
        () = eventually(|| gateway.refreshes() == 1) => gate.add_permits(1),
    }
    call(&client).await.unwrap();
    assert_eq!(gateway.refreshes(), 1);
}

#[tokio::test]
async fn a_second_401_is_not_retried_and_keeps_the_login() {
    let tokens = || Reply::json(200, r#"{"access_token":"new"}"#);
    let refused = || Reply::error(401, "unauthorized");
    let mock = Mock::script([refused(), tokens(), refused(), refused(), tokens(), Reply::ok()]);
    let client = builder(Profile::beeos(), &mock).build().unwrap();
    client.login(Login::tokens(JWT.parse().unwrap(), Some("only"))).await.unwrap();
    fails(client.api().post("/x").send().await, ErrorKind::Unauthorized, "401");
    assert_eq!(mock.lines(), ["POST /x", REFRESH, "POST /x"]);
    // Neither answer had a refresh token, so the first is still in force.
    call(&client).await.unwrap();
    assert_eq!(mock.seen()[4].body, r#"{"refresh_token":"only"}"#);
}

#[tokio::test]
async fn only_a_definite_rejection_ends_the_login() {
    let faults: [fn() -> Reply; 8] = [
        Reply::lost,
        || Reply::error(429, "rate_limited"),
        || Reply::error(500, "internal"),
        || Reply::error(503, "refresh_transient"),
        || Reply::json(401, "<html>Sign in to the Wi-Fi</html>"),
        || Reply::json(200, "<html>"),
        || Reply::json(200, "{}"),
        || Reply::json(200, r#"{"access_token":"two words"}"#),
    ];
    for fault in faults {
        let gateway = Gateway::start();
        let builder = gateway
            .builder()
            .retries(0)
            .on_login_required(|| async { panic!("the login was given up") });
        let client = gateway.login(builder).await;
        gateway.fail(1, || Fault::Instead(fault()));
        gateway.clock.advance(minutes(61));
        let error = call(&client).await.unwrap_err();
        assert!(matches!(error.kind(), ErrorKind::TryLater | ErrorKind::RateLimited), "{error}");
        assert!(error.to_string().contains("cannot refresh the login"), "{error}");
        call(&client).await.unwrap();
    }
}

#[tokio::test]
async fn a_token_that_still_works_is_used_while_refreshes_fail() {
    let gateway = Gateway::start();
    let client = gateway.login(gateway.builder().retries(0)).await;
    gateway.fail(10, || Fault::Instead(Reply::error(503, "auth_unavailable")));
    gateway.clock.advance(minutes(58));
    for _ in 0..10 {
        call(&client).await.unwrap();
    }
    assert_eq!((gateway.refreshes(), gateway.mock.last().bearer()), (1, Some("access-1")));
}

#[tokio::test]
async fn a_rate_limited_refresh_route_is_left_alone_for_as_long_as_it_asks() {
    let gateway = Gateway::start();
    let client = gateway.client().await;
    gateway
        .fail(1, || Fault::Instead(Reply::error(429, "rate_limited").header("retry-after", "60")));
    gateway.clock.advance(minutes(61));
    for _ in 0..3 {
        fails(call(&client).await, ErrorKind::RateLimited, "cannot refresh");
    }
    gateway.clock.advance(minutes(1));
    call(&client).await.unwrap();
    assert_eq!(gateway.refreshes(), 2);
}

#[tokio::test]
async fn a_lost_rotation_is_collected_within_the_grace_period_though_the_application_is_idle() {
    let gateway = Gateway::start();
    let client = gateway.login(gateway.builder().retries(0)).await;
    gateway.fail(1, || Fault::Afterwards(Reply::lost()));
    gateway.clock.advance(minutes(61));
    fails(call(&client).await, ErrorKind::TryLater, "cannot refresh");
    eventually(|| !gateway.clock.waits().is_empty()).await;
    gateway.clock.advance(minutes(1));
    eventually(|| gateway.refreshes() == 2).await;
    gateway.clock.advance(minutes(600));
    call(&client).await.unwrap();
}

#[tokio::test]
async fn a_wrong_or_jumping_clock_does_not_fail_a_request() {
    let (gateway, ours) = (Gateway::start(), TestClock::new());
    ours.advance(minutes(60));
    let client = gateway.login(gateway.builder().clock(ours.clone())).await;
    call(&client).await.unwrap();
    assert_eq!(gateway.refreshes(), 0);
    // It stands still while the token expires, then goes back, then leaps.
    gateway.clock.advance(minutes(61));
    call(&client).await.unwrap();
    ours.rewind(minutes(600));
    call(&client).await.unwrap();
    ours.advance(minutes(6000));
    call(&client).await.unwrap();
    call(&client).await.unwrap();
    assert_eq!(gateway.refreshes(), 3);
}

#[tokio::test]
async fn a_refusal_that_does_not_condemn_the_token_asks_for_a_sign_in_and_erases_nothing() {
    let faults: [fn() -> Reply; 5] = [
        || Reply::json(401, r#"{"message":"Unauthorized"}"#),
        || Reply::error(401, "missing_token"),
        || Reply::error(403, "user_banned"),
        || Reply::error(422, "validation_failed"),
        || Reply::json(400, r#"{"error":"invalid_target"}"#),
    ];
    for fault in faults {
        let gateway = Gateway::start();
        let client = gateway.client().await;
        gateway.fail(2, || Fault::Instead(fault()));
        gateway.clock.advance(minutes(58));
        call(&client).await.unwrap();
        gateway.clock.advance(minutes(3));
        fails(call(&client).await, ErrorKind::LoginRequired, "HTTP 4");
        call(&client).await.unwrap();

        let again = || async { Ok(Login::password("ada@example.com", PASSWORD)) };
        let client = gateway.login(gateway.builder().on_login_required(again)).await;
        gateway.fail(1, || Fault::Instead(fault()));
        gateway.clock.advance(minutes(61));
        call(&client).await.unwrap();
        assert_eq!(gateway.mock.count("POST /api/v1/auth/login"), 3);
    }
}

#[tokio::test]
async fn a_rotation_whose_answer_is_cut_short_is_collected_at_once() {
    for fault in [Reply::cut_short, || Reply::json(200, r#"{"access_token":"cut sh"#)] {
        let gateway = Gateway::start();
        let client = gateway.client().await;
        gateway.fail(1, || Fault::Afterwards(fault()));
        gateway.clock.advance(minutes(61));
        assert_eq!(client.user_jwt().await.unwrap().expose(), "access-3");
    }
}

#[tokio::test]
async fn flushing_waits_for_a_refresh_that_nobody_else_waits_for() {
    let (gateway, gate) = (Gateway::start(), Arc::new(Semaphore::new(0)));
    let store = keyward_sdk::store::MemoryStore::new();
    let client = gateway.login(gateway.builder().store(store.clone())).await;
    gateway.fail(1, || Fault::Held(Arc::clone(&gate)));
    gateway.clock.advance(minutes(58));
    tokio::select! {
        _ = async { (client.user_jwt().await, client.flush().await) } => panic!("it did not wait"),
        () = eventually(|| gateway.refreshes() == 1) => {}
    }
    assert!(futures_util::FutureExt::now_or_never(client.flush()).is_none());
    gate.add_permits(1);
    client.flush().await.unwrap();
    gateway.clock.rewind(minutes(1));
    let next = gateway.builder().store(store).build().unwrap();
    assert_eq!(next.user_jwt().await.unwrap().expose(), "access-2");
}

#[tokio::test]
async fn flushing_collects_a_rotation_whose_answers_were_lost_or_says_that_it_could_not() {
    let losses: [fn() -> Reply; 3] =
        [Reply::lost, || Reply::json(502, "<html>"), || Reply::json(200, "{}")];
    for lose in losses {
        let (gateway, store) = (Gateway::start(), keyward_sdk::store::MemoryStore::new());
        let client = gateway.login(gateway.builder().store(store.clone())).await;
        gateway.fail(8, || Fault::Afterwards(lose()));
        gateway.clock.advance(minutes(61));
        fails(call(&client).await, ErrorKind::TryLater, "cannot refresh");
        fails(client.flush().await, ErrorKind::TryLater, "not collected");

        gateway.state().faults.clear();
        client.flush().await.unwrap();
        let refreshes = gateway.refreshes();
        client.flush().await.unwrap();
        assert_eq!(gateway.refreshes(), refreshes);

        drop(client);
        gateway.clock.advance(minutes(600));
        call(&gateway.builder().store(store).build().unwrap()).await.unwrap();
    }
}

#[tokio::test]
async fn flushing_does_not_repeat_a_refresh_that_was_never_carried_out() {
    let gateway = Gateway::start();
    let client = gateway.client().await;
    gateway.fail(4, || Fault::Instead(Reply::error(503, "refresh_transient")));
    gateway.clock.advance(minutes(61));
    fails(call(&client).await, ErrorKind::TryLater, "cannot refresh");
    client.flush().await.unwrap();
    assert_eq!(gateway.refreshes(), 4);
}
