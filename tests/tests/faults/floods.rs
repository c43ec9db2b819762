//! Strangers send more than anyone should, while one valid caller goes on.

use std::cell::Cell;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use futures_util::future::join_all;
use keyward_tests::*;
use serde_json::json;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use crate::{ME, node, random};

/// `VmRSS` is the resident memory now, and `VmHWM` its peak.
fn mebibytes(server: &Process, measure: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.child.id().unwrap()));
    let status = status.unwrap();
    let line = status.lines().find(|line| line.starts_with(measure)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
}

/// Calls with a valid key until `flood` is over. Every call must succeed. Gives their times, sorted.
async fn served_during(site: &Site, key: &str, flood: impl Future<Output = ()>) -> Vec<Duration> {
    let (over, mut times) = (Cell::new(false), Vec::new());
    let calls = async {
        while !over.get() {
            let sent = Instant::now();
            site.get_as(key, ME).await.expect(200);
            times.push(sent.elapsed());
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::join!(calls, async {
        flood.await;
        over.set(true);
    });
    times.sort();
    times
}

fn summary(times: &[Duration]) -> String {
    let (median, slowest) = (times[times.len() / 2], times[times.len() - 1]);
    format!("{} valid calls, median {median:.1?}, slowest {slowest:.1?}", times.len())
}

/// In turn: an unknown key, a real token with a wrong signature, an unknown key id, and noise.
fn bad_credential(n: usize, access_token: &str) -> String {
    let noise = u128::from_be_bytes(random());
    let (signed, signature) = access_token.rsplit_once('.').unwrap();
    match n % 4 {
        0 => format!("oag_{noise:064x}"),
        1 => format!("{signed}.{noise:032x}{}", &signature[32..]),
        2 => {
            let header = format!(r#"{{"alg":"RS256","typ":"JWT","kid":"{noise:x}"}}"#);
            format!("{}.e30.{signature}", URL_SAFE_NO_PAD.encode(header))
        }
        _ => format!("{noise:x}!"),
    }
}

/// Sends `count` of them over 16 connections, with no client library to slow that down.
async fn send_bad_credentials(site: &Site, jwt: &str, count: usize) {
    let connection = async |first: usize| {
        let stream = tokio::net::TcpStream::connect(site.url.trim_start_matches("http://")).await;
        let mut stream = BufReader::new(stream.unwrap());
        for n in (first..count).step_by(16) {
            let credential = bad_credential(n / 16, jwt);
            let request = format!(
                "GET {ME} HTTP/1.1\r\nhost: localhost\r\nauthorization: Bearer {credential}\r\n\r\n"
            );
            stream.write_all(request.as_bytes()).await.unwrap();
            let mut head = String::new();
            while stream.read_line(&mut head).await.unwrap() > 2 {}
            assert!(head.starts_with("HTTP/1.1 401"), "{head}");
            let length = head.split_once("content-length: ").unwrap().1.split_once('\r').unwrap().0;
            stream.read_exact(&mut vec![0; length.parse().unwrap()]).await.unwrap();
        }
    };
    join_all((0..16).map(connection)).await;
}

#[tokio::test]
#[ignore = "slow: tests/faults/run"]
async fn bad_credentials_cost_no_memory() {
    let count = std::env::var("KEYWARD_TEST_FLOOD").map_or(100_000, |n| n.parse().unwrap());
    let directory = TempDir::new().unwrap();
    let server = Process::start(&mut node(directory.path(), None, "")).await;
    let jwt = server.jwt(ADA).await;
    let key = server.user_key(&jwt).await;
    // Buffers and caches reach their working size first.
    send_bad_credentials(&server, &jwt, 10_000).await;
    let before = mebibytes(&server, "VmRSS");
    let times = served_during(&server, &key, send_bad_credentials(&server, &jwt, count)).await;
    let after = mebibytes(&server, "VmRSS");
    println!("{count} bad credentials: {before:.1} MiB to {after:.1} MiB; {}", summary(&times));
    assert!(after - before < 3.0);
}

#[tokio::test]
#[ignore = "slow: tests/faults/run"]
async fn a_flood_of_logins_neither_exhausts_memory_nor_stalls_other_callers() {
    let directory = TempDir::new().unwrap();
    let server =
        Process::start(&mut node(directory.path(), None, "trusted_proxies = ['127.0.0.1']")).await;
    let key = server.user_key(&server.jwt(ADA).await).await;
    let before = mebibytes(&server, "VmHWM");
    // Each has its own address and email, so that no rate limit spares the server a hash.
    let login = |n: usize| {
        let request = server.post("/api/v1/auth/login");
        let guess = json!({"email": format!("{n}@example.com"), "password": "a wrong password"});
        request
            .header("x-forwarded-for", format!("10.0.{}.{}", n / 256, n % 256))
            .json(&guess)
            .reply()
    };
    let (mut replies, began) = (Vec::new(), Instant::now());
    let flood = async { replies = join_all((0..800).map(login)).await };
    let times = served_during(&server, &key, flood).await;
    let (took, peak) = (began.elapsed(), mebibytes(&server, "VmHWM"));
    let count = |status| replies.iter().filter(|reply| reply.status == status).count();
    println!(
        "800 logins at once: {} checked and {} told to retry in {took:.1?}; peak {before:.0} MiB to {peak:.0} MiB; {}",
        count(422),
        count(503),
        summary(&times)
    );
    assert!(count(422) >= 256 && count(422) + count(503) == 800);
    // Hashing them all at once would take 15 GiB, and a call queued behind them the whole time.
    assert!(peak - before < 150.0 && times[times.len() / 2] < took / 20);
    server.jwt(ADA).await;
}
