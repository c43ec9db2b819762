//! One of several long-lived processes that share a saved login.
//!
//! For each line of input, a time in Unix seconds, it sets its clock to that, makes a request, and
//! prints the JWT that it now holds.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use keyward_sdk::store::FileStore;
use keyward_sdk::{BoxError, Client, Clock, Profile};

#[derive(Debug, Clone, Default)]
struct ToldClock(Arc<AtomicU64>);

impl Clock for ToldClock {
    fn now(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(self.0.load(Ordering::SeqCst))
    }
}

fn main() -> Result<(), BoxError> {
    let [_, url, file] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: login-worker URL FILE".into());
    };
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let clock = ToldClock::default();
    let client = Client::builder(Profile::keyward(url))
        .store(FileStore::new(file))
        .clock(clock.clone())
        .build()?;
    for line in std::io::stdin().lines() {
        clock.0.store(line?.parse()?, Ordering::SeqCst);
        runtime.block_on(client.whoami())?;
        println!("{}", runtime.block_on(client.user_jwt())?.expose());
    }
    Ok(())
}
