//! Seeded property tests of redirect matching, resource matching and the refresh state machine.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::agents::{Agents, Target};
use super::redirects;
use super::rotation::{History, Verdict, judge};
use crate::clock::DAY;
use crate::config::{Config, Sites};

const GRACE: i64 = 120_000;

fn seeded() -> ProptestConfig {
    ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(9700),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// A scheme, a host, a port, and the rest. No two choices of one part mean the same.
fn uri() -> impl Strategy<Value = [&'static str; 4]> {
    let hosts = ["localhost", "127.0.0.1", "[::1]", "app.example", "localhost.example"];
    (
        select(&["http", "https", "app"][..]),
        select(hosts.to_vec()),
        select(&["", ":8", ":9"][..]),
        select(&["/", "/cb", "/cb/", "/CB", "/cb?a=1"][..]),
    )
        .prop_map(Into::into)
}

fn written([scheme, host, port, rest]: [&str; 4]) -> String {
    format!("{scheme}://{host}{port}{rest}")
}

/// `text` with pieces that confuse URL parsers put in at random places.
fn mangled(text: &'static str) -> impl Strategy<Value = String> {
    let pieces = [
        "@",
        "\\",
        "/",
        "..",
        "/../",
        "%2e",
        "%2f",
        "#",
        "?",
        ":",
        ".",
        "evil.example",
        "\t",
        " ",
        ":1",
        "0",
        "\0",
        "。",
    ];
    prop::collection::vec((0..=text.len(), select(pieces.to_vec())), 1..4).prop_map(
        move |mut insertions| {
            insertions.sort_unstable_by(|a, b| b.cmp(a));
            insertions.into_iter().fold(text.to_owned(), |text, (at, piece)| {
                [&text[..at], piece, &text[at..]].concat()
            })
        },
    )
}

fn agents() -> Agents {
    let text = "public_url = 'https://mcp.example/x'\nagents = [{ id = 'a', mcp = 'builtin' }, { id = 'ab', mcp = 'builtin' }]";
    let config = Config::parse(text.as_bytes()).unwrap();
    Agents::new(&config, &Sites::resolve(&config).unwrap())
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn redirects_match_exactly_but_for_a_loopback_port(a in uri(), other in uri(), part in 0..4usize) {
        let mut b = a;
        b[part] = other[part];
        let loopback = a[0] != "app" && !a[1].ends_with("example");
        let registrable = a[0] != "http" || loopback;
        let expected = registrable && (a == b || (loopback && part == 2));
        prop_assert_eq!(redirects::matches(&written(a), &written(b)), expected);
    }

    #[test]
    fn whatever_matches_a_redirect_sends_a_browser_to_the_same_place(web in mangled("https://app.example/cb"), local in mangled("http://localhost:80/cb")) {
        if redirects::matches("https://app.example/cb", &web) {
            prop_assert_eq!(String::from(url::Url::parse(&web).unwrap()), "https://app.example/cb");
        }
        if redirects::matches("http://localhost/cb", &local) {
            let url = url::Url::parse(&local).unwrap();
            prop_assert_eq!((url.host_str(), &url[url::Position::BeforePath..]), (Some("localhost"), "/cb"));
        }
    }

    #[test]
    fn every_spelling_of_a_resource_names_its_own_agent(
        origin in "(?i-u:https://mcp[.]example)(:443)?",
        id in select(&["a", "ab"][..]),
        end in "/?",
    ) {
        let agents = agents();
        let named = agents.target(&format!("{origin}/x/{id}/mcp{end}"));
        let own = format!("https://mcp.example/x/{id}/mcp");
        prop_assert!(matches!(named, Target::Agent(agent, url) if agent.id == id && url == own));
    }

    #[test]
    fn whatever_names_an_agent_is_a_url_of_that_agent(resource in mangled("https://mcp.example/x/a/mcp")) {
        if let Target::Agent(agent, _) = agents().target(&resource) {
            let url = url::Url::parse(&resource).unwrap();
            prop_assert_eq!(url.origin().ascii_serialization(), "https://mcp.example");
            prop_assert_eq!((&*agent.id, url.path().trim_end_matches('/')), ("a", "/x/a/mcp"));
        }
    }

    /// The model remembers when each generation was retired, and whether anything that it was
    /// exchanged for has been used.
    #[test]
    fn rotation_agrees_with_a_model_that_forgets_nothing(
        steps in prop::collection::vec((
            prop_oneof![16 => 0..3_000i64, 2 => 0..2 * GRACE, 1 => Just(DAY)],
            prop_oneof![6 => Just(0), 2 => Just(1), 1 => 2..90usize],
            any::<bool>(),
        ), 1..150),
    ) {
        let (mut now, mut stored, mut busy) = (0, Vec::new(), false);
        let (mut retired_at, mut successor_used, mut is_unused) = (Vec::new(), Vec::new(), false);
        for (wait, behind, answer_arrives) in steps {
            now += wait;
            let (current, presented) = (retired_at.len(), retired_at.len().saturating_sub(behind));
            let age = retired_at.get(presented).map(|at| now - at);
            let history = History { current: current as i64, retirements: &stored, is_unused };
            match judge(history, presented as i64, now, GRACE) {
                Verdict::Rotate(next) => {
                    prop_assert!(age.is_none() && next.len() <= 41 * 16);
                    (stored, is_unused) = (next, true);
                    successor_used.fill(true);
                    successor_used.push(false);
                    retired_at.push(now);
                    busy |= retired_at.iter().filter(|at| now - **at < GRACE).count() > 8;
                }
                Verdict::Repeat => prop_assert!(age.unwrap() < GRACE + i64::from(busy) * (GRACE / 32 + 1)),
                Verdict::Resend(next) => {
                    prop_assert!(age.unwrap() >= GRACE && !successor_used[presented]);
                    (stored, retired_at[presented]) = (next, now);
                }
                Verdict::Reuse => {
                    prop_assert!(age.unwrap() >= GRACE && successor_used[presented]);
                    continue;
                }
            }
            if answer_arrives {
                successor_used.fill(true);
                is_unused = false;
            }
        }
    }
}
