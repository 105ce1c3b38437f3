//! PostgreSQL, the authority: every checkpoint, each agent's state, the audit log and the deployment's id.

mod agents;
mod checkpoints;
mod deployment;
mod events;
mod objects;

use std::{fmt::Display, str::FromStr, time::Duration};

use anyhow::Context;
use sqlx::{
    ConnectOptions, Connection, PgPool,
    postgres::{PgConnectOptions, PgPoolOptions},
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

const REFUSAL_CHECK: Duration = Duration::from_millis(400);

#[derive(Clone)]
pub(crate) struct Postgres {
    pool: PgPool,
    timeout: Duration,
}

impl Postgres {
    /// Connects, and brings the schema up to date.
    pub(crate) async fn open(url: &Secret, settings: &Settings) -> anyhow::Result<Self> {
        let timeout = settings.timeouts.store.0;
        let pool = PgPoolOptions::new()
            .max_connections(settings.postgres.connections)
            .acquire_timeout(timeout)
            .connect_lazy_with(Self::options(url)?);
        let postgres = Self { pool, timeout };
        postgres.migrate().await.map(|()| postgres)
    }

    pub(crate) async fn migrate(&self) -> anyhow::Result<()> {
        // A connection of its own: a failed migration can keep its lock for as long as the connection lives.
        let connection = tokio::time::timeout(self.timeout, self.pool.connect_options().connect()).await;
        let mut connection = connection.map_err(failed)?.map_err(failed)?;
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
        Ok(options.application_name("stillpoint").disable_statement_logging())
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
        match tokio::time::timeout(timeout, call).await {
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
