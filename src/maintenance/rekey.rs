//! Putting every checkpoint under the current key, while the daemon serves. It can be interrupted and run again.

use std::{collections::HashSet, sync::Arc};

use super::Pages;
use crate::{
    engine::{Engine, Held},
    error::{Code, Result},
    store::{Plan, Store},
    types::Rekeying,
};

impl Engine {
    pub(crate) async fn rekey(self: &Arc<Self>) -> Result<Rekeying> {
        let keyring = &self.stores.keyring;
        let mut report = Rekeying { key: keyring.ids().remove(0), ..Rekeying::default() };
        if self.postgres().live_daemons().await?.iter().any(|(_, key)| *key != report.key) {
            return Err(Code::Busy.because(
                "Another daemon still encrypts with another key. Give every daemon the same `encryption.keys` first.",
            ));
        }
        let _turn = self.archiving.lock().await;
        for (id, outcome) in self.visit_all(self.scope(None).await?, |held| Box::pin(held.rekey())).await {
            match outcome {
                Ok(checkpoints) => report.checkpoints += checkpoints,
                Err(error) => report.errors.push(format!("{id}: {error}")),
            }
        }
        if self.stores.archive.is_set()
            && let Err(error) = self.rekey_audit_log().await
        {
            report.errors.push(format!("the audit log: {error}"));
        }
        if report.errors.is_empty() {
            keyring.retire_earlier(self.postgres()).await?;
            // Nothing refers to the copies under earlier keys any more.
            report.errors = self.compact(None).await?.errors;
        }
        Ok(report)
    }
}

impl Held {
    /// The objects are looked for whatever the record's key: a rebuild may have stored them under another.
    async fn rekey(&mut self) -> Result<u64> {
        let (engine, mut pages, mut rewritten) = (self.engine.clone(), Pages::new(), 0);
        let (mut in_postgres, mut in_secondary) = (HashSet::new(), HashSet::new());
        self.draft().tallies = Default::default();
        while let Some(rows) = pages.next(&engine, self.owner()).await? {
            for row in rows {
                let mut stored = engine.open(self.owner(), row).await?;
                self.fetcher(Plan::READ_LOCKED).fill(Store::Postgres, stored.record.root, &mut in_postgres).await?;
                if !engine.stores.keyring.is_current(&stored.row.record) {
                    (stored.row.record, stored.row.in_secondary) =
                        (engine.stores.keyring.encode(&stored.record), false);
                    self.update_checkpoint(&stored.row).await?;
                    rewritten += 1;
                }
                self.mirror(&mut stored, &mut in_secondary).await?;
            }
        }
        if engine.stores.archive.is_set() {
            self.rekey_archive().await?;
        }
        engine.postgres().drop_damaged(self.owner()).await.map(|()| rewritten)
    }
}
