//! Callers that mint, revoke, refresh and read, and remember what the server acknowledged.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use keyward_tests::{ADA, PASSWORD, Site};
use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use crate::ME;

/// With a long grace, a login's first token tells which one is current without rotating it.
pub const CONFIG: &str = "limits.keys_per_owner = 1000000\ntokens.refresh_grace = '1h'";
/// Stands for a status when there was no answer.
pub const NO_ANSWER: u16 = 0;
const KEYS: &str = "/api/v1/api-keys";

#[derive(Default)]
struct Ledger {
    /// Each key, and the status that it must get.
    keys: Vec<(String, u16)>,
    refresh_token: String,
    statuses: BTreeMap<u16, usize>,
}

pub struct Load {
    pub jwt: String,
    first_token: String,
    ledger: RefCell<Ledger>,
}

fn generation(refresh_token: &str) -> usize {
    refresh_token.split('_').nth(2).unwrap().parse().unwrap()
}

impl Load {
    pub async fn new(site: &Site) -> Self {
        let login = site.login(ADA, PASSWORD).await.expect(200);
        let first_token = login.field("refresh_token");
        let refresh_token = site.refresh_login(&first_token).await.field("refresh_token");
        let ledger = RefCell::new(Ledger { refresh_token, ..Ledger::default() });
        Self { jwt: login.field("access_token"), first_token, ledger }
    }

    /// The body of a success.
    async fn attempt(&self, request: RequestBuilder) -> Option<Value> {
        let answer = async {
            let response = request.bearer_auth(&self.jwt).send().await.ok()?;
            Some((response.status().as_u16(), response.bytes().await.ok()?))
        };
        let (status, body) = answer.await.unwrap_or((NO_ANSWER, Default::default()));
        *self.ledger.borrow_mut().statuses.entry(status).or_default() += 1;
        if (200..300).contains(&status) {
            return Some(serde_json::from_slice(&body).unwrap_or_default());
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
        None
    }

    /// A key whose revocation was not acknowledged may be in either state, and is left out.
    async fn mint(&self, site: &Site, revoke: bool) -> Option<()> {
        let minted = self.attempt(site.post(KEYS).json(&json!({"name": "load"}))).await?;
        if revoke {
            let path = format!("{KEYS}/{}", minted["id"].as_str().unwrap());
            self.attempt(site.request(Method::DELETE, &path)).await?;
        }
        let key = minted["key"].as_str().unwrap().to_owned();
        self.ledger.borrow_mut().keys.push((key, if revoke { 401 } else { 200 }));
        Some(())
    }

    async fn rotate(&self, site: &Site) -> Option<()> {
        let body = json!({"refresh_token": self.ledger.borrow().refresh_token});
        let tokens = self.attempt(site.post("/api/v1/auth/refresh").json(&body)).await?;
        self.ledger.borrow_mut().refresh_token = tokens["refresh_token"].as_str().unwrap().into();
        Some(())
    }

    /// Keeps five callers busy until `fault` is over.
    pub async fn during<T>(&self, site: &Site, fault: impl Future<Output = T>) -> T {
        let caller = async |n| loop {
            match n {
                0 => drop(self.rotate(site).await),
                1 => {
                    self.attempt(site.get(ME)).await;
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
                _ => drop(self.mint(site, n > 2).await),
            }
        };
        tokio::select! {
            _ = join_all((0..5).map(caller)) => unreachable!(),
            outcome = fault => outcome,
        }
    }

    pub fn answers(&self, status: u16) -> usize {
        self.ledger.borrow().statuses.get(&status).copied().unwrap_or(0)
    }

    /// Waits until more mints, revocations and rotations have been acknowledged.
    pub async fn progresses(&self) {
        let counts = || [self.answers(201), self.answers(204), self.rotations()];
        let before = counts();
        let moved = async || counts().iter().zip(before).all(|(now, before)| *now > before);
        keyward_tests::eventually("writes succeed", moved).await;
    }

    fn rotations(&self) -> usize {
        generation(&self.ledger.borrow().refresh_token)
    }

    /// A lost rotation would be hidden by the next one, so this is checked before writes resume.
    pub async fn assert_rotations_kept(&self, site: &Site) {
        let current =
            site.refresh_login(&self.first_token).await.expect(200).field("refresh_token");
        assert!(generation(&current) >= self.rotations(), "a rotation was lost");
    }

    /// Checks every acknowledged write, and that `failure` was the only kind. Gives a summary.
    pub async fn assert_nothing_lost(&self, site: &Site, failure: u16) -> String {
        self.assert_rotations_kept(site).await;
        let rotations = self.rotations();
        let Ledger { keys, refresh_token, mut statuses } = self.ledger.take();
        for keys in keys.chunks(8) {
            let check =
                async |(key, status): &(String, u16)| site.get_as(key, ME).await.expect(*status);
            join_all(keys.iter().map(check)).await;
        }
        site.refresh_login(&refresh_token).await.expect(200);
        statuses.retain(|status, _| !(200..300).contains(status));
        assert!(statuses.keys().eq([&failure]), "{statuses:?}");
        let revoked = keys.iter().filter(|(_, status)| *status == 401).count();
        format!(
            "{} mints, {revoked} revocations and {rotations} rotations kept; failures by status: {statuses:?}",
            keys.len()
        )
    }
}
