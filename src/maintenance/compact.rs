//! Retention, and freeing the objects that nothing refers to.

use std::{
    collections::HashSet,
    sync::{Arc, atomic::Ordering},
};

use super::Pages;
use crate::{
    agent_id::AgentId,
    engine::{Engine, Held},
    error::{Code, Result},
    failpoint,
    format::{Digest, tree::mark},
    store::{
        Plan, Store,
        postgres::{Retain, Update},
    },
    types::Compaction,
};

/// Above this share of its `maxmemory`, the secondary sheds.
const CROWDED: f64 = 0.8;
const REST_WHILE_CROWDED: std::time::Duration = std::time::Duration::from_secs(5);
const OBJECTS_PER_DELETE: usize = 1024;

impl Engine {
    pub(crate) async fn compact(self: &Arc<Self>, agent: Option<AgentId>) -> Result<Compaction> {
        Ok(self.compact_agents(self.scope(agent).await?, true).await)
    }

    /// Compacts the agents that have stored something since their last compaction, or whose checkpoints have aged out.
    pub(crate) async fn compact_due(self: &Arc<Self>) -> Result<()> {
        self.ensure_not_behind()?;
        let report = self.compact_agents(self.postgres().agents_to_compact(Retain(&self.settings)).await?, true).await;
        if let Some(first) = report.errors.first() {
            tracing::warn!(agents = report.errors.len(), "cannot compact {first}");
        }
        Ok(())
    }

    async fn compact_agents(self: &Arc<Self>, agents: Vec<AgentId>, keep_staged: bool) -> Compaction {
        let mut total = Compaction::default();
        for (id, outcome) in self.visit_all(agents, |held| Box::pin(held.compact(keep_staged))).await {
            match outcome {
                Ok(one) => {
                    total.agents += 1;
                    total.checkpoints_dropped += one.checkpoints_dropped;
                    total.postgres_objects_freed += one.postgres_objects_freed;
                    total.secondary_objects_freed += one.secondary_objects_freed;
                }
                Err(error) => total.errors.push(format!("{id}: {error}")),
            }
        }
        total
    }

    /// While the secondary is short of memory: suspends staging, and sheds staged data, then the oldest checkpoints.
    pub(crate) async fn shed(self: &Arc<Self>) -> Result<()> {
        let is_crowded =
            async || Ok::<_, crate::error::Error>(self.secondary().primaries.info().await?.memory_share() > CROWDED);
        let crowded = is_crowded().await?;
        let was_crowded = self.crowded.swap(crowded, Ordering::Relaxed);
        if !crowded {
            return Ok(());
        }
        self.ensure_not_behind()?;
        if self.stores.keyring.is_mixed() {
            return Ok(());
        }
        let mut agents = self.postgres().agents_to_compact(Retain(&self.settings)).await?;
        loop {
            self.compact_agents(agents, false).await;
            if !is_crowded().await? {
                return Ok(());
            }
            agents = self.postgres().shed_oldest().await?;
            if agents.is_empty() {
                break;
            }
        }
        if !was_crowded {
            tracing::warn!(
                "the secondary is over 80 % of its maxmemory and can shed no more; raise `secondary.maxmemory`"
            );
        }
        tokio::time::sleep(REST_WHILE_CROWDED).await;
        Ok(())
    }
}

impl Held {
    /// Deletes in the reverse of the order of writing: PostgreSQL's rows, the secondary's records, then objects.
    /// It holds the agent's lock, so no checkpoint or restore of that agent runs meanwhile.
    pub(crate) async fn compact(&mut self, keep_staged: bool) -> Result<Compaction> {
        // A commit that timed out may still be on its way. This makes it fail, if it has not landed yet.
        self.save(Update::default()).await?;
        let (engine, owner) = (self.engine.clone(), self.owner().clone());
        let listing = self.secondary_listing().await?;
        let mut report = Compaction {
            checkpoints_dropped: engine.postgres().drop_expired(&self.row, Retain(&engine.settings)).await?,
            ..Compaction::default()
        };
        failpoint::reach("compact.rows_dropped");

        let (now, mut pages) = (self.row.now(), Pages::new());
        let (mut mirrored, mut others, mut unwanted) = (Vec::new(), Vec::new(), listing.filings);
        while let Some(rows) = pages.next(&engine, self.owner()).await? {
            for row in rows {
                let in_secondary = row.secondary_until > now;
                if in_secondary {
                    unwanted.remove(&row.seq);
                }
                if in_secondary { &mut mirrored } else { &mut others }
                    .push(engine.open(&owner, row).await?.record.root);
            }
        }
        engine.secondary().unfile(&owner.id, &unwanted.into_values().collect::<Vec<_>>()).await?;
        engine.postgres().note_unmirrored(&owner, now).await?;
        failpoint::reach("compact.records_dropped");

        if engine.stores.keyring.is_mixed() {
            return Err(Code::Busy.because(
                "No objects are freed while checkpoints may be under more than one key. Run `stillpoint rekey`.",
            ));
        }
        let (fetcher, mut needed) = (self.fetcher(Plan::READ_LOCKED), HashSet::new());
        let draft = self.draft().root;
        let staged = draft.is_some_and(|draft| !mirrored.contains(&draft) && !others.contains(&draft));
        if !keep_staged && staged {
            self.draft().tallies[Store::Secondary] = None;
        }
        let (for_secondary, for_postgres) = if keep_staged { (draft, None) } else { (None, draft) };
        mark(&fetcher, mirrored.into_iter().chain(for_secondary), &mut needed).await?;
        // Marking for PostgreSQL comes before any deletion: a node that it has lost may be found only in the secondary.
        let mut needed_by_postgres = needed.clone();
        mark(&fetcher, others.into_iter().chain(for_postgres), &mut needed_by_postgres).await?;
        report.secondary_objects_freed = self.free_all_but(Store::Secondary, &needed).await?;
        failpoint::reach("compact.secondary_freed");
        report.postgres_objects_freed = self.free_all_but(Store::Postgres, &needed_by_postgres).await?;
        failpoint::reach("compact.postgres_freed");
        engine.postgres().note_compacted(&owner, !staged).await?;
        self.draft().staged_bytes = 0;
        // Done here so that the next checkpoint need not.
        if let Some(root) = draft.filter(|_| keep_staged) {
            self.audit_draft(root, Store::BOTH).await?;
        }
        Ok(report)
    }

    pub(crate) async fn free_all_but(&mut self, store: Store, needed: &HashSet<Digest>) -> Result<u64> {
        let stores = self.engine.stores.clone();
        let mut unused = stores.objects(store).list(self.owner()).await?;
        unused.retain(|id| !needed.contains(id));
        for ids in unused.chunks(OBJECTS_PER_DELETE) {
            self.draft().tallies[store] = None;
            stores.objects(store).remove(self.owner(), ids).await?;
        }
        Ok(unused.len() as u64)
    }
}
