//! PostgreSQL, through sqlx's pool. A batch is one `READ COMMITTED` transaction.

use std::time::Duration;

use futures_util::TryStreamExt;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions, PgRow, PgSslMode};
use sqlx::{
    Column, ConnectOptions, Connection, Either, Executor, PgConnection, PgPool, Row as _, TypeInfo,
};

use super::StoreError;
use super::sql::{Row, Statement, Value};

const CONNECTIONS: u32 = 16;
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(2);
/// Bounds the wait for a server that has stopped answering without closing its sockets.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Postgres(PgPool);

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl Postgres {
    pub(super) async fn open(url: &str) -> Result<Self, StoreError> {
        let options = url.parse::<PgConnectOptions>()?.disable_statement_logging();
        let host = options.get_host();
        let local = options.get_socket().is_some()
            || host.starts_with('/')
            || matches!(host, "localhost" | "127.0.0.1" | "[::1]" | "::1");
        if !local && !matches!(options.get_ssl_mode(), PgSslMode::VerifyFull) {
            tracing::warn!(
                "the database's certificate is not checked: add ?sslmode=verify-full to its URL"
            );
        }
        // The pool would retry and report only a time-out. One direct attempt gives the cause.
        in_time(async { Ok(options.connect().await?.close().await?) }).await?;
        let pool =
            PgPoolOptions::new().max_connections(CONNECTIONS).acquire_timeout(ACQUIRE_TIMEOUT);
        Ok(Self(pool.connect_lazy_with(options)))
    }

    pub(super) async fn read(&self, statement: Statement) -> Result<Vec<Row>, StoreError> {
        in_time(async { run(&mut *self.0.acquire().await?, statement).await }).await
    }

    pub(super) async fn write(&self, mut batch: Vec<Statement>) -> Result<Vec<Row>, StoreError> {
        if batch.len() == 1
            && let Some(only) = batch.pop()
        {
            return self.read(only).await;
        }
        in_time(async {
            let mut transaction = self.0.begin().await?;
            let mut rows = Vec::new();
            for statement in batch {
                rows = run(&mut transaction, statement).await?;
            }
            transaction.commit().await?;
            Ok(rows)
        })
        .await
    }
}

async fn in_time<T>(work: impl Future<Output = Result<T, StoreError>>) -> Result<T, StoreError> {
    let late = |_| StoreError::Unavailable("PostgreSQL did not answer in time".to_owned());
    tokio::time::timeout(ANSWER_TIMEOUT, work).await.map_err(late)?
}

async fn run(connection: &mut PgConnection, statement: Statement) -> Result<Vec<Row>, StoreError> {
    let query =
        statement.params.into_iter().fold(sqlx::query(statement.sql), |query, value| match value {
            Value::Int(int) => query.bind(int),
            Value::Text(text) => query.bind(text),
            Value::Blob(blob) => query.bind(blob),
        });
    let (mut rows, mut changed) = (Vec::new(), 0);
    let mut results = connection.fetch_many(query);
    while let Some(result) = results.try_next().await? {
        match result {
            Either::Left(done) => changed += done.rows_affected(),
            Either::Right(row) => rows.push(cells(&row)?),
        }
    }
    match statement.required {
        Some(unmet) if changed == 0 && rows.is_empty() => Err(StoreError::Unmet(unmet)),
        _ => Ok(rows),
    }
}

fn cells(row: &PgRow) -> Result<Row, sqlx::Error> {
    let cells = row.columns().iter().map(|column| {
        let index = column.ordinal();
        Ok(match column.type_info().name() {
            "INT8" => Value::Int(row.try_get(index)?),
            "INT4" => Value::Int(row.try_get::<Option<i32>, _>(index)?.map(i64::from)),
            "BYTEA" => Value::Blob(row.try_get(index)?),
            _ => Value::Text(row.try_get(index)?),
        })
    });
    cells.collect::<Result<Vec<_>, _>>().map(Vec::into_iter)
}
