//! The connection on which L1 reports each changed key. It lives and dies with its index: a dropped feed has lost events.

use std::sync::Arc;

use redis::{PushInfo, PushKind, Value};

use super::Index;
use crate::{
    config::{Settings, Tier},
    error::Result,
    link::{self, Connection, Link, failed},
};

pub(super) struct Feed {
    /// Carries reads only: a write would block it under `CLIENT PAUSE`, when barriers must pass.
    pub(super) connection: Connection,
    pub(super) index: Arc<Index>,
    /// Tells one feed from the next.
    pub(super) epoch: u64,
    pub(super) run_id: String,
    pub(super) stamp_key: String,
    pub(super) stamp: String,
    pub(super) has_field_ttls: bool,
}

impl Feed {
    pub(super) async fn open(link: &Link, settings: &Arc<Settings>, deployment: &str) -> Result<Self> {
        let prefix = settings.prefix(Tier::L1);
        let index = Arc::new(Index::new(settings.clone()));
        let reports = index.clone();
        // This runs in the connection's own task, so a report is in the index before any later reply is delivered.
        let connection = link.subscribe(move |push| -> Result<(), ()> {
            receive(&reports, push);
            Ok(())
        });
        let connection = connection.await?;
        // Never NOLOOP: with it, our own EXPIRE hides another client's write in the same server loop.
        connection
            .query::<()>(redis::cmd("CLIENT").arg(&["TRACKING", "ON", "BCAST", "PREFIX", &format!("{prefix}:")]))
            .await?;
        let stamp = link.claim(prefix, deployment).await?;
        let run_id = connection.info().await?.text("run_id").to_owned();
        let known: Result<Vec<Value>> = connection.query(redis::cmd("COMMAND").arg(&["INFO", "HPEXPIRETIME"])).await;
        let has_field_ttls = known.is_ok_and(|known| known.first().is_some_and(|command| *command != Value::Nil));
        let mut cursor = 0;
        loop {
            let (next, keys) = connection.scan(&format!("{prefix}:"), "", cursor).await?;
            keys.iter().for_each(|key| index.report(key, None));
            cursor = next;
            if cursor == 0 {
                break;
            }
        }
        Ok(Self {
            connection,
            index,
            epoch: rand::random(),
            run_id,
            stamp_key: link::stamp_key(prefix),
            stamp,
            has_field_ttls,
        })
    }

    /// One round trip that shows the same process still holds the same data. `SWAPDB` is not reported, but moves the stamp.
    pub(super) async fn check(&self) -> Result<()> {
        let stamp = self.connection.query::<Option<String>>(redis::cmd("GET").arg(&self.stamp_key)).await;
        let outcome = match stamp {
            Ok(stamp) if stamp.as_ref() == Some(&self.stamp) && !self.index.is_broken() => return Ok(()),
            Ok(_) => Err(emptied()),
            Err(error) => Err(error),
        };
        self.index.set_broken();
        outcome
    }
}

pub(super) fn emptied() -> crate::error::Error {
    failed(Tier::L1, "it was restarted, flushed or swapped during the call")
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
