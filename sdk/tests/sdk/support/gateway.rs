//! A strict gateway with one live login: a retired refresh token is forgiven for two minutes, and
//! after that it ends the login.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use keyward_sdk::{Client, ClientBuilder, Clock, Login, Profile};
use serde_json::json;
use tokio::sync::Semaphore;

use super::{Mock, Reply, Seen, TestClock, minutes};

pub const PASSWORD: &str = "correct horse battery";
pub const LOGOUT: &str = "POST /api/v1/auth/logout";
pub const REFRESH: &str = "POST /api/v1/auth/refresh";

/// What happens to one refresh.
pub enum Fault {
    /// It is not carried out.
    Instead(Reply),
    /// It is carried out, and this is what the client gets.
    Afterwards(Reply),
    /// It is carried out, and the answer waits.
    Held(Arc<Semaphore>),
}

pub struct Gateway {
    pub mock: Mock,
    /// The server's time, which is also the client's unless a test gives that another.
    pub clock: TestClock,
    state: Arc<Mutex<State>>,
}

pub struct State {
    pub faults: VecDeque<Fault>,
    pub lifetime: Duration,
    pub grace: Duration,
    pub alive: bool,
    pub access: HashMap<String, SystemTime>,
    pub generation: usize,
    /// The generation at which the live login began.
    began: usize,
    retired: HashMap<String, SystemTime>,
    issued: usize,
}

impl Gateway {
    pub fn start() -> Self {
        let state = Arc::new(Mutex::new(State {
            faults: VecDeque::new(),
            lifetime: minutes(60),
            grace: minutes(2),
            alive: false,
            access: HashMap::new(),
            generation: 0,
            began: 0,
            retired: HashMap::new(),
            issued: 0,
        }));
        let clock = TestClock::new();
        let (shared, time) = (Arc::clone(&state), clock.clone());
        Self {
            mock: Mock::new(move |seen| shared.lock().unwrap().answer(seen, time.now())),
            clock,
            state,
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn fail(&self, times: usize, fault: impl Fn() -> Fault) {
        self.state().faults.extend((0..times).map(|_| fault()));
    }

    pub fn builder(&self) -> ClientBuilder {
        Client::builder(Profile::keyward(&self.mock.url)).clock(self.clock.clone())
    }

    pub async fn login(&self, builder: ClientBuilder) -> Client {
        let client = builder.build().unwrap();
        client.login(Login::password("ada@example.com", PASSWORD)).await.unwrap();
        client
    }

    pub async fn client(&self) -> Client {
        self.login(self.builder()).await
    }

    pub fn refreshes(&self) -> usize {
        self.mock.count(REFRESH)
    }
}

impl State {
    fn answer(&mut self, seen: &Seen, now: SystemTime) -> Reply {
        match &*seen.line {
            "POST /api/v1/auth/login" if seen.json()["password"] == PASSWORD => {
                (self.alive, self.generation) = (true, self.generation + 1);
                self.began = self.generation;
                self.tokens(now)
            }
            "POST /api/v1/auth/login" => Reply::error(422, "login_rejected"),
            LOGOUT => {
                let token = seen.json()["refresh_token"].take();
                self.alive &= (1..self.began).any(|earlier| token == format!("refresh-{earlier}"));
                Reply::json(204, "")
            }
            REFRESH => match self.faults.pop_front() {
                None => self.refresh(seen, now),
                Some(Fault::Instead(reply)) => reply,
                Some(Fault::Held(gate)) => self.refresh(seen, now).after(&gate),
                Some(Fault::Afterwards(reply)) => {
                    self.refresh(seen, now);
                    reply
                }
            },
            _ => match seen.bearer().and_then(|token| self.access.get(token)) {
                Some(expiry) if self.alive && now < *expiry => Reply::ok(),
                _ => Reply::error(401, "invalid_token"),
            },
        }
    }

    fn refresh(&mut self, seen: &Seen, now: SystemTime) -> Reply {
        let token = seen.json()["refresh_token"].as_str().unwrap().to_owned();
        if token == format!("refresh-{}", self.generation) {
            self.retired.insert(token, now);
            self.generation += 1;
        } else if self.retired.get(&token).is_none_or(|at| now >= *at + self.grace) {
            self.alive = false;
        }
        if self.alive { self.tokens(now) } else { Reply::error(401, "invalid_token") }
    }

    fn tokens(&mut self, now: SystemTime) -> Reply {
        self.issued += 1;
        let access = format!("access-{}", self.issued);
        self.access.insert(access.clone(), now + self.lifetime);
        let (refresh, lifetime) = (format!("refresh-{}", self.generation), self.lifetime.as_secs());
        Reply::json(
            200,
            json!({"access_token": access, "token_type": "Bearer", "expires_in": lifetime, "refresh_token": refresh}),
        )
    }
}
