//! Awaiting a `BGSAVE`, shared between callers.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use redis::Value;

use crate::{
    error::Result,
    link::{Link, failed},
};

const POLL: Duration = Duration::from_millis(10);

pub(super) struct Snapshots {
    /// When the last finished snapshot was asked for, by each server's address.
    last_started: parking_lot::Mutex<HashMap<String, Arc<tokio::sync::Mutex<Option<Instant>>>>>,
    timeout: Duration,
}

impl Snapshots {
    pub(super) fn new(timeout: Duration) -> Self {
        Self { last_started: Default::default(), timeout }
    }

    pub(super) async fn take(&self, link: &Link) -> Result<()> {
        let (asked, last_started) =
            (Instant::now(), self.last_started.lock().entry(link.address()).or_default().clone());
        let take = async {
            let mut last_started = last_started.lock().await;
            if last_started.is_none_or(|started| started < asked) {
                *last_started = Some(save(link).await?);
            }
            Ok(())
        };
        tokio::time::timeout(self.timeout, take)
            .await
            .map_err(|_| failed(link.tier, "its BGSAVE did not end within `timeouts.bgsave`"))?
    }
}

/// `BGSAVE` answers at the fork, and is refused while another child runs. Returns when the one that ran was asked for.
async fn save(link: &Link) -> Result<Instant> {
    let started = loop {
        let started = Instant::now();
        let says = |error: &redis::ServerError, part| error.details().is_some_and(|why| why.contains(part));
        match link.connect().await?.reply(redis::cmd("BGSAVE")).await? {
            Value::ServerError(error) if says(&error, "in progress") || says(&error, "child process") => {}
            // A hosted server takes its own snapshots, and the checkpoint is in its AOF already.
            Value::ServerError(error) if error.code() == "NOPERM" || says(&error, "unknown command") => {
                static WARNED: std::sync::Once = std::sync::Once::new();
                WARNED.call_once(|| {
                    tracing::warn!(server = "secondary", "it denies BGSAVE, so pauses wait for no snapshot")
                });
                return Ok(started);
            }
            Value::ServerError(error) => return Err(failed(link.tier, format!("it refused BGSAVE ({error})"))),
            _ => break started,
        }
        tokio::time::sleep(POLL).await;
    };
    loop {
        let info = link.info().await?;
        match (info.is_on("rdb_bgsave_in_progress"), info.text("rdb_last_bgsave_status")) {
            (true, _) => tokio::time::sleep(POLL).await,
            (false, "ok") => return Ok(started),
            (false, _) => return Err(failed(link.tier, "its BGSAVE failed; is its disk full?")),
        }
    }
}
