use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use keyward_sdk::Clock;
use tokio::sync::watch;

/// Back-off passes at once and is recorded. Longer waits last until the test moves the clock.
#[derive(Debug, Clone)]
pub struct TestClock {
    now: watch::Sender<SystemTime>,
    waits: Arc<Mutex<Vec<Duration>>>,
}

impl TestClock {
    pub fn new() -> Self {
        let start = SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000);
        Self { now: watch::Sender::new(start), waits: Arc::default() }
    }

    pub fn advance(&self, by: Duration) {
        self.now.send_modify(|now| *now += by);
    }

    pub fn rewind(&self, by: Duration) {
        self.now.send_modify(|now| *now -= by);
    }

    pub fn waits(&self) -> Vec<Duration> {
        self.waits.lock().unwrap().clone()
    }
}

impl Clock for TestClock {
    fn now(&self) -> SystemTime {
        *self.now.borrow()
    }

    fn sleep(&self, duration: Duration) -> Pin<Box<dyn Future<Output = ()> + Send>> {
        let (until, mut now) = (self.now() + duration, self.now.subscribe());
        if duration <= Duration::from_secs(10) {
            self.advance(duration);
        }
        self.waits.lock().unwrap().push(duration);
        Box::pin(async move { drop(now.wait_for(|now| *now >= until).await) })
    }
}
