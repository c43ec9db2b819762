//! What the servers of one test have logged. `#[tokio::test]` runs them all on its own thread.

use std::cell::RefCell;
use std::io;

thread_local!(static CAPTURED: RefCell<Vec<u8>> = RefCell::default());

pub struct Logs;

impl Logs {
    pub(crate) fn capture() {
        let everything_of_ours = tracing_subscriber::fmt().with_env_filter("keyward_server=trace");
        let _ = everything_of_ours.with_ansi(false).with_writer(|| Self).try_init();
    }

    /// All that was logged since the last call.
    pub fn take() -> String {
        String::from_utf8(CAPTURED.take()).unwrap()
    }
}

impl io::Write for Logs {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        CAPTURED.with_borrow_mut(|captured| captured.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
