//! A lock across processes, which the system releases if its holder dies.

use std::fs::{DirBuilder, File, TryLockError};
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

/// Longer than a refresh with its default retries.
pub(super) const PATIENCE: Duration = Duration::from_secs(90);
const POLL: Duration = Duration::from_millis(10);

struct Guard(File);

impl Drop for Guard {
    fn drop(&mut self) {
        // Closing is not enough while a child between fork and exec shares the descriptor.
        let _ = self.0.unlock();
    }
}

/// The file is never removed: a process waiting on a removed file would hold a lock of its own.
pub(super) fn acquire(path: &Path) -> io::Result<Box<dyn Send>> {
    create_directory_of(path)?;
    let mut options = File::options();
    options.write(true).create(true).truncate(false);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let file = options.open(path)?;
    let started = Instant::now();
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(Box::new(Guard(file))),
            Err(TryLockError::Error(cause)) => return Err(cause),
            Err(TryLockError::WouldBlock) if started.elapsed() > PATIENCE => {
                return Err(timed_out());
            }
            Err(TryLockError::WouldBlock) => std::thread::sleep(POLL),
        }
    }
}

pub(super) fn timed_out() -> io::Error {
    io::Error::new(
        io::ErrorKind::TimedOut,
        format!("another client has held the lock for {PATIENCE:?}"),
    )
}

/// Creates the directory that `path` is in, for its owner only, and returns it.
pub(super) fn create_directory_of(path: &Path) -> io::Result<&Path> {
    let directory =
        path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(directory)?;
    Ok(directory)
}
