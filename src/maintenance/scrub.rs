//! Checking every copy of every checkpoint against its digest, and repairing from the good one.

use std::{collections::HashSet, sync::Arc};

use super::Pages;
use crate::{
    agent_id::AgentId,
    engine::{Engine, Held},
    error::{Code, Result},
    format::Digest,
    metrics::METRICS,
    store::{
        Plan, Store,
        postgres::{CheckpointRow, NewEvent, Run},
    },
    types::Verification,
};

/// The objects already checked, for the checkpoints that both stores should hold and for the others.
#[derive(Default)]
struct Checked {
    in_both: HashSet<Digest>,
    in_postgres: HashSet<Digest>,
}

impl Engine {
    pub(crate) async fn verify(self: &Arc<Self>, agent: Option<AgentId>) -> Result<Verification> {
        let (whole, mut has_archive, mut total) =
            (agent.is_none(), self.stores.archive.is_set(), Verification::default());
        let agents = self.scope(agent).await?;
        // One error for an archive that is down, and not one for each agent.
        if has_archive && let Err(error) = self.claim_archive(false).await {
            total.errors.push(error.detail);
            has_archive = false;
        }
        for id in agents {
            total.agents += 1;
            // The archive first: PostgreSQL's pointers lead there.
            if has_archive && let Err(error) = self.scrub_archive(&id, &mut total).await {
                total.errors.push(format!("{id}: {error}"));
            }
            if let Err(error) = self.scrub(&id, &mut total).await {
                total.errors.push(format!("{id}: {error}"));
            }
        }
        if whole
            && has_archive
            && let Err(error) = self.scrub_audit_log(&mut total).await
        {
            total.errors.push(format!("the audit log: {error}"));
        }
        let summary = format!(
            "{} checkpoints of {} agents checked, {} copies repaired, {} errors",
            total.checkpoints,
            total.agents,
            total.repaired,
            total.errors.len()
        );
        if whole {
            self.postgres().note_run(Run::Scrub, total.errors.is_empty(), summary.clone()).await?;
        }
        if total.repaired > 0 || !total.errors.is_empty() {
            let event = NewEvent::new("scrubbed", format!("A scrub found damage: {summary}."));
            self.postgres().announce(&event.with("errors", &total.errors[..total.errors.len().min(20)])).await?;
            self.outbox.notify_one();
        }
        Ok(total)
    }

    /// The lock is given up between checkpoints whenever someone waits for it.
    async fn scrub(self: &Arc<Self>, id: &AgentId, report: &mut Verification) -> Result<()> {
        let (mut held, mut pages, mut checked) = (self.hold(id).await?, Pages::new(), Checked::default());
        held.secondary_listing().await?;
        while let Some(rows) = pages.next(self, held.owner()).await? {
            for seq in rows.iter().map(|row| row.seq) {
                if held.is_wanted() {
                    drop(held);
                    held = self.hold(id).await?;
                }
                let Some(row) = self.postgres().checkpoint(held.owner(), seq).await? else { continue };
                report.checkpoints += 1;
                match held.scrub_checkpoint(row, &mut checked, &mut report.repaired).await {
                    Err(error) if error.code == Code::Corrupt => {
                        // Other checkpoints may share what is lost, and must be reported too.
                        checked = Checked::default();
                        report.errors.push(format!("{id}: checkpoint {seq} does not verify: {error}"));
                    }
                    outcome => outcome?,
                }
            }
        }
        Ok(())
    }
}

impl Held {
    async fn scrub_checkpoint(&mut self, row: CheckpointRow, checked: &mut Checked, repaired: &mut u64) -> Result<()> {
        let mut stored = self.engine.open(self.owner(), row).await?;
        if stored.record_is_copy {
            self.update_checkpoint(&stored.row).await?;
            *repaired += 1;
        }
        let mirrored = stored.row.is_mirrored(self.row.now());
        let (expected, seen) = if mirrored {
            (Store::BOTH, &mut checked.in_both)
        } else {
            (Plan::READ.expected, &mut checked.in_postgres)
        };
        let fetcher = self.fetcher(Plan { expected, thorough: true, cached: false, ..Plan::READ_LOCKED });
        let outcome = fetcher.check(stored.record.root, seen).await;
        let findings = fetcher.findings();
        *repaired += findings.repaired;
        if findings.repaired > 0 || outcome.is_err() {
            self.draft().tallies = Default::default();
        }
        outcome?;
        if let Some(error) =
            expected.iter().find_map(|store| findings.unreachable[*store].clone()).or(findings.unrepaired)
        {
            return Err(error);
        }
        if mirrored
            && self
                .engine
                .secondary()
                .record(self.id(), stored.row.filing())
                .await?
                .is_none_or(|copy| copy.record != stored.row.record)
        {
            METRICS.consistency_errors.inc();
            self.mirror(&mut stored, &mut HashSet::new()).await?;
            *repaired += 1;
        }
        Ok(())
    }
}
