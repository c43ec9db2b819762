//! The server is killed while it makes every kind of write.

use std::cell::Cell;
use std::panic::AssertUnwindSafe;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join_all};
use keyward_tests::providers::keycloak::KEYCLOAK;
use keyward_tests::providers::{Mock, SECRET, Table};
use keyward_tests::*;
use tempfile::TempDir;
use tokio::time::sleep;

use crate::ledger::{Ledger, Tally};
use crate::load::{self, Load, NO_ANSWER};
use crate::stories::{self, Cast};
use crate::{postgres, random};

const STORIES: usize = 9;
/// Kills until there are new people. On PostgreSQL each kill loses the share that the node held of their
/// limits, the smallest of which is ten device codes.
const CAST_LASTS: usize = 8;
/// Some of what the owner does needs a sign-in of the last ten minutes.
const OWNER_LASTS: Duration = Duration::from_secs(300);

thread_local! {
    /// The harness panics at a request that gets no answer, which after a kill only ends its story.
    static IS_KILLED: Cell<bool> = const { Cell::new(false) };
}

fn random_time(most: Duration) -> Duration {
    most * u32::from(u16::from_be_bytes(random())) / u32::from(u16::MAX)
}

/// Tells every story once. Each begins at a moment of its own, up to `spread` from now.
async fn tell(cast: &Cast, provider: &Mock, ledgers: &[Ledger; STORIES], spread: Duration) {
    let [a, b, c, d, e, f, g, h, i] = ledgers;
    let stories: [LocalBoxFuture<'_, Option<()>>; STORIES] = [
        cast.app(a).boxed_local(),
        cast.machine(b).boxed_local(),
        cast.device(c).boxed_local(),
        cast.session(d).boxed_local(),
        cast.upstream_credential(e).boxed_local(),
        cast.identity(f, provider).boxed_local(),
        cast.person(g).boxed_local(),
        cast.team(h).boxed_local(),
        cast.service_account(i).boxed_local(),
    ];
    let told = stories.into_iter().zip(ledgers).map(async |(story, ledger)| {
        sleep(random_time(spread)).await;
        match AssertUnwindSafe(story).catch_unwind().await {
            Ok(_) => ledger.has_ended.set(true),
            Err(_) if IS_KILLED.get() => {}
            Err(panic) => std::panic::resume_unwind(panic),
        }
    });
    join_all(told).await;
}

async fn kill_under_writes(database: Option<&str>, kills: usize) -> String {
    let (directory, provider) =
        (TempDir::new().unwrap(), Mock::start(&KEYCLOAK, Table::Oidc).await);
    let config = [load::CONFIG, stories::CONFIG, &provider.configuration].join("\n");
    let address = format!("127.0.0.1:{}", free_port());
    let mut serve = Process::configured(directory.path(), &config);
    serve.env("KEYWARD_LISTEN", address);
    let mut add_client = keyward();
    add_client.args(["client", "add", "Robot", "--agent", "default", "--json"]);
    add_client.env("KEYWARD_DATA_DIR", directory.path());
    for command in [&mut serve, &mut add_client] {
        command.env("OIDC_SECRET", SECRET).envs(database.map(|url| ("KEYWARD_DATABASE", url)));
    }

    let mut server = Process::start(&mut serve).await;
    let robot = serde_json::from_str(&run(&mut add_client, "").await.ok()).unwrap();
    let (site, load) = (server.site.clone(), Load::new(&server).await);
    let (mut owner, mut owner_at) = (Browser::signed_in(&site, ADA).await, Instant::now());
    let mut cast = Cast::new(&site, owner.clone(), &robot).await;
    let (mut tally, mut whole_time) = (Tally::new(), None);
    for number in 1..=kills {
        if owner_at.elapsed() > OWNER_LASTS {
            (owner, owner_at) = (Browser::signed_in(&site, ADA).await, Instant::now());
        }
        if number % CAST_LASTS == 0 {
            cast = Cast::new(&site, owner.clone(), &robot).await;
        }
        let ledgers = [(); STORIES].map(|()| Ledger::new(whole_time.is_some()));
        let mut kill = async || {
            IS_KILLED.set(true);
            server.child.kill().await.unwrap();
            // Answers that were already on their way count as acknowledged too.
            sleep(Duration::from_millis(10)).await;
        };
        let life = async {
            match whole_time {
                Some(whole) => {
                    // Long enough that the longest story can begin late and still end.
                    let at_random = async {
                        sleep(random_time(whole * 3 / 2)).await;
                        kill().await;
                    };
                    tokio::join!(tell(&cast, &provider, &ledgers, whole / 4), at_random);
                }
                // The first kill waits for every story, which shows how long they take.
                None => {
                    let began = Instant::now();
                    tell(&cast, &provider, &ledgers, Duration::ZERO).await;
                    whole_time = Some(began.elapsed());
                    kill().await;
                }
            }
        };
        load.during(&site, life).await;

        IS_KILLED.set(false);
        server = Process::start(&mut serve).await;
        load.assert_rotations_kept(&site).await;
        for ledger in ledgers {
            ledger.check(&mut tally).await;
        }
    }
    format!("{}; also kept: {tally:?}", load.assert_nothing_lost(&site, NO_ANSWER).await)
}

#[tokio::test]
#[ignore = "slow: tests/faults/run"]
async fn kill_9_loses_no_acknowledged_write() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !IS_KILLED.get() {
            report(panic);
        }
    }));
    let kills = std::env::var("KEYWARD_TEST_KILLS").map_or(25, |kills| kills.parse().unwrap());
    println!("{kills} kills on SQLite: {}", kill_under_writes(None, kills).await);
    let (kills, database) = (kills / 5, postgres().await);
    println!("{kills} kills on PostgreSQL: {}", kill_under_writes(Some(&database), kills).await);
}
