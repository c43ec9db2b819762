//! What a run prints: the figures of each side, and the results against their targets.

use std::fmt;

use crate::compare::{Contest, Round, Series};

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    Under(f64),
    /// The figure is only for the record.
    None,
}

#[derive(Default)]
pub struct Report {
    sides: Vec<String>,
    results: Vec<String>,
    missed: bool,
}

impl Report {
    pub fn sides<'a>(&mut self, sides: impl IntoIterator<Item = &'a Series>) {
        self.sides.extend(sides.into_iter().map(|side| {
            format!(
                "| {} | {:.0} | {:.2} | {:.1} | {:.0}% | {:.0}% |",
                side.name,
                side.median(|round| round.per_second),
                side.median(|round| round.p99_ms),
                side.median(Round::server_micros),
                side.median(|round| round.server_busy) * 100.0,
                side.median(|round| round.load_busy) * 100.0,
            )
        }));
    }

    pub fn ratio(&mut self, ours: &Series, baseline: &Series, target: Target) {
        let [low, median, high] = ours.against(baseline);
        let what = format!("{} ÷ {}", ours.name, baseline.name);
        self.result(&what, median, &format!("{median:.3} ({low:.2} to {high:.2})"), "", target);
    }

    /// Each of ours against the fastest peer.
    pub fn contest(&mut self, Contest { ours, peers }: &Contest, target: Target) {
        self.sides(ours.iter().chain(peers));
        ours.iter().for_each(|side| self.ratio(side, &peers[0], target));
    }

    pub fn figure(&mut self, what: &str, value: f64, unit: &str, target: Target) {
        self.result(what, value, &format!("{value:.1} {unit}"), &format!(" {unit}"), target);
    }

    fn result(&mut self, what: &str, value: f64, shown: &str, unit: &str, target: Target) {
        let (wanted, met) = match target {
            Target::AtLeast(bound) => (format!("at least {bound}{unit}"), Some(value >= bound)),
            Target::Under(bound) => (format!("under {bound}{unit}"), Some(value < bound)),
            Target::None => (String::new(), None),
        };
        self.missed |= met == Some(false);
        let verdict = met.map_or("", |met| if met { "met" } else { "MISSED" });
        self.results.push(format!("| {what} | {shown} | {wanted} | {verdict} |"));
    }

    pub fn all_met(&self) -> bool {
        !self.missed
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.sides.is_empty() {
            writeln!(
                f,
                "\n| Side | Requests/s | p99, ms | Server CPU, µs each | Server busy | Load busy |"
            )?;
            writeln!(f, "|---|--:|--:|--:|--:|--:|\n{}", self.sides.join("\n"))?;
        }
        writeln!(f, "\n| Result | Median (quartiles) | Target | |")?;
        write!(f, "|---|---|---|---|\n{}", self.results.join("\n"))
    }
}
