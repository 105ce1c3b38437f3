//! The connection on which a primary of L1 reports each changed key. It lives and dies with its index: a dropped feed has lost events.

use std::sync::Arc;

use redis::{PushInfo, PushKind, Value};

use super::{Index, Memory};
use crate::{
    config::Tier,
    error::{Error, Result},
    link::{self, Connection, Layout, Link, failed},
};

pub(super) struct Feed {
    /// Carries reads only: a write would block it under `CLIENT PAUSE`, when barriers must pass.
    pub(super) connection: Connection,
    pub(super) index: Arc<Index>,
    /// False if the server denies `CLIENT TRACKING`. Keys are then found by scans, and any may have changed.
    pub(super) is_tracked: bool,
    pub(super) run_id: String,
    /// Its key and its value. In a cluster it lies in a slot of its own, and there is no `SWAPDB` to guard against.
    pub(super) stamp: Option<(String, String)>,
    pub(super) has_field_ttls: bool,
    /// `CLIENT UNPAUSE` ends every pause, so only one capture may hold one.
    pub(super) write_pause: Arc<tokio::sync::Mutex<()>>,
    /// The version of the layout that the index follows, and the slots gained whose keys are still to be listed.
    followed: tokio::sync::Mutex<(u64, Vec<usize>)>,
}

impl Feed {
    pub(super) async fn open(memory: &Memory, layout: &Layout, link: &Link) -> Result<Self> {
        let prefix = memory.settings.prefix(Tier::L1);
        let (index, start) =
            (Arc::new(Index::new(memory.settings.clone(), layout.slots_of(link))), format!("{prefix}:"));
        let reports = index.clone();
        // This runs in the connection's own task, so a report is in the index before any later reply is delivered.
        let connection = link.subscribe(move |push| -> Result<(), ()> {
            receive(&reports, push);
            Ok(())
        });
        let connection = connection.await?;
        let is_tracked = connection.track(&start).await?;
        let info = connection.info().await?;
        if info.text("role") != "master" {
            return Err(Error::moved(Tier::L1.title(), info.text("role")));
        }
        let stamp = memory.primaries.claim(prefix, &memory.deployment).await?;
        let known: Result<Vec<Value>> = connection.query(redis::cmd("COMMAND").arg(&["INFO", "HPEXPIRETIME"])).await;
        let has_field_ttls = known.is_ok_and(|known| known.first().is_some_and(|command| *command != Value::Nil));
        let mut scan = connection.scan(&[&start, ""]);
        while let Some(keys) = scan.next().await? {
            keys.iter().for_each(|key| index.report(key, None));
        }
        Ok(Self {
            connection,
            index,
            is_tracked,
            run_id: info.text("run_id").to_owned(),
            stamp: (!layout.is_cluster()).then(|| (link::stamp_key(prefix), stamp)),
            has_field_ttls,
            write_pause: Arc::default(),
            followed: (layout.version, Vec::new()).into(),
        })
    }

    /// Makes the index cover the slots that the server has in `layout`, unless it follows a later one.
    pub(super) async fn follow(&self, layout: &Layout, link: &Link) -> Result<()> {
        let mut followed = self.followed.lock().await;
        if layout.version > followed.0 {
            followed.0 = layout.version;
            followed.1.extend(self.index.cover(layout.slots_of(link)));
        }
        while let Some(slot) = followed.1.last() {
            let list = redis::cmd("CLUSTER").arg("GETKEYSINSLOT").arg(slot).arg(i32::MAX).clone();
            self.connection.query::<Vec<Vec<u8>>>(&list).await?.iter().for_each(|key| self.index.report(key, None));
            followed.1.pop();
        }
        Ok(())
    }

    /// One round trip that shows the same process still holds the same data. `SWAPDB` is not reported, but moves the stamp.
    pub(super) async fn check(&self) -> Result<()> {
        let same = match &self.stamp {
            Some((key, stamp)) => {
                let found = self.connection.query::<Option<String>>(redis::cmd("GET").arg(key)).await;
                found.map(|found| found.as_ref() == Some(stamp))
            }
            None => self.connection.query::<()>(&redis::cmd("PING")).await.map(|()| true),
        };
        let outcome = match same {
            Ok(true) if !self.index.is_broken() => return Ok(()),
            Ok(_) => Err(emptied()),
            Err(error) => Err(error),
        };
        self.index.set_broken();
        outcome
    }
}

pub(super) fn emptied() -> Error {
    failed(Tier::L1, "it was restarted, replaced, flushed or swapped during the call")
}

fn receive(index: &Index, push: PushInfo) {
    match (push.kind, &push.data[..]) {
        (PushKind::Invalidate, [Value::Array(keys)]) => {
            let now = Some(super::keys::ticks());
            for key in keys {
                match key {
                    Value::BulkString(key) => index.report(key, now),
                    _ => index.set_broken(),
                }
            }
        }
        // A flush is reported as a null.
        (PushKind::Invalidate | PushKind::Disconnection, _) => index.set_broken(),
        _ => {}
    }
}
