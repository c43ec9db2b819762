//! What Keyward's two frequent queries cost PostgreSQL, which shares the load's core.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::SMALL;
use super::store::LAPSE;
use crate::compare::median;
use crate::lab::Lab;
use crate::load::{CONNECTIONS, Calls, Load, Rotations, Timings, once_each};
use crate::process::cpu_time;
use crate::report::{Report, Target};

const ROUNDS: usize = 3;

fn from_script(name: &str) -> Result<String> {
    std::env::var(name).context("this row needs scripts/with-postgres")
}

/// The CPU time of all PostgreSQL's workers.
fn database_cpu() -> Result<Duration> {
    let directory = from_script("KEYWARD_TEST_POSTGRES_DIR")?;
    let status = fs::read_to_string(format!("{directory}/data/postmaster.pid"))?;
    let parent = status.lines().next().context("PostgreSQL is not running")?;
    let children = fs::read_to_string(format!("/proc/{parent}/task/{parent}/children"))?;
    // A worker may end between being listed and being read.
    Ok(children.split_whitespace().filter_map(|id| cpu_time(id.parse().ok()?).ok()).sum())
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

    let mut serve = lab.keyward()?;
    let server =
        lab.serve(population.store(SMALL, &mut serve)?.env("KEYWARD_DATABASE", url)).await?;
    let address = server.address;
    let calls = Calls::with(address, population.credentials()).await?;
    once_each(address, &calls.requests, CONNECTIONS).await?;
    let grants = population.grants[..CONNECTIONS].to_vec();
    let mut rotations = Rotations { address, path: "/oauth/token", grants };
    let (mut reads, mut writes) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        writes.push(micros_each(rotations.round(LAPSE)).await?);
        reads.push(micros_each(once_each(address, &calls.requests, CONNECTIONS)).await?);
    }
    report.figure("PostgreSQL's CPU, one credential read", median(reads), "µs", Target::None);
    report.figure("PostgreSQL's CPU, one rotation", median(writes), "µs", Target::None);
    Ok(())
}
