//! Giving `cache.default_ttl` to the keys that agents write to L2 with none, as each primary reports them.

use std::{collections::HashSet, sync::Arc, time::Duration};

use futures::future::join_all;
use parking_lot::Mutex;
use redis::{PushInfo, PushKind, Value};

use super::PART;
use crate::{
    config::Tier,
    engine::Engine,
    error::Result,
    link::{Connection, Link, stamp_key},
};

const TICK: Duration = Duration::from_millis(250);
/// For a server that denies `CLIENT TRACKING`.
const SCAN_EVERY: Duration = Duration::from_secs(60);
/// Past this, the names are dropped and a scan finds the keys.
const MAX_WAITING_BYTES: usize = 16 << 20;

#[derive(Default)]
struct Written {
    keys: HashSet<Vec<u8>>,
    bytes: usize,
}

impl Written {
    fn receive(&mut self, push: PushInfo) {
        let (PushKind::Invalidate, Some(Value::Array(keys))) = (push.kind, push.data.into_iter().next()) else {
            return;
        };
        for key in keys {
            if let Value::BulkString(key) = key
                && self.bytes <= MAX_WAITING_BYTES
                && String::from_utf8_lossy(&key).contains(&format!(":{PART}"))
            {
                self.bytes += key.len() + 64;
                self.keys.insert(key);
            }
        }
    }
}

impl Engine {
    pub(crate) async fn keep_default_ttls(self: Arc<Self>) {
        loop {
            let layout = self.l2.layout();
            let (engine, version) = (&*self, layout.version);
            let keep = |link| async move {
                while engine.l2.layout().version == version {
                    if let Err(error) = engine.follow_cache(link, version).await {
                        tracing::debug!("cannot follow L2's keys: {error}");
                        tokio::time::sleep(TICK).await;
                    }
                }
            };
            join_all(layout.primaries.iter().map(keep)).await;
        }
    }

    /// Ends when the layout has changed.
    async fn follow_cache(&self, link: &Link, version: u64) -> Result<()> {
        let prefix = self.settings.prefix(Tier::L2);
        let (written, start) = (Arc::new(Mutex::new(Written::default())), format!("{prefix}:"));
        let reports = written.clone();
        let feed = link.subscribe(move |push| -> Result<(), ()> {
            reports.lock().receive(push);
            Ok(())
        });
        let (is_tracked, feed) = match feed.await {
            Err(error) if ["HELLO", "NOPROTO", "RESP3"].iter().any(|word| error.detail.contains(word)) => {
                (false, link.connect().await?)
            }
            feed => {
                let feed = feed?;
                (feed.track(&start).await?, feed)
            }
        };
        let mut scanned = None::<std::time::Instant>;
        while self.l2.layout().version == version {
            let Written { keys, bytes } = std::mem::take(&mut *written.lock());
            if bytes > MAX_WAITING_BYTES || scanned.is_none_or(|at| !is_tracked && at.elapsed() > SCAN_EVERY) {
                // Setting a TTL counts as a use of the key, so no scan is made for the stamp alone.
                let layout = self.l2.layout();
                let stamped =
                    layout.primary_for(stamp_key(prefix).as_bytes()).is_some_and(|it| it.address() == link.address())
                        && self.l2.stamp(prefix).await?.is_some();
                if feed.info().await?.keys_without_ttl() > u64::from(stamped) {
                    let mut scan = feed.scan(&[&start, &format!(":{PART}"), ""]);
                    while let Some(keys) = scan.next().await? {
                        self.give_default_ttl(&feed, &keys).await?;
                    }
                }
                scanned = Some(std::time::Instant::now());
            }
            self.give_default_ttl(&feed, &Vec::from_iter(keys)).await?;
            // Shows that the feed has not dropped.
            feed.query::<()>(&redis::cmd("PING")).await?;
            tokio::time::sleep(TICK).await;
        }
        Ok(())
    }

    /// A key that has moved meanwhile is reported by the server that it has moved to.
    async fn give_default_ttl(&self, connection: &Connection, keys: &[Vec<u8>]) -> Result<()> {
        for keys in keys.chunks(256) {
            let mut pipeline = redis::pipe();
            for key in keys {
                pipeline.cmd("PEXPIRE").arg(&key[..]).arg(self.settings.cache.default_ttl.ms()).arg("NX");
            }
            connection.pipeline::<Vec<Value>>(pipeline.ignore_errors()).await?;
        }
        Ok(())
    }
}
