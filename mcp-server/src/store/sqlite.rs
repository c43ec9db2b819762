//! SQLite: one thread that commits waiting batches together, and two that read.

use std::path::Path;
use std::thread::JoinHandle;
use std::time::Duration;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, ErrorCode};
use tokio::sync::oneshot;

use super::StoreError;
use super::sql::{Row, Statement, Value};

const READERS: usize = 2;
/// The most batches that share one commit, and so one `fsync`.
const GROUP: usize = 256;
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

type Outcome = Result<Vec<Row>, StoreError>;
type Job<T> = (T, oneshot::Sender<Outcome>);

pub(super) struct Sqlite {
    reads: flume::Sender<Job<Statement>>,
    writes: flume::Sender<Job<Vec<Statement>>>,
    // Declared last: the threads end once the senders above have been dropped.
    _threads: Threads,
}

struct Threads(Vec<JoinHandle<()>>);

impl Drop for Threads {
    fn drop(&mut self) {
        for thread in self.0.drain(..) {
            let _ = thread.join();
        }
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl Sqlite {
    pub(super) fn open(path: &Path) -> Result<Self, StoreError> {
        let spawn = |name: &str, work: Box<dyn FnOnce() + Send>| {
            let thread = std::thread::Builder::new().name(name.to_owned()).spawn(work);
            thread.map_err(|error| StoreError::Unavailable(error.to_string()))
        };
        let (reads, read_queue) = flume::unbounded::<Job<Statement>>();
        let (writes, write_queue) = flume::unbounded();
        let writer = connect(path)?;
        enter_wal(&writer)?;
        let mut threads =
            vec![spawn("keyward-write", Box::new(move || write_loop(&writer, &write_queue)))?];
        for _ in 0..READERS {
            let (reader, queue) = (connect(path)?, read_queue.clone());
            threads.push(spawn("keyward-read", Box::new(move || read_loop(&reader, &queue)))?);
        }
        Ok(Self { reads, writes, _threads: Threads(threads) })
    }

    pub(super) async fn read(&self, statement: Statement) -> Outcome {
        submit(&self.reads, statement).await
    }

    pub(super) async fn write(&self, batch: Vec<Statement>) -> Outcome {
        submit(&self.writes, batch).await
    }
}

async fn submit<T>(queue: &flume::Sender<Job<T>>, work: T) -> Outcome {
    let stopped = || StoreError::Unavailable("the database thread has stopped".to_owned());
    let (reply, answer) = oneshot::channel();
    queue.send((work, reply)).map_err(|_| stopped())?;
    answer.await.map_err(|_| stopped())?
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let connection = Connection::open(path)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    connection.set_prepared_statement_cache_capacity(128);
    connection.execute_batch(
        "PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON; PRAGMA temp_store = MEMORY",
    )?;
    Ok(connection)
}

/// Changing the journal mode ignores the busy time-out, so processes that create the file together
/// must wait for each other here.
fn enter_wal(connection: &Connection) -> rusqlite::Result<()> {
    let pause = Duration::from_millis(20);
    let mut waited = Duration::ZERO;
    loop {
        match connection.pragma_update(None, "journal_mode", "WAL") {
            Err(error)
                if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
                    && waited < BUSY_TIMEOUT =>
            {
                std::thread::sleep(pause);
                waited += pause;
            }
            outcome => return outcome,
        }
    }
}

/// Waking this thread has often interrupted the one that was about to add more jobs, so it gives way
/// first. On a core that nothing else wants, that costs no time.
fn wait_for_job<T>(queue: &flume::Receiver<T>) -> Option<T> {
    queue.recv().ok().inspect(|_| std::thread::yield_now())
}

fn read_loop(connection: &Connection, queue: &flume::Receiver<Job<Statement>>) {
    while let Some(first) = wait_for_job(queue) {
        for (statement, reply) in std::iter::once(first).chain(queue.try_iter()) {
            let _ = reply.send(run(connection, &statement));
        }
    }
}

/// No batch is answered before the commit that holds it is durable.
fn write_loop(connection: &Connection, queue: &flume::Receiver<Job<Vec<Statement>>>) {
    while let Some(first) = wait_for_job(queue) {
        let mut replies = Vec::new();
        let jobs = std::iter::once(first).chain(queue.try_iter()).take(GROUP);
        let batches: Vec<_> = jobs
            .map(|(batch, reply)| {
                replies.push(reply);
                batch
            })
            .collect();
        let outcomes = commit(connection, &batches).unwrap_or_else(|error| {
            // SQLite may have rolled back already, in which case this fails harmlessly.
            let _ = connection.execute_batch("ROLLBACK");
            vec![Err(error); replies.len()]
        });
        for (reply, outcome) in replies.into_iter().zip(outcomes) {
            let _ = reply.send(outcome);
        }
    }
}

fn commit(connection: &Connection, batches: &[Vec<Statement>]) -> Result<Vec<Outcome>, StoreError> {
    let control = |sql: &str| connection.prepare_cached(sql)?.execute([]);
    control("BEGIN IMMEDIATE")?;
    let mut outcomes = Vec::with_capacity(batches.len());
    for batch in batches {
        control("SAVEPOINT batch")?;
        let outcome = batch.iter().try_fold(Vec::new(), |_, statement| run(connection, statement));
        if let Err(error) = &outcome {
            // A full disk or an I/O error ends the whole transaction, and with it the group.
            if connection.is_autocommit() {
                return Err(error.clone());
            }
            control("ROLLBACK TO batch")?;
        }
        control("RELEASE batch")?;
        outcomes.push(outcome);
    }
    control("COMMIT")?;
    Ok(outcomes)
}

fn run(connection: &Connection, statement: &Statement) -> Outcome {
    let mut prepared = connection.prepare_cached(statement.sql)?;
    for index in 1..=prepared.parameter_count() {
        // To SQLite `$2` is a name, and its index is the order of first appearance.
        let number =
            prepared.parameter_name(index).and_then(|name| name.get(1..)?.parse::<usize>().ok());
        let value = match number.and_then(|number| statement.params.get(number.checked_sub(1)?)) {
            Some(Value::Int(Some(int))) => ValueRef::Integer(*int),
            Some(Value::Text(Some(text))) => ValueRef::Text(text.as_bytes()),
            Some(Value::Blob(Some(blob))) => ValueRef::Blob(blob),
            Some(_) => ValueRef::Null,
            None => {
                return Err(
                    rusqlite::Error::InvalidParameterCount(statement.params.len(), index).into()
                );
            }
        };
        prepared.raw_bind_parameter(index, value)?;
    }
    let width = prepared.column_count();
    let mut rows = Vec::new();
    let mut cursor = prepared.raw_query();
    while let Some(row) = cursor.next()? {
        let mut cells = Vec::with_capacity(width);
        for index in 0..width {
            cells.push(match row.get_ref(index)? {
                ValueRef::Integer(int) => Value::Int(Some(int)),
                ValueRef::Text(text) => {
                    Value::Text(Some(String::from_utf8_lossy(text).into_owned()))
                }
                ValueRef::Blob(blob) => Value::Blob(Some(blob.to_vec())),
                ValueRef::Null => Value::Int(None),
                ValueRef::Real(_) => return Err(super::sql::damaged()),
            });
        }
        rows.push(cells.into_iter());
    }
    let touched = if width == 0 { connection.changes() > 0 } else { !rows.is_empty() };
    match statement.required {
        Some(unmet) if !touched => Err(StoreError::Unmet(unmet)),
        _ => Ok(rows),
    }
}
