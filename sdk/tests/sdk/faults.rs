//! Seeded storms of every transient fault, against two clients that share a store.

use std::time::Duration;

use keyward_sdk::store::MemoryStore;
use keyward_sdk::{Client, ErrorKind};

use crate::support::*;

fn fault(random: &mut fastrand::Rng) -> Fault {
    let reply = match random.u8(..16) {
        0 => Reply::never(),
        1..6 => Reply::lost(),
        6..8 => Reply::json(200, r#"{"access_token":"cut sh"#),
        8..10 => Reply::json(502, "<html>"),
        10..12 => Reply::error(500, "internal"),
        12..14 => return Fault::Instead(Reply::error(503, "auth_unavailable")),
        _ => return Fault::Instead(Reply::error(429, "rate_limited").header("retry-after", "1")),
    };
    if random.bool() { Fault::Afterwards(reply) } else { Fault::Instead(reply) }
}

/// Calls until one succeeds, as an application does when it is told to try later.
async fn persist(client: &Client, seed: u64) {
    for _ in 0..100 {
        match client.api().get("/x").send().await {
            Ok(_) => return,
            Err(error) if matches!(error.kind(), ErrorKind::TryLater) => {}
            Err(error) if error.kind() == ErrorKind::RateLimited => return,
            Err(error) => panic!("seed {seed}: {error}"),
        }
    }
    panic!("seed {seed}: the client never recovered");
}

async fn storm(seed: u64) -> usize {
    let mut random = fastrand::Rng::with_seed(seed);
    let (gateway, store, ours) = (Gateway::start(), MemoryStore::new(), TestClock::new());
    let builder = || {
        gateway
            .builder()
            .store(store.clone())
            .clock(ours.clone())
            .timeout(Duration::from_millis(200))
    };
    gateway.login(builder().timeout(minutes(1))).await;
    let clients = [builder().build().unwrap(), builder().build().unwrap()];
    let mut injected = 0;
    for _ in 0..25 {
        gateway.clock.advance(minutes(61));
        match random.u8(..4) {
            0 => ours.rewind(minutes(random.u64(..600))),
            1 => ours.advance(minutes(random.u64(..6000))),
            _ => ours.advance(minutes(61)),
        }
        let faults: Vec<_> = (0..random.usize(..7)).map(|_| fault(&mut random)).collect();
        injected += faults.len();
        gateway.state().faults.extend(faults);
        let cancelled = async {
            for _ in 0..random.u8(..4) {
                let patience = Duration::from_millis(random.u64(..3));
                drop(
                    tokio::time::timeout(
                        patience,
                        clients[random.usize(..2)].api().get("/x").send(),
                    )
                    .await,
                );
            }
        };
        tokio::join!(cancelled, persist(&clients[0], seed), persist(&clients[1], seed));
        // The outage is shorter than the grace period: it ends before the server's clock moves on.
        gateway.state().faults.clear();
        ours.advance(Duration::from_secs(2));
        for client in &clients {
            persist(client, seed).await;
        }
        assert!(gateway.state().alive, "seed {seed}: a retired token was presented late");
    }
    assert_eq!(gateway.mock.count("POST /api/v1/auth/login"), 1);
    assert!(gateway.state().generation > 25, "seed {seed}");
    injected
}

#[tokio::test(flavor = "multi_thread")]
async fn the_login_survives_time_outs_lost_answers_5xx_cancellation_and_clock_jumps() {
    let storms: tokio::task::JoinSet<_> = (0..12).map(storm).collect();
    assert!(storms.join_all().await.iter().sum::<usize>() > 500);
}
