//! PostgreSQL, the authority: every checkpoint, each agent's state, the audit log and the deployment's id.

mod agents;
mod checkpoints;
mod daemons;
mod deployment;
mod events;
mod objects;

use std::{
    fmt::Display,
    str::FromStr,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use parking_lot::Mutex;
use sqlx::{
    ConnectOptions, Connection, Executor, PgConnection, PgPool, Row,
    postgres::{PgConnectOptions, PgPoolOptions, PgSslMode},
};

pub(crate) use agents::{AgentRow, Selection, Update};
pub(crate) use checkpoints::{CheckpointRow, Retain};
pub(crate) use deployment::{Overview, Run, ServerFacts};
pub(crate) use events::{NewEvent, Outgoing};

use crate::{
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
    pool: PgPool,
    timeout: Duration,
    last_failure: Arc<Mutex<Option<Instant>>>,
}

impl Postgres {
    /// Connects, and brings the schema up to date.
    pub(crate) async fn open(url: &Secret, settings: &Settings) -> anyhow::Result<Self> {
        let timeout = settings.timeouts.store.0;
        let mut options = Self::options(url)?;
        if let Some(file) = &settings.postgres.ca_file {
            let certificates =
                std::fs::read(file).with_context(|| format!("cannot read postgres.ca_file, {}", file.display()))?;
            options = options.ssl_mode(PgSslMode::VerifyFull).ssl_root_cert_from_pem(certificates);
        }
        let last_failure = Arc::new(Mutex::new(None::<Instant>));
        let failure = last_failure.clone();
        let pool = PgPoolOptions::new()
            .max_connections(settings.postgres.connections)
            .acquire_timeout(timeout)
            .after_connect(|connection, _| Box::pin(async { connection.execute(SESSION).await.map(drop) }))
            .test_before_acquire(false)
            .before_acquire(move |connection, state| {
                let suspect = state.idle_for > TRUSTED_FOR || failure.lock().is_some_and(|at| at.elapsed() < timeout);
                Box::pin(async move { if suspect { connection.ping().await.map(|()| true) } else { Ok(true) } })
            })
            .connect_lazy_with(options);
        let postgres = Self { pool, timeout, last_failure };
        postgres.migrate().await.map(|()| postgres)
    }

    pub(crate) async fn migrate(&self) -> anyhow::Result<()> {
        // A connection of its own: a failed migration can keep its lock for as long as the connection lives.
        let connect = async {
            let options = self.pool.connect_options();
            let (mut connection, mut other) = (options.connect().await?, options.connect().await?);
            let shared = backend(&mut connection).await? == backend(&mut other).await?;
            other.close().await.map(|()| (connection, shared))
        };
        let (mut connection, shared) =
            tokio::time::timeout(self.timeout, connect).await.map_err(failed)?.map_err(failed)?;
        anyhow::ensure!(
            !shared,
            "postgres.url names a pooler that shares a server connection between clients; set PgBouncer's `pool_mode = session`, or connect directly"
        );
        let mut migrator = sqlx::migrate!();
        migrator.create_schema("stillpoint");
        migrator.dangerous_set_table_name("stillpoint.migrations");
        let migrated = migrator.run_direct(None, &mut connection, false).await;
        let _ = connection.close().await;
        migrated.context("cannot bring PostgreSQL's schema up to date; it needs the right to create a schema, and must not have been used by a newer Stillpoint")
    }

    pub(crate) fn options(url: &Secret) -> anyhow::Result<PgConnectOptions> {
        let options = PgConnectOptions::from_str(url.expose())
            .ok()
            .context("postgres.url is not a usable URL; write postgres://user:password@host:port/database")?;
        // PgBouncer refuses a connection that sets `extra_float_digits`.
        Ok(options.application_name("stillpoint").extra_float_digits(None).disable_statement_logging())
    }

    /// Host and port, with no credentials.
    pub(crate) fn address(&self) -> String {
        let options = self.pool.connect_options();
        format!("{}:{}", options.get_host(), options.get_port())
    }

    pub(crate) async fn close(&self) {
        let _ = tokio::time::timeout(Duration::from_secs(1), self.pool.close()).await;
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
        METRICS.store_calls.with_label_values(&["postgres"]).inc();
        let call = async {
            tokio::select! {
                outcome = call => outcome,
                refusal = self.refusal() => Err(refusal.into()),
            }
        };
        let outcome = tokio::time::timeout(timeout, call).await;
        if !matches!(outcome, Ok(Ok(_))) {
            *self.last_failure.lock() = Some(Instant::now());
        }
        match outcome {
            Ok(Ok(reply)) => Ok(reply),
            Ok(Err(sqlx::Error::PoolTimedOut)) | Err(_) => Err(failed(format!("no answer within {timeout:?}"))),
            Ok(Err(error)) => Err(failed(error)),
        }
    }

    /// Ends if nothing listens at the server's address. The pool would go on trying until the deadline, and not say why.
    async fn refusal(&self) -> std::io::Error {
        loop {
            tokio::time::sleep(REFUSAL_CHECK).await;
            let options = self.pool.connect_options();
            if self.pool.num_idle() == 0
                && options.get_socket().is_none()
                && let Err(error) = tokio::net::TcpStream::connect((options.get_host(), options.get_port())).await
                && error.kind() == std::io::ErrorKind::ConnectionRefused
            {
                return error;
            }
        }
    }
}

/// The server process behind a connection, asked for with no prepared statement, which a pooler may not support.
async fn backend(connection: &mut PgConnection) -> sqlx::Result<i32> {
    connection.fetch_one("SELECT pg_backend_pid()").await?.try_get(0)
}

fn failed(cause: impl Display) -> Error {
    METRICS.store_errors.with_label_values(&["postgres"]).inc();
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
