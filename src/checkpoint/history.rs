//! Using old checkpoints without restoring them: diff, fork and pin.

use std::{collections::HashSet, sync::Arc};

use super::{Details, Goal};
use crate::{
    agent_id::AgentId,
    engine::Engine,
    error::{Code, Result},
    format::tree::{self, Difference, Walk},
    store::{
        Fetcher, OBJECTS_PER_FETCH, Plan, Store,
        postgres::{AgentRow, NewEvent, Update},
    },
    text,
    types::{Checkpoint, Diff, DiffQuery, ForkRequest, Kind, Recovery, State},
};

const MAX_DIFF_NAMES: u32 = 100_000;

impl Engine {
    pub(crate) fn reader(&self, agent: &AgentRow) -> Fetcher {
        Fetcher::new(self.stores.clone(), agent.owner.clone(), Plan::READ)
    }

    pub(crate) async fn diff(self: &Arc<Self>, id: &AgentId, query: DiffQuery) -> Result<Diff> {
        let limit = query.limit.unwrap_or(1000);
        if !(1..=MAX_DIFF_NAMES).contains(&limit) {
            return Err(Code::InvalidRequest.because(format!("`limit` is {limit}; use 1 to {MAX_DIFF_NAMES}.")));
        }
        // The lock keeps compaction from freeing the nodes that are being compared.
        let mut held = self.hold(id).await?;
        let from = self.stored(&held.row, query.from).await?.record;
        let to = match query.to {
            Some(seq) => self.stored(&held.row, Some(seq)).await?.record.root,
            None => held.capture(&mut held.view().await?, Goal::Inspect).await?.root,
        };
        let (mut diff, mut room) = (Diff { from: from.seq, to: query.to, ..Diff::default() }, limit);
        let note = |key: &[u8], difference| {
            let (names, count) = match difference {
                Difference::Added => (&mut diff.added, &mut diff.added_count),
                Difference::Changed => (&mut diff.changed, &mut diff.changed_count),
                Difference::Removed => (&mut diff.removed, &mut diff.removed_count),
            };
            *count += 1;
            names.extend((room > 0).then(|| text::escaped(key)));
            room = room.saturating_sub(1);
        };
        tree::diff(&self.reader(&held.row), from.root, to, note).await?;
        [&mut diff.added, &mut diff.changed, &mut diff.removed].into_iter().for_each(|names| names.sort());
        Ok(diff)
    }

    pub(crate) async fn pin(
        self: &Arc<Self>,
        id: &AgentId,
        seq: u64,
        pinned: bool,
        fence: Option<u64>,
    ) -> Result<Checkpoint> {
        let mut held = self.hold(id).await?;
        held.ensure_fence(fence)?;
        let mut stored = self.stored(&held.row, Some(seq)).await?;
        stored.row.pinned = pinned;
        self.postgres().update_checkpoint(held.owner(), &stored.row).await?;
        // A new version of the agent's row has the archive take note of its pins.
        held.save(Update::default()).await?;
        Ok(stored.describe(held.row.now()))
    }

    /// Starts a new agent from a copy of a checkpoint. The two share nothing afterwards.
    pub(crate) async fn fork(self: &Arc<Self>, id: &AgentId, request: ForkRequest) -> Result<Recovery> {
        let to: AgentId = request.to.parse()?;
        let exists = || {
            Code::AgentExists.because(format!(
                "{to} has checkpoints or keys already. Fork to an unused id, or purge this one first."
            ))
        };
        if to == *id {
            return Err(exists());
        }
        // Checked first, so that a fork that is refused leaves no new agent behind.
        self.checkpoint_row(&self.row(id).await?, request.seq).await?;
        if self.memory.view(&to).await?.has_keys().await? {
            return Err(exists());
        }
        // Always in the same order, so that two forks cannot wait for each other.
        let (source, mut target) = match *id < to {
            true => (self.hold(id).await?, self.hold_for_checkpoint(&to, true).await?),
            false => {
                let target = self.hold_for_checkpoint(&to, true).await?;
                (self.hold(id).await?, target)
            }
        };
        source.ensure_fence(request.fence)?;
        let record = self.stored(&source.row, request.seq).await?.record;
        let (mut events, mut view) = (target.admit(None).map_err(|_| exists())?, target.view().await?);
        if target.row.latest.is_some() || view.has_keys().await? {
            return Err(exists());
        }
        let (fetcher, mut walk, mut seen) = (source.fetcher(Plan::READ_LOCKED), Walk::new(record.root), HashSet::new());
        while let Some(ids) = walk.next_objects(&fetcher, &mut seen).await? {
            for ids in ids.chunks(OBJECTS_PER_FETCH) {
                self.stores.objects(Store::Postgres).add(target.owner(), fetcher.sealed(ids).await?).await?;
            }
        }
        drop(source);

        view.keys().new_bytes = 0;
        let details = Details { subtask: record.subtask, metadata: record.metadata, ..Kind::Fork.into() };
        let first = target.number(&view, record.root, record.cut_at, &details).await?;
        // Committed as an unfinished restore, so that a kill from here on leaves an agent that the next start fills in.
        (target.row.latest, target.row.restoring) = (Some(first.row.seq), Some(first.row.seq));
        let text = format!("{to} was forked from checkpoint {} of {id}.", record.seq);
        events.push(NewEvent::new("forked", text).with("from", id.as_str()).with("from_seq", record.seq));
        target.save(Update { checkpoint: Some(first.row), events, ..Update::default() }).await?;
        let verified = target.verify(&view, None, Some(Store::Postgres)).await?;
        let restored = target.overwrite(&mut view, verified, State::Active).await?;
        target.hand_over(restored, "restored").await
    }
}
