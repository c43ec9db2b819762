//! Calls in sessions of 2025-11-25: against the peers, and after a minute of them.

use std::time::Duration;

use anyhow::Result;

use crate::compare::{Plan, Round, Series, Side, alternate, contest};
use crate::lab::{InProcess, Lab, Protocol, access_tokens, sign_in};
use crate::load::{CONNECTIONS, Grant, Load};
use crate::process::Process;
use crate::report::{Report, Target};
use crate::session::SessionCalls;

pub async fn against_peers(lab: &Lab, report: &mut Report) -> Result<()> {
    for (count, load) in [(1, "one session"), (CONNECTIONS, "32 sessions")] {
        let built_in = lab.in_process(InProcess::BuiltIn).await?;
        let embedded = lab.in_process(InProcess::Embedded).await?;
        let typescript = lab.typescript(Protocol::Sessions).await?;
        let fastmcp = lab.fastmcp(Protocol::Sessions).await?;
        let side = async |name: &str, server, grants: &[Grant]| {
            let server: &Process = server;
            let calls = SessionCalls::with(server.address, access_tokens(&grants[..count])).await?;
            anyhow::Ok(Side::new(&format!("{name}, {load}"), server, calls))
        };
        let ours = vec![
            side(InProcess::BuiltIn.name(), &built_in, &sign_in(&built_in).await).await?,
            side(InProcess::Embedded.name(), &embedded, &sign_in(&embedded).await).await?,
        ];
        let peers = vec![
            side("TypeScript SDK", &typescript.0, &typescript.1).await?,
            side("FastMCP", &fastmcp.0, &fastmcp.1).await?,
        ];
        report.contest(&contest(Plan::AGAINST_FASTEST, ours, peers).await?, Target::AtLeast(6.0));
    }
    Ok(())
}

const AGE: Duration = Duration::from_secs(60);
/// The first seconds of the load, and as many after [`AGE`].
const SAMPLE: Duration = Duration::from_secs(3);
/// Each round has a fresh server of its own, since one would age from round to round.
const AGAINST_FRESH: Plan = Plan {
    warm_up: Duration::from_millis(100),
    rounds: 11,
    turns: 8,
    length: Duration::from_millis(100),
};

/// A server with one session, which all the connections share.
struct Subject {
    server: Process,
    calls: SessionCalls,
}

impl Subject {
    async fn start(lab: &Lab, kind: InProcess) -> Result<Self> {
        let server = lab.in_process(kind).await?;
        let grant = server.site().grant(keyward_tests::ADA, "/mcp").await;
        let calls = SessionCalls::with(server.address, [&grant.access_token]).await?;
        Ok(Self { server, calls })
    }

    fn side(&mut self) -> Side<'_> {
        Side::new("a server with one session", &self.server, &mut self.calls)
    }

    async fn measure(&mut self, length: Duration) -> Result<Round> {
        Round::of(&self.server, self.calls.round(length)).await
    }
}

pub async fn sustained(lab: &Lab, report: &mut Report) -> Result<()> {
    for kind in InProcess::BOTH {
        let name = kind.name();
        // Started beforehand, so that the aged server has no time to recover.
        let mut fresh = Vec::new();
        for _ in 0..AGAINST_FRESH.rounds {
            fresh.push(Subject::start(lab, kind).await?);
        }

        let mut aged = Subject::start(lab, kind).await?;
        aged.measure(AGAINST_FRESH.warm_up).await?;
        let first = aged.measure(SAMPLE).await?;
        let memory_at_first = aged.server.resident_mb()?;
        aged.measure(AGE - SAMPLE).await?;
        let last = aged.measure(SAMPLE).await?;
        let memory_at_last = aged.server.resident_mb()?;

        let [old, new] = &against_fresh(name, &mut aged, &mut fresh).await?;
        report.sides([old, new]);
        report.ratio(old, new, Target::AtLeast(0.9));
        let kept = 100.0 * last.per_second / first.per_second;
        report.figure(&format!("{name}, rate after 60 s ÷ its first 3 s"), kept, "%", Target::None);
        for (what, megabytes, target) in [
            ("memory after 3 s", memory_at_first, Target::None),
            ("memory after 63 s", memory_at_last, Target::None),
            ("growth between them", memory_at_last - memory_at_first, Target::Under(5.0)),
        ] {
            report.figure(&format!("{name}, {what}"), megabytes, "MB", target);
        }
    }
    Ok(())
}

/// The rounds of `aged`, and those of the `fresh` servers, taken in turns.
async fn against_fresh(
    name: &str,
    aged: &mut Subject,
    fresh: &mut [Subject],
) -> Result<[Series; 2]> {
    let mut old = Series::new(format!("{name}, after 60 s"));
    let mut new = Series::new(format!("{name}, fresh"));
    for fresh in fresh {
        let sides = [aged.side(), fresh.side()];
        let [aged, fresh] = alternate(Plan { rounds: 1, ..AGAINST_FRESH }, sides).await?;
        old.rounds.extend(aged.rounds);
        new.rounds.extend(fresh.rounds);
    }
    Ok([old, new])
}
