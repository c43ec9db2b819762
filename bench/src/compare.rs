//! Measuring the sides of a ratio in alternating rounds, so that noise falls on all of them.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::load::{Load, Timings};
use crate::process::{Process, cpu_time};

/// A peer with this share of the best one's rate may only have been unlucky.
const CLOSE: f64 = 0.7;

/// The figures of one round.
pub struct Round {
    pub per_second: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
    /// The share of a core that the server used.
    pub server_busy: f64,
    /// The share of a core that this process used.
    pub load_busy: f64,
}

/// What one side did in the turns of one round.
#[derive(Default)]
struct Turns {
    elapsed: Duration,
    latencies: Vec<Duration>,
    server_cpu: Duration,
    load_cpu: Duration,
}

impl Turns {
    async fn add(
        &mut self,
        server: &Process,
        load: impl Future<Output = Result<Timings>>,
    ) -> Result<()> {
        let before = (cpu_time(server.id())?, cpu_time(std::process::id())?);
        let Timings { elapsed, latencies } = load.await?;
        self.server_cpu += cpu_time(server.id())?.saturating_sub(before.0);
        self.load_cpu += cpu_time(std::process::id())?.saturating_sub(before.1);
        self.elapsed += elapsed;
        self.latencies.extend(latencies);
        Ok(())
    }

    fn into_round(self) -> Result<Round> {
        let Self { elapsed, mut latencies, server_cpu, load_cpu } = self;
        latencies.sort_unstable();
        let percentile = |p: usize| {
            let latency = latencies.get(latencies.len() * p / 100).context("an empty round");
            latency.map(|latency| latency.as_secs_f64() * 1e3)
        };
        Ok(Round {
            per_second: latencies.len() as f64 / elapsed.as_secs_f64(),
            p50_ms: percentile(50)?,
            p99_ms: percentile(99)?,
            server_busy: server_cpu.div_duration_f64(elapsed),
            load_busy: load_cpu.div_duration_f64(elapsed),
        })
    }
}

impl Round {
    /// A round of one turn.
    pub async fn of(server: &Process, load: impl Future<Output = Result<Timings>>) -> Result<Self> {
        let mut turns = Turns::default();
        turns.add(server, load).await?;
        turns.into_round()
    }

    /// The server's CPU time for one request.
    pub fn server_micros(&self) -> f64 {
        self.server_busy * 1e6 / self.per_second
    }
}

/// The lower quartile, the median and the upper quartile.
pub fn quartiles(values: impl IntoIterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| values.get(values.len() * quarter / 4).copied().unwrap_or(f64::NAN))
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    quartiles(values)[1]
}

pub struct Series {
    pub name: String,
    pub rounds: Vec<Round>,
}

impl Series {
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), rounds: Vec::new() }
    }

    pub fn median(&self, figure: impl Fn(&Round) -> f64) -> f64 {
        median(self.rounds.iter().map(figure))
    }

    /// The quartiles of this throughput over that of `baseline`, round by round.
    pub fn against(&self, baseline: &Self) -> [f64; 3] {
        let pairs = self.rounds.iter().zip(&baseline.rounds);
        quartiles(pairs.map(|(ours, theirs)| ours.per_second / theirs.per_second))
    }
}

pub struct Side<'a> {
    series: Series,
    server: &'a Process,
    load: Box<dyn Load + 'a>,
}

impl<'a> Side<'a> {
    pub fn new(name: &str, server: &'a Process, load: impl Load + 'a) -> Self {
        Self { series: Series::new(name), server, load: Box::new(load) }
    }
}

#[derive(Clone, Copy)]
pub struct Plan {
    /// For each side, and not counted.
    pub warm_up: Duration,
    pub rounds: usize,
    /// Of each side in a round. A slow moment of the machine then falls on every side.
    pub turns: usize,
    /// Of one turn.
    pub length: Duration,
}

impl Plan {
    /// Many short turns, for ratios in which a few percent matter.
    pub const FINE: Self = Self {
        warm_up: Duration::from_secs(1),
        rounds: 15,
        turns: 40,
        length: Duration::from_millis(25),
    };
    /// To find the fastest peer. Node's compiler needs seconds to reach full speed, and a slow peer a long turn.
    const AMONG_PEERS: Self = Self {
        warm_up: Duration::from_secs(5),
        rounds: 3,
        turns: 4,
        length: Duration::from_millis(250),
    };
    /// A turn is still about twice as long as a fast peer's answers take.
    pub const AGAINST_FASTEST: Self = Self {
        warm_up: Duration::from_secs(3),
        rounds: 11,
        turns: 64,
        length: Duration::from_millis(40),
    };
}

pub async fn alternate<const N: usize>(
    plan: Plan,
    mut sides: [Side<'_>; N],
) -> Result<[Series; N]> {
    take_turns(plan, &mut sides).await?;
    Ok(sides.map(|side| side.series))
}

pub struct Contest {
    pub ours: Vec<Series>,
    /// The fastest is first.
    pub peers: Vec<Series>,
}

/// Sets `ours` against each peer that could be the fastest, by `plan`.
pub async fn contest<'a>(
    plan: Plan,
    ours: Vec<Side<'a>>,
    mut peers: Vec<Side<'a>>,
) -> Result<Contest> {
    let rate = |side: &Side<'_>| side.series.median(|round| round.per_second);
    take_turns(Plan::AMONG_PEERS, &mut peers).await?;
    let best = peers.iter().map(rate).fold(0.0, f64::max);
    let (mut sides, slow): (Vec<_>, Vec<_>) =
        peers.into_iter().partition(|peer| rate(peer) >= CLOSE * best);

    let close = sides.len();
    sides.iter_mut().for_each(|peer| peer.series.rounds.clear());
    sides.extend(ours);
    take_turns(plan, &mut sides).await?;
    let ours = sides.split_off(close);
    sides.sort_by(|one, other| rate(other).total_cmp(&rate(one)));
    sides.extend(slow);
    let series = |sides: Vec<Side<'_>>| sides.into_iter().map(|side| side.series).collect();
    Ok(Contest { ours: series(ours), peers: series(sides) })
}

async fn take_turns(plan: Plan, sides: &mut [Side<'_>]) -> Result<()> {
    for Side { series, load, .. } in &mut *sides {
        load.round(plan.warm_up).await.with_context(|| series.name.clone())?;
    }
    let count = sides.len();
    for _ in 0..plan.rounds {
        let mut round = Vec::from_iter((0..count).map(|_| Turns::default()));
        for turn in 0..plan.turns {
            for place in 0..count {
                // Back and forth, so that no side always follows the same one.
                let place = if turn % 2 == 0 { place } else { count - 1 - place };
                let Side { series, server, load } = &mut sides[place];
                let taken = round[place].add(server, load.round(plan.length)).await;
                taken.with_context(|| series.name.clone())?;
            }
        }
        for (side, turns) in sides.iter_mut().zip(round) {
            side.series.rounds.push(turns.into_round()?);
        }
    }
    Ok(())
}
