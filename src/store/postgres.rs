//! PostgreSQL, the authority: every checkpoint, each agent's state, the audit log and the deployment's id.

mod agents;
mod archived;
mod checkpoints;
mod connection_string;
mod daemons;
mod deployment;
mod events;
mod l1_check;
mod objects;
mod sources;
mod tls;

use std::{
    fmt::Display,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use parking_lot::Mutex;
use sqlx::{
    ConnectOptions, Connection, Executor, PgConnection, PgPool, Row,
    migrate::MigrateError,
    postgres::{PgConnectOptions, PgPoolOptions},
};

pub(crate) use agents::{AgentRow, Selection, Update};
pub(crate) use archived::AUDIT_LOG;
pub(crate) use checkpoints::{CheckpointRow, Retain};
use connection_string::Target;
pub(crate) use deployment::{Overview, Run, ServerFacts};
pub(crate) use events::{EventRow, NewEvent, Outgoing};
pub(crate) use l1_check::{L1Check, Trust};
pub(crate) use sources::SourceClock;

use crate::{
    breaker::{Breaker, Health},
    config::{Secret, Settings},
    error::{Error, Result},
    metrics::METRICS,
};

/// Every statement has one good plan, by index. Left free, the server plans the commit anew each time,
/// and keeps a scan that it chose while a table was small.
const SESSION: &str = "SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off; SET jit = off";
/// A connection used this recently is not checked first, unless another has just failed.
const TRUSTED_FOR: Duration = Duration::from_millis(100);
const REFUSAL_CHECK: Duration = Duration::from_millis(400);

#[derive(Clone)]
pub(crate) struct Postgres {
    pool: Arc<Mutex<PgPool>>,
    timeout: Duration,
    last_failure: Arc<Mutex<Option<Instant>>>,
    pub(crate) breaker: Arc<Breaker>,
}

impl Postgres {
    /// Connects, and brings the schema up to date.
    pub(crate) async fn open(url: &Secret, settings: &Settings) -> anyhow::Result<Self> {
        let timeout = settings.timeouts.store.0;
        let Target { options, connect_timeout } = match settings.postgres.url {
            Some(_) => connection_string::attached(url, settings.postgres.ca_file.as_deref())?,
            None => connection_string::private(url)?,
        };
        let connect_timeout = connect_timeout.map_or(timeout, |limit| limit.min(timeout));
        let last_failure = Arc::new(Mutex::new(None::<Instant>));
        let (connections, failure) = (settings.postgres.connections, last_failure.clone());
        let new_pool = move || pool_of(options.clone(), connections, timeout, connect_timeout, failure.clone());
        let pool = Arc::new(Mutex::new(new_pool()));
        let current = pool.clone();
        // A connection that has gone silent keeps its place in its pool, so the probe's own pool takes over.
        let probe = move || -> futures::future::BoxFuture<'static, Health> {
            let (fresh, current) = (new_pool(), current.clone());
            Box::pin(async move {
                let outcome = attempt(&fresh, timeout, true, fresh.execute("SELECT")).await;
                if outcome.is_ok() {
                    *current.lock() = fresh;
                }
                health(&outcome).unwrap_or(Health::Refuses)
            })
        };
        let postgres = Self { pool, timeout, last_failure, breaker: Breaker::new("postgres", Box::new(probe)) };
        postgres.migrate().await.map(|()| postgres)
    }

    fn pool(&self) -> PgPool {
        self.pool.lock().clone()
    }

    pub(crate) async fn migrate(&self) -> anyhow::Result<()> {
        // A connection of its own: a failed migration can keep its lock for as long as the connection lives.
        let connect = async {
            let options = self.pool().connect_options();
            let (mut connection, mut other) = (options.connect().await?, options.connect().await?);
            let shared = backend(&mut connection).await? == backend(&mut other).await?;
            other.close().await.map(|()| (connection, shared))
        };
        let connect_timeout = self.pool().options().get_acquire_timeout();
        let (mut connection, shared) =
            tokio::time::timeout(connect_timeout, connect).await.map_err(failed)?.map_err(failed)?;
        anyhow::ensure!(
            !shared,
            "postgres.url names a pooler that shares a server connection between clients; set PgBouncer's `pool_mode = session`, or connect directly"
        );
        let mut migrator = sqlx::migrate!();
        migrator.create_schema("stillpoint");
        migrator.dangerous_set_table_name("stillpoint.migrations");
        let migrated = migrator.run_direct(None, &mut connection, false).await;
        let _ = connection.close().await;
        if let Err(MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _)) = &migrated
            && is_outage(error)
        {
            return Err(failed(error).into());
        }
        migrated.context("cannot bring PostgreSQL's schema up to date; it needs the right to create a schema, and must not have been used by a newer Stillpoint")
    }

    /// For a connection of one's own to a private cluster.
    pub(crate) fn options(url: &Secret) -> anyhow::Result<PgConnectOptions> {
        connection_string::private(url).map(|target| target.options)
    }

    /// Host and port, with no credentials.
    pub(crate) fn address(&self) -> String {
        let options = self.pool().connect_options();
        format!("{}:{}", options.get_host(), options.get_port())
    }

    pub(crate) async fn close(&self) {
        let _ = tokio::time::timeout(Duration::from_secs(1), self.pool().close()).await;
    }

    /// Puts the deadline on a call. When it passes, the call may still take effect.
    async fn call<T>(&self, call: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
        self.call_within(self.timeout, call).await
    }

    /// For the few calls whose work grows with all that an agent, or the deployment, has stored.
    async fn long_call<T>(&self, call: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
        self.call_within(self.timeout.saturating_mul(30), call).await
    }

    async fn call_within<T>(&self, timeout: Duration, call: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
        self.breaker.admit().await.map_err(failed)?;
        let outcome = attempt(&self.pool(), timeout, self.breaker.is_open(), call).await;
        health(&outcome).into_iter().for_each(|health| self.breaker.note(health));
        METRICS.count_call("postgres", outcome.is_err());
        outcome.map_err(|error| {
            *self.last_failure.lock() = Some(Instant::now());
            match error {
                sqlx::Error::PoolTimedOut => failed(format!("no answer within {timeout:?}")),
                error => failed(error),
            }
        })
    }
}

fn pool_of(
    options: PgConnectOptions,
    connections: u32,
    timeout: Duration,
    connect_timeout: Duration,
    last_failure: Arc<Mutex<Option<Instant>>>,
) -> PgPool {
    PgPoolOptions::new()
        .max_connections(connections)
        .acquire_timeout(connect_timeout)
        .after_connect(|connection, _| Box::pin(async { connection.execute(SESSION).await.map(drop) }))
        .test_before_acquire(false)
        .before_acquire(move |connection, state| {
            let suspect = state.idle_for > TRUSTED_FOR || last_failure.lock().is_some_and(|at| at.elapsed() < timeout);
            Box::pin(async move { if suspect { connection.ping().await.map(|()| true) } else { Ok(true) } })
        })
        .connect_lazy_with(options)
}

/// Runs a call until its deadline, or until nothing listens at the server's address: the pool would go on trying, and not say why.
async fn attempt<T>(
    pool: &PgPool,
    timeout: Duration,
    suspect: bool,
    call: impl Future<Output = sqlx::Result<T>>,
) -> sqlx::Result<T> {
    let refusal = async {
        let mut wait = if suspect { Duration::from_millis(5) } else { REFUSAL_CHECK };
        loop {
            tokio::time::sleep(std::mem::replace(&mut wait, REFUSAL_CHECK)).await;
            let options = pool.connect_options();
            if (suspect || pool.num_idle() == 0)
                && options.get_socket().is_none()
                && let Err(error) = tokio::net::TcpStream::connect((options.get_host(), options.get_port())).await
                && error.kind() == std::io::ErrorKind::ConnectionRefused
            {
                return error;
            }
        }
    };
    tokio::select! {
        outcome = tokio::time::timeout(timeout, call) => outcome.unwrap_or(Err(sqlx::Error::PoolTimedOut)),
        refusal = refusal => Err(refusal.into()),
    }
}

/// What an outcome says of the server. A connection that was closed says nothing: a proxy may have done it.
fn health<T>(outcome: &sqlx::Result<T>) -> Option<Health> {
    match outcome {
        Err(sqlx::Error::PoolTimedOut) => Some(Health::Silent),
        Err(sqlx::Error::Io(error)) => {
            (error.kind() == std::io::ErrorKind::ConnectionRefused).then_some(Health::Refuses)
        }
        _ => Some(Health::Answers),
    }
}

/// The server process behind a connection, asked for with no prepared statement, which a pooler may not support.
async fn backend(connection: &mut PgConnection) -> sqlx::Result<i32> {
    connection.fetch_one("SELECT pg_backend_pid()").await?.try_get(0)
}

fn failed(cause: impl Display) -> Error {
    Error::unavailable("PostgreSQL", cause)
}

/// Takes the first `limit` of `limit + 1` rows, and says whether there are more.
fn page<T>(mut rows: Vec<T>, limit: u32) -> (Vec<T>, bool) {
    let more = rows.len() > limit as usize;
    rows.truncate(limit as usize);
    (rows, more)
}

/// A caller's number as a `bigint`. One too large for that matches no row.
fn bigint(number: u64) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}

/// The connection broke, or the server ended it: SQLSTATE classes 08 and 57.
fn is_outage(error: &sqlx::Error) -> bool {
    match error {
        sqlx::Error::Database(error) => error.code().is_some_and(|code| matches!(code.get(..2), Some("08" | "57"))),
        error => matches!(error, sqlx::Error::Io(_) | sqlx::Error::Tls(_) | sqlx::Error::Protocol(_)),
    }
}
