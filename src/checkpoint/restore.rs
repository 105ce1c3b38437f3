//! Making a checkpoint the agent's state: verify it, salvage what L1 holds, replace the keys, and commit.

use std::{collections::HashSet, sync::Arc};

use super::{Details, Verified};
use crate::{
    agent_id::AgentId,
    engine::{Engine, Held, Stored},
    error::{Code, Result},
    failpoint,
    memory::{Lifetimes, View},
    metrics,
    store::{
        Plan, Store,
        postgres::{NewEvent, Update},
    },
    text,
    types::{Kind, Recovery, RestoreRequest, Skipped, Source, State},
};

/// L1 holds a checkpoint's keys and marker. The row has been changed to match, and is still to be committed.
pub(crate) struct Restored {
    latest: Stored,
    /// Whether `latest` is a new checkpoint, to be committed with the row.
    appended: bool,
    salvage: Option<Stored>,
    source: Source,
    pub(crate) skipped: Vec<Skipped>,
    secondary_down: bool,
}

impl Restored {
    /// L1 already held the agent's state.
    pub(crate) fn in_place(latest: Stored) -> Self {
        Self { latest, appended: false, salvage: None, source: Source::L1, skipped: Vec::new(), secondary_down: true }
    }
}

impl Engine {
    pub(crate) async fn restore(self: &Arc<Self>, id: &AgentId, request: RestoreRequest) -> Result<Recovery> {
        let only = match request.from {
            None => None,
            Some(Source::Secondary) => Some(Store::Secondary),
            Some(Source::Postgres) => Some(Store::Postgres),
            Some(Source::Archive) => Some(Store::Archive),
            Some(Source::L1) => return Err(Code::InvalidRequest.because("A restore writes to L1. Use `secondary`, `postgres` or `archive` for `from`, or call resume to keep what L1 holds.")),
        };
        let mut held = self.hold(id).await?;
        held.ensure_fence(request.fence)?;
        held.ensure_active()?;
        let mut view = held.view().await?;
        let verified = held.verify(&view, request.seq, only).await?;
        let restored = held.overwrite(&mut view, verified, State::Active).await?;
        held.hand_over(restored, "restored").await
    }
}

impl Held {
    /// Replaces the agent's keys with a verified checkpoint's, with the TTLs of `state`. An older one is appended as the new latest.
    pub(crate) async fn overwrite(
        &mut self,
        view: &mut View,
        mut verified: Verified,
        state: State,
    ) -> Result<Restored> {
        let record = verified.stored.record.clone();
        let appended = self.row.latest != Some(record.seq);
        if appended {
            // It may have been verified from another store alone, and what is appended must be whole in PostgreSQL.
            self.fetcher(Plan::READ_LOCKED).fill(Store::Postgres, record.root, &mut HashSet::new()).await?;
        }
        view.barrier().await?;
        let salvage = self.salvage(view, Some(record.root)).await?;
        failpoint::reach("restore.salvaged");
        self.ensure_room(view, record.root.bytes).await?;
        self.row.restoring = Some(record.seq);
        self.save(Update::default()).await?;
        failpoint::reach("restore.begun");

        let (lifetimes, until) = self.lifetimes(view, state, record.cut_at);
        *self.draft() = Default::default();
        view.barrier().await?;
        let keys = view.keys().included();
        view.delete(&keys).await?;
        drop(keys);
        failpoint::reach("restore.cleared");
        if let Err(error) = verified.write(view, lifetimes).await {
            // Half a checkpoint is of no use, and may be what has filled L1 for every other agent.
            if view.barrier().await.is_ok() {
                let written = view.keys().included();
                let _ = view.delete(&written).await;
            }
            return Err(error);
        }
        failpoint::reach("restore.written");

        let latest = match appended {
            true => {
                view.keys().new_bytes = 0;
                let details = Details { subtask: record.subtask, metadata: record.metadata, ..Kind::Restore.into() };
                self.number(view, record.root, record.cut_at, &details).await?
            }
            false => verified.stored,
        };
        self.mark_recovered(view, latest.row.seq, until).await?;
        failpoint::reach("restore.marked");
        Ok(Restored {
            latest,
            appended,
            salvage,
            source: verified.source,
            skipped: verified.skipped,
            secondary_down: verified.secondary_down,
        })
    }

    /// Refuses a restore that would take L1 past its `maxmemory`. The draft is what it replaces.
    async fn ensure_room(&mut self, view: &View, bytes: u64) -> Result<()> {
        let replaced = self.draft().root.filter(|_| !view.keys().is_empty()).map_or(0, |live| live.bytes);
        let (info, growth) = (view.info().await?, bytes.saturating_sub(replaced));
        let (used, limit) = (info.number::<u64>("used_memory"), info.number::<u64>("maxmemory"));
        if limit == 0 || growth <= limit.saturating_sub(used) {
            return Ok(());
        }
        let (growth, free) = (text::size(growth), text::size(limit.saturating_sub(used)));
        Err(Code::StoreUnavailable.because(format!("The checkpoint needs {growth} more in L1, which has {free} free. L1 was left alone. Raise `l1.maxmemory`, or purge other agents.")))
    }

    /// The TTLs for an agent in `state`, and a time on L1's clock before which no leased key that gets them expires.
    pub(crate) fn lifetimes(&self, view: &View, state: State, cut_at: i64) -> (Lifetimes, i64) {
        match self.row.life.stale_at.filter(|_| state == State::Paused) {
            Some(stale_at) => {
                let left = (stale_at - self.row.now()).num_milliseconds();
                (Lifetimes::Held(left), view.now + left)
            }
            None => (Lifetimes::Working { active_ttl: view.active_ttl, cut_at }, view.now + view.active_ttl),
        }
    }

    /// Writes the marker over keys whose TTLs have all been set anew, and forgets what was known of them.
    pub(crate) async fn mark_recovered(&mut self, view: &mut View, seq: u64, until: i64) -> Result<()> {
        view.set_marker(Some(seq), None, until).await?;
        view.barrier().await?;
        *self.draft() = Default::default();
        view.keys().reset();
        (self.row.latest, self.row.restoring) = (Some(seq), None);
        self.promise_leases(view, until);
        Ok(())
    }

    /// Commits a recovery that the agent's runtime asked for.
    pub(crate) async fn hand_over(&mut self, restored: Restored, event: &'static str) -> Result<Recovery> {
        (self.row.needs_resume, self.row.seen_at) = (false, self.row.now());
        self.commit_recovery(restored, event).await
    }

    /// Commits a recovery, raising the fence, then gives the secondary what it is owed.
    pub(crate) async fn commit_recovery(&mut self, restored: Restored, event: &'static str) -> Result<Recovery> {
        let Restored { mut latest, appended, mut salvage, source, skipped, secondary_down } = restored;
        self.row.fence += 1;
        let (seq, fence) = (latest.row.seq, self.row.fence);
        let text = format!("{} was {} from {source} at checkpoint {seq}.", self.id(), event.replace('_', " "));
        let event = NewEvent::new(event, text)
            .with("source", source)
            .with("seq", seq)
            .with("fence", fence)
            .with("skipped", &skipped);
        self.save(Update { checkpoint: appended.then(|| latest.row.clone()), ..event.into() }).await?;
        failpoint::reach("restore.committed");
        metrics::record_recovery(self.held_for(), source);
        if !secondary_down {
            self.mirror_owed([&mut latest].into_iter().chain(&mut salvage).collect()).await;
        }
        let now = self.row.now();
        let salvage = salvage.map(|salvage| salvage.describe(now));
        Ok(Recovery {
            source,
            verified: true,
            degraded: !skipped.is_empty(),
            skipped,
            fence,
            checkpoint: latest.describe(now),
            salvage,
        })
    }

    /// Restores an agent unasked, keeping its state. An active one must resume before it goes on, so it is not rolled back unawares.
    pub(crate) async fn restore_unasked(&mut self, view: &mut View) -> Result<()> {
        let state = self.state();
        let verified = self.verify(view, self.row.restoring, None).await?;
        // Set before the first commit, so that it holds however the restore ends.
        self.row.needs_resume = state == State::Active;
        let last_look = self.row.tend_at;
        let restored = self.overwrite(view, verified, state).await?;
        if state != State::Active {
            (self.row.lease_until, self.row.tend_at) = (None, last_look);
        }
        self.commit_recovery(restored, "auto_restored").await.map(drop)
    }
}
