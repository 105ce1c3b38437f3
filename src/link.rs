//! Connections to one Redis server, with a deadline on every call and errors that name the tier.

mod pools;

use std::{
    collections::HashMap,
    fmt::Display,
    str::FromStr,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use anyhow::Context;
use pools::{Doubt, Pools};
use redis::{
    AsyncConnectionConfig, Cmd, ConnectionInfo, FromRedisValue, IntoConnectionInfo, Pipeline, ProtocolVersion,
    RedisResult, TlsCertificates,
    aio::{AsyncPushSender, MultiplexedConnection},
    io::tcp::TcpSettings,
};

use crate::{
    config::{Secret, Tier},
    error::{Code, Error, Result},
    metrics::METRICS,
};

#[derive(Clone)]
pub(crate) struct Link {
    pub(crate) tier: Tier,
    target: ConnectionInfo,
    pools: Arc<Pools>,
    timeout: Duration,
    counted: bool,
}

impl Link {
    /// A link for probes and scratch servers. Its calls stay out of the metrics.
    pub(crate) fn new(tier: Tier, url: &Secret, timeout: Duration) -> Result<Self> {
        let target = url.expose().into_connection_info().map_err(|_| {
            Code::InvalidRequest
                .because(format!("{tier}.url is not a usable Redis URL; write redis://[user:password@]host:port[/db]"))
        })?;
        let target =
            speaking(&target.set_tcp_settings(TcpSettings::default().set_nodelay(true)), ProtocolVersion::RESP2);
        let pools = Arc::new(Pools::new(target.clone(), deadlines(timeout), None));
        Ok(Self { tier, target, pools, timeout, counted: false })
    }

    /// Trusts the authorities in a PEM file, in place of the system's.
    pub(crate) fn trusting(self, ca_file: Option<&std::path::Path>) -> anyhow::Result<Self> {
        let Some(file) = ca_file else { return Ok(self) };
        let unusable = || format!("cannot read PEM certificates from {}.ca_file, {}", self.tier, file.display());
        let certificates =
            TlsCertificates { client_tls: None, root_cert: Some(std::fs::read(file).with_context(unusable)?) };
        let target = redis::Client::build_with_tls(self.target.clone(), certificates)
            .with_context(unusable)?
            .get_connection_info()
            .clone();
        Ok(Self { pools: Arc::new(Pools::new(target.clone(), deadlines(self.timeout), None)), target, ..self })
    }

    fn family(&self, daemon: &str) -> String {
        format!("stillpoint:{daemon}:{}:", self.tier)
    }

    /// Closes every connection on which another daemon could change something.
    pub(crate) async fn cut_off(&self, daemon: &str) -> Result<()> {
        let connection = self.connect().await?;
        connection.conclude(pools::close_others(&mut connection.inner.clone(), &self.family(daemon), "").await)
    }

    /// The link on which a daemon works: no command that it has given up on runs after a later one.
    pub(crate) fn for_daemon(self, id: &str) -> Self {
        let family = self.family(id);
        Self {
            pools: Arc::new(Pools::new(self.target.clone(), deadlines(self.timeout), Some(family))),
            counted: true,
            ..self
        }
    }

    /// Host and port, with no credentials.
    pub(crate) fn address(&self) -> String {
        self.target.addr().to_string()
    }

    pub(crate) async fn connect(&self) -> Result<Connection> {
        let pooled = match tokio::time::timeout(self.timeout, self.pools.get()).await {
            Ok(pooled) => explain(self.tier, pooled),
            Err(_) => Err(failed(self.tier, format!("no answer within {:?}", self.timeout))),
        };
        let (pooled, doubt) = pooled.or_else(|error| count(self.tier, self.counted, Err(error)))?;
        Ok(Connection {
            tier: self.tier,
            counted: self.counted,
            inner: (*pooled).clone(),
            pooled: Some((pooled, doubt)),
        })
    }

    /// A RESP3 connection outside the pool. It never reconnects, so while it works the server is the same process.
    pub(crate) async fn subscribe(&self, pushes: impl AsyncPushSender) -> Result<Connection> {
        let connect = async {
            let client = redis::Client::open(speaking(&self.target, ProtocolVersion::RESP3))?;
            client.get_multiplexed_async_connection_with_config(&deadlines(self.timeout).set_push_sender(pushes)).await
        };
        let inner = count(self.tier, self.counted, explain(self.tier, connect.await))?;
        Ok(Connection { tier: self.tier, counted: self.counted, inner, pooled: None })
    }

    pub(crate) async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T> {
        self.connect().await?.query(command).await
    }

    pub(crate) async fn pipeline<T: FromRedisValue>(&self, pipeline: &Pipeline) -> Result<T> {
        self.connect().await?.pipeline(pipeline).await
    }

    pub(crate) async fn info(&self) -> Result<Info> {
        self.connect().await?.info().await
    }

    /// Stamps an unstamped server with the deployment's id, refuses one that bears another, and returns the stamp.
    /// The stamp ends in a random part, so a server that was emptied and stamped again has a different one.
    pub(crate) async fn claim(&self, prefix: &str, deployment: &str) -> Result<String> {
        const STAMP: &str = "#!lua flags=allow-oom
            redis.call('SET', KEYS[1], ARGV[1], 'NX')
            return redis.call('GET', KEYS[1])";
        let stamp = match self.stamp(prefix).await? {
            Some(stamp) => stamp,
            None => {
                self.query(
                    script(STAMP, &[stamp_key(prefix)]).arg(format!("{deployment} {:016x}", rand::random::<u64>())),
                )
                .await?
            }
        };
        if stamp_owner(&stamp) != deployment {
            return Err(self.foreign(prefix, &stamp));
        }
        Ok(stamp)
    }

    pub(crate) async fn stamp(&self, prefix: &str) -> Result<Option<String>> {
        self.query(redis::cmd("GET").arg(stamp_key(prefix))).await
    }

    pub(crate) fn foreign(&self, prefix: &str, stamp: &str) -> Error {
        Code::StoreUnavailable.because(format!(
            "{} at {} holds the keys of another deployment ({:?}) under the prefix {prefix}. Set `{tier}.prefix` or `{tier}.url` to keep the two apart.",
            self.tier.title(),
            self.address(),
            stamp_owner(stamp),
            tier = self.tier,
        ))
    }
}

pub(crate) fn stamp_key(prefix: &str) -> String {
    format!("{prefix}:deployment")
}

pub(crate) fn stamp_owner(stamp: &str) -> &str {
    stamp.split(' ').next().unwrap_or(stamp)
}

fn speaking(target: &ConnectionInfo, protocol: ProtocolVersion) -> ConnectionInfo {
    target.clone().set_redis_settings(target.redis_settings().clone().set_protocol(protocol))
}

fn deadlines(timeout: Duration) -> AsyncConnectionConfig {
    AsyncConnectionConfig::new().set_connection_timeout(Some(timeout)).set_response_timeout(Some(timeout))
}

pub(crate) fn failed(tier: Tier, cause: impl Display) -> Error {
    Error::unavailable(tier.title(), cause)
}

fn count<T>(tier: Tier, counted: bool, outcome: Result<T>) -> Result<T> {
    if counted {
        METRICS.store_calls.with_label_values(&[tier.name()]).inc();
        METRICS.store_errors.with_label_values(&[tier.name()]).inc_by(outcome.is_err().into());
    }
    outcome
}

fn explain<T>(tier: Tier, outcome: RedisResult<T>) -> Result<T> {
    outcome.map_err(|error| {
        let first = error.clone().into_server_errors().and_then(|errors| Some(errors.first()?.1.to_string()));
        match first {
            Some(cause) => failed(tier, cause),
            // A reply of the wrong shape is quoted in the error, and may be an agent's data.
            None if matches!(error.kind(), redis::ErrorKind::Parse | redis::ErrorKind::UnexpectedReturnType) => {
                failed(tier, "it sent an unexpected reply")
            }
            None => failed(tier, error),
        }
    })
}

pub(crate) struct Connection {
    tier: Tier,
    counted: bool,
    inner: MultiplexedConnection,
    pooled: Option<(deadpool_redis::Connection, Doubt)>,
}

impl Connection {
    pub(crate) async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T> {
        self.conclude(command.query_async(&mut self.inner.clone()).await)
    }

    pub(crate) async fn pipeline<T: FromRedisValue>(&self, pipeline: &Pipeline) -> Result<T> {
        self.conclude(pipeline.query_async(&mut self.inner.clone()).await)
    }

    fn conclude<T>(&self, outcome: RedisResult<T>) -> Result<T> {
        if let (Err(error), Some((_, doubt))) = (&outcome, &self.pooled) {
            doubt.fetch_or(error.is_io_error(), Ordering::SeqCst);
        }
        count(self.tier, self.counted, explain(self.tier, outcome))
    }

    pub(crate) async fn info(&self) -> Result<Info> {
        let text: String = self.query(&redis::cmd("INFO")).await?;
        Ok(Info(
            text.lines()
                .filter_map(|line| line.split_once(':'))
                .map(|(name, value)| (name.to_owned(), value.to_owned()))
                .collect(),
        ))
    }

    /// One page of the keys that start with `start` and end with `end`. The cursor is 0 at first and again after the last.
    pub(crate) async fn scan(&self, start: &str, end: &str, cursor: u64) -> Result<(u64, Vec<Vec<u8>>)> {
        let literal = |text: &str| {
            text.chars().flat_map(|c| "*?[]\\".contains(c).then_some('\\').into_iter().chain([c])).collect::<String>()
        };
        self.query(
            redis::cmd("SCAN")
                .arg(cursor)
                .arg("MATCH")
                .arg(format!("{}*{}", literal(start), literal(end)))
                .arg("COUNT")
                .arg(2000),
        )
        .await
    }
}

/// A script call, to which the caller adds the arguments. One flagged `no-writes` also runs while writes are paused.
pub(crate) fn script(source: &str, keys: &[impl AsRef<[u8]>]) -> Cmd {
    let mut command = redis::cmd(if source.starts_with("#!lua flags=no-writes") { "EVAL_RO" } else { "EVAL" });
    command.arg(source).arg(keys.len());
    for key in keys {
        command.arg(key.as_ref());
    }
    command
}

/// A server's `INFO`, which it answers even while it loads or refuses writes.
#[derive(Clone, Debug, Default)]
pub(crate) struct Info(HashMap<String, String>);

impl Info {
    pub(crate) fn text(&self, field: &str) -> &str {
        self.0.get(field).map_or("", String::as_str)
    }

    pub(crate) fn number<T: FromStr + Default>(&self, field: &str) -> T {
        self.text(field).parse().unwrap_or_default()
    }

    pub(crate) fn is_on(&self, field: &str) -> bool {
        self.text(field) == "1"
    }

    /// The used share of `maxmemory`; zero without a limit.
    pub(crate) fn memory_share(&self) -> f64 {
        match self.number::<f64>("maxmemory") {
            0.0 => 0.0,
            limit => self.number::<f64>("used_memory") / limit,
        }
    }

    /// Keys in every database.
    pub(crate) fn key_count(&self) -> u64 {
        let databases = self.0.iter().filter(|(name, _)| name.starts_with("db"));
        databases.filter_map(|(_, value)| value.strip_prefix("keys=")?.split(',').next()?.parse::<u64>().ok()).sum()
    }
}
