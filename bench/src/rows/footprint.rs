//! Memory, and the time to start.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::LARGE;
use crate::compare::median;
use crate::lab::{Lab, mint_keys, sign_in};
use crate::load::Grant;
use crate::process::Process;
use crate::report::{Report, Target};
use crate::wire::{self, Connection};

const STREAMS: usize = 1_000;
/// Long enough for each open stream to have had its credential checked again.
const SETTLE: Duration = Duration::from_secs(2);

pub async fn memory(lab: &Lab, report: &mut Report) -> Result<()> {
    let bare = lab.own("unguarded").await?;
    Connection::open(bare.address).await?.echo(&wire::echo_call(bare.address, None)).await?;
    report.figure("Idle memory, unguarded rmcp", bare.resident_mb()?, "MB", Target::None);

    for (cores, mut command) in
        [("one core", lab.keyward()?), ("two cores", lab.keyward_on_both_cores()?)]
    {
        let keyward = lab.serve_new(&mut command).await?;
        let (grants, _keys) = (sign_in(&keyward).await, mint_keys(&keyward).await);
        let call = wire::echo_call(keyward.address, Some(&grants[0].access_token));
        Connection::open(keyward.address).await?.echo(&call).await?;
        tokio::time::sleep(SETTLE).await;
        let what = format!("Idle memory after logins, {cores}");
        report.figure(&what, keyward.resident_mb()?, "MB", Target::Under(30.0));
    }

    let upstream = lab.own("upstream").await?;
    let mut proxy = lab.keyward()?;
    proxy.env("KEYWARD_UPSTREAM", format!("http://{}/mcp", upstream.address));
    for (how, mut command, sessions) in
        [("in process", lab.keyward()?, true), ("proxied", proxy, false)]
    {
        let keyward = lab.serve_new(&mut command).await?;
        let grants = sign_in(&keyward).await;
        let resident = hold_streams(&keyward, &grants, sessions).await?;
        let what = format!("Memory with 1,000 open streams, {how}");
        report.figure(&what, resident, "MB", Target::Under(100.0));
    }
    let nobody = Grant { access_token: "none".to_owned(), ..Grant::default() };
    let resident = hold_streams(&bare, &[nobody], true).await?;
    report.figure("Memory with 1,000 open streams, unguarded rmcp", resident, "MB", Target::None);
    Ok(())
}

/// The server's resident megabytes with its event streams open. With `sessions`, each stream
/// belongs to an MCP session of its own.
pub async fn hold_streams(server: &Process, grants: &[Grant], sessions: bool) -> Result<f64> {
    let (site, mut streams) = (server.site(), Vec::new());
    for Grant { access_token, .. } in grants.iter().cycle().take(STREAMS) {
        let mut request = site.get("/mcp").bearer_auth(access_token);
        if sessions {
            request = request.header("mcp-session-id", site.session(access_token, "/mcp").await);
        }
        streams
            .push(request.header("accept", "text/event-stream").send().await?.error_for_status()?);
    }
    tokio::time::sleep(SETTLE).await;
    let resident = server.resident_mb()?;
    for stream in &mut streams {
        while let Ok(chunk) = tokio::time::timeout(Duration::ZERO, stream.chunk()).await {
            ensure!(chunk?.is_some(), "the server closed a stream");
        }
    }
    Ok(resident)
}

pub async fn start(lab: &Lab, report: &mut Report) -> Result<()> {
    const STARTS: usize = 11;
    let (population, mut times) = (lab.population().await?, Vec::new());
    for grant in &population.grants[..STARTS] {
        let mut command = lab.keyward()?;
        population.store(LARGE, &mut command)?;
        let began = Instant::now();
        let server = lab.serve(&mut command).await?;
        let call = wire::echo_call(server.address, Some(&grant.access_token));
        Connection::open(server.address).await?.echo(&call).await?;
        times.push(began.elapsed().as_secs_f64() * 1e3);
    }
    let what = "Start to first answer, 1,000,000 stored";
    report.figure(what, median(times), "ms", Target::Under(100.0));
    Ok(())
}
