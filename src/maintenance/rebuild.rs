//! Rebuilding a PostgreSQL that is empty or too old from the secondary.

use std::{collections::HashSet, sync::Arc};

use crate::{
    agent_id::AgentId,
    engine::{Engine, Held},
    error::{Code, Result},
    format::Digest,
    lifecycle::Life,
    store::{
        Filing, Plan, Store,
        postgres::{CheckpointRow, NewEvent, Update},
    },
    types::{Kind, PauseNote, Reconciliation, State},
};

/// Resumes since an agent's last checkpoint left no trace in the secondary, so its fence jumps clear of any that they gave out.
const FENCE_JUMP: u64 = 1_000_000;

impl Engine {
    pub(super) async fn rebuild(self: &Arc<Self>, id: &AgentId, report: &mut Reconciliation) -> Result<()> {
        let lock = self.lock(id).await?;
        let mut held = self.claim(self.postgres().add_agent(id, &self.presence.id).await?, lock).await?;
        *held.draft() = Default::default();
        let listing = self.secondary().listing(id).await?;
        let (mut seen, mut rebuilt) = (HashSet::new(), 0);
        for filing in
            listing.filings.values().filter(|filing| filing.seq > held.row.committed_seq).copied().collect::<Vec<_>>()
        {
            match held.adopt(filing, &mut seen).await {
                Ok(adopted) => rebuilt += u64::from(adopted),
                Err(error) if error.code == Code::Corrupt => {
                    seen.clear();
                    report.errors.push(format!("{id}: checkpoint {} is lost: {error}", filing.seq));
                }
                Err(error) => return Err(error),
            }
        }
        report.rebuilt += rebuilt;
        held.row.committed_seq = held.row.committed_seq.max(listing.committed);
        held.row.fence += FENCE_JUMP;
        let text = format!("{rebuilt} checkpoints of {id} were rebuilt from the secondary. It is {}.", held.state());
        held.save(NewEvent::new("rebuilt", text).with("checkpoints", rebuilt).with("fence", held.row.fence).into())
            .await
    }
}

impl Held {
    /// Copies one checkpoint into PostgreSQL, and gives the agent the state that it implies.
    /// The flag is written after the answer, so a record without one may or may not have been acknowledged.
    /// It is kept as a salvage: at hand, but not the agent's state.
    async fn adopt(&mut self, filing: Filing, seen: &mut HashSet<Digest>) -> Result<bool> {
        let Some(copy) = self.engine.secondary().record(self.id(), filing).await? else { return Ok(false) };
        let mut record = self.engine.stores.keyring.decode(&copy.record, self.id().as_str(), filing.seq)?;
        record.kind = if copy.committed { record.kind } else { Kind::Salvage };
        self.fetcher(Plan { cached: false, ..Plan::READ }).fill(Store::Postgres, record.root, seen).await?;

        let (now, settings) = (self.row.now(), &self.engine.settings);
        if record.kind != Kind::Salvage {
            // Deadlines start again from now: whatever notice was given has been lost with the audit log.
            let (active, note) = (
                Life::plain(State::Active),
                PauseNote { reason: Some("rebuilt from the secondary".to_owned()), ..PauseNote::default() },
            );
            self.row.life = match record.kind {
                Kind::Pause => active.pause(now, note, &settings.lifecycle),
                Kind::Complete => active.complete(now, &settings.lifecycle),
                _ => None,
            }
            .unwrap_or(active);
            let working = self.state() == State::Active;
            (self.row.latest, self.row.restoring, self.row.unsettled, self.row.seen_at) =
                (Some(record.seq), None, !working, now);
            (self.row.lease_until, self.row.tend_at) =
                (working.then(|| now + settings.lifecycle.active_ttl.0), working.then_some(now));
        }
        self.row.fence = self.row.fence.max(record.fence);
        let kept_for = if record.kind == Kind::Pause {
            settings.lifecycle.purge_after.max(settings.retention.secondary)
        } else {
            settings.retention.secondary
        };
        let row = CheckpointRow {
            seq: record.seq,
            kind: record.kind.to_string(),
            created_at: filing.created_at,
            pinned: false,
            secondary_until: filing.created_at + kept_for.0,
            in_secondary: copy.committed,
            record: if copy.committed { copy.record } else { self.engine.stores.keyring.encode(&record) },
        };
        self.save(Update { checkpoint: Some(row), ..Update::default() }).await.map(|()| true)
    }
}
