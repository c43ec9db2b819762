//! Two nodes on one PostgreSQL, which shares the load's core.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;

use super::SMALL;
use crate::compare::median;
use crate::lab::{Lab, access_tokens};
use crate::load::{CONNECTIONS, Calls, Grant, Kept, Load, PATIENCE, Rotations, Timings, once_each};
use crate::population::Population;
use crate::process::{Process, cpu_of_ended_children, cpu_time};
use crate::report::{Report, Target};
use crate::wire::{self, Connection};

/// PostgreSQL plans a statement for its first five runs on each connection, which would make the
/// smaller load look larger than it stays.
const WARM_UP: Duration = Duration::from_secs(60);
/// The period of PostgreSQL's checkpoints, and five of those in which times of use are written.
const WINDOW: Duration = Duration::from_secs(300);
const REVOCATIONS: usize = 25;

fn from_script(name: &str) -> Result<String> {
    std::env::var(name).context("this row needs scripts/with-postgres")
}

/// The CPU time of all PostgreSQL's workers, with those that have ended.
fn database_cpu() -> Result<Duration> {
    let directory = from_script("KEYWARD_TEST_POSTGRES_DIR")?;
    let status = fs::read_to_string(format!("{directory}/data/postmaster.pid"))?;
    let parent = status.lines().next().context("PostgreSQL is not running")?;
    let children = fs::read_to_string(format!("/proc/{parent}/task/{parent}/children"))?;
    // A worker may end between being listed and being read.
    let living = children.split_whitespace().filter_map(|id| cpu_time(id.parse().ok()?).ok());
    Ok(living.sum::<Duration>() + cpu_of_ended_children(parent.parse()?)?)
}

async fn micros_each(load: impl Future<Output = Result<Timings>>) -> Result<f64> {
    let before = database_cpu()?;
    let requests = load.await?.latencies.len();
    Ok(database_cpu()?.saturating_sub(before).as_secs_f64() * 1e6 / requests as f64)
}

pub async fn run(lab: &Lab, report: &mut Report) -> Result<()> {
    let (url, population) = (from_script("KEYWARD_TEST_POSTGRES")?, lab.population().await?);
    let mut copy = lab.keyward()?;
    population.store(SMALL, &mut copy)?.args(["db", "copy"]).env("KEYWARD_COPY_TO", &url);
    let copied = copy.output()?;
    ensure!(copied.status.success(), "{}", String::from_utf8_lossy(&copied.stderr));
    // A user's key has no limit by default. The rest keeps the copy's aftermath out of the figures.
    for sql in ["UPDATE keys SET rate_limit = NULL", "VACUUM ANALYZE", "CHECKPOINT"] {
        keyward_tests::execute(&url, sql).await;
    }

    let mut nodes = Vec::new();
    for _ in 0..2 {
        let mut serve = lab.keyward()?;
        let serve = population.store(SMALL, &mut serve)?.env("KEYWARD_DATABASE", &url);
        nodes.push(lab.serve(serve).await?);
    }
    let few = load_of(&nodes, population, 100).await?;
    let many = load_of(&nodes, population, 10_000).await?;
    for (callers, load) in [("100", &few), ("10,000", &many)] {
        let what = format!("PostgreSQL's CPU, {callers} callers on two nodes");
        report.figure(&what, load.millis_per_second, "ms/s", Target::None);
    }
    let growth = many.millis_per_second / few.millis_per_second;
    report.figure("The second against the first", growth, "times", Target::Under(3.0));
    report.figure("PostgreSQL's CPU, a first sight", many.first_sight_micros, "µs", Target::None);

    let (rotated, rest) = population.grants.split_at(CONNECTIONS);
    let (kept, grants) = (Kept::to(nodes[0].address), rotated.to_vec());
    let (mut rotations, mut writes) = (Rotations { kept, path: "/oauth/token", grants }, vec![]);
    for _ in 0..3 {
        writes.push(micros_each(rotations.round(Duration::from_secs(1))).await?);
    }
    report.figure("PostgreSQL's CPU, one rotation", median(writes), "µs", Target::None);

    let mut longest = Duration::ZERO;
    for grant in &rest[..REVOCATIONS] {
        longest = longest.max(outlives_revocation(&nodes, grant).await?);
    }
    let what = format!("A revocation on another node, the slowest of {REVOCATIONS}");
    report.figure(&what, longest.as_secs_f64() * 1e3, "ms", Target::Under(500.0));
    Ok(())
}

struct DatabaseLoad {
    first_sight_micros: f64,
    millis_per_second: f64,
}

/// So many callers, half with tokens and half with keys, call both nodes as fast as they can.
async fn load_of(
    nodes: &[Process],
    population: &Population,
    callers: usize,
) -> Result<DatabaseLoad> {
    let (grants, keys) = (&population.grants[..callers / 2], &population.keys[..callers / 2]);
    let (mut loads, mut first_sights) = (Vec::new(), Vec::new());
    for node in nodes {
        let calls = Calls::with(node.address, access_tokens(grants).chain(keys)).await?;
        first_sights
            .push(micros_each(once_each(node.address, &calls.requests, CONNECTIONS)).await?);
        loads.push(calls);
    }
    try_join_all(loads.iter_mut().map(|calls| calls.round(WARM_UP))).await?;

    let (before, began) = (database_cpu()?, Instant::now());
    try_join_all(loads.iter_mut().map(|calls| calls.round(WINDOW))).await?;
    let share = database_cpu()?.saturating_sub(before).div_duration_f64(began.elapsed());
    Ok(DatabaseLoad { first_sight_micros: median(first_sights), millis_per_second: share * 1e3 })
}

/// From asking the first node to revoke `grant`, until the second refuses its token.
async fn outlives_revocation(nodes: &[Process], grant: &Grant) -> Result<Duration> {
    let (here, there) = (nodes[0].address, nodes[1].address);
    let (mut revoker, mut caller) = (Connection::open(here).await?, Connection::open(there).await?);
    let call = wire::echo_call(there, Some(&grant.access_token));
    let form = format!("client_id={}&token={}", grant.client_id, grant.refresh_token);
    let kind = "content-type: application/x-www-form-urlencoded\r\n";
    // The worst case: the other node has only just looked.
    caller.echo(&call).await?;
    let began = Instant::now();
    revoker.exchange(&wire::post(here, "/oauth/revoke", kind, &form), 200).await?;
    while caller.status_of(&call).await? == 200 {
        ensure!(began.elapsed() < PATIENCE, "the other node never heard of the revocation");
    }
    let took = began.elapsed();
    caller.exchange(&call, 401).await?;
    Ok(took)
}
