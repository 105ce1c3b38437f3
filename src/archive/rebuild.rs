//! Rebuilding a PostgreSQL that is empty or too old from the archive.

use std::{collections::HashSet, sync::Arc};

use crate::{
    agent_id::AgentId,
    engine::Engine,
    error::{Code, Result},
    format::Record,
    maintenance::JUMP,
    store::archive::{Chain, Head, Standing},
    types::{Kind, Reconciliation, Source},
};

/// An agent, as its folder shows it.
pub(super) struct Found {
    pub(super) id: AgentId,
    pub(super) last_seq: u64,
    head: Option<Head<Standing>>,
}

impl Found {
    /// By its head, or failing that by its newest readable link. `None` if it has neither.
    pub(super) async fn in_folder(chain: &Chain<'_>) -> Result<Option<Self>> {
        if let Some(head) = chain.head::<Standing>().await? {
            return Ok(Some(Self { id: head.standing.agent.parse()?, last_seq: head.last.no, head: Some(head) }));
        }
        for no in chain.numbers().await?.into_iter().rev() {
            match chain.entry::<Record>(no).await {
                Ok(Some(record)) => return Ok(Some(Self { id: record.agent.parse()?, last_seq: no, head: None })),
                Err(error) if error.code != Code::Corrupt => return Err(error),
                _ => {}
            }
        }
        Ok(None)
    }
}

impl Engine {
    pub(crate) async fn rebuild_from_archive(self: &Arc<Self>, report: &mut Reconciliation) -> Result<()> {
        let _turn = self.archiving.lock().await;
        self.stores.archive.claim(&self.deployment).await?;
        report.errors.extend(
            self.restore_audit_log().await?.iter().map(|fault| format!("the audit log: in the archive, {fault}")),
        );
        for chain in self.stores.agents_chains().await? {
            match Found::in_folder(&chain).await? {
                Some(found)
                    if found.last_seq > self.postgres().agent(&found.id).await?.map_or(0, |row| row.committed_seq) =>
                {
                    self.rebuild_agent(found, report).await?
                }
                None if !chain.numbers().await?.is_empty() => {
                    report.errors.push(format!("no record in the archive's folder {} can be read", chain.folder))
                }
                _ => {}
            }
        }
        Ok(())
    }

    async fn rebuild_agent(
        self: &Arc<Self>,
        Found { id, last_seq, head }: Found,
        report: &mut Reconciliation,
    ) -> Result<()> {
        let mut held = self.hold_to_rebuild(&id).await?;
        let walked = self.stores.chain_of(&id)?.walk(head.as_ref().map(|head| head.last)).await?;
        report.errors.extend(walked.faults.iter().map(|fault| format!("{id}: in the archive, {fault}")));
        let pinned = head.as_ref().map_or(&[][..], |head| &head.standing.pinned);
        let (known, latest) =
            (held.row.committed_seq, self.stores.latest_in_archive(&id).await.ok().flatten().map(|record| record.seq));
        let (mut seen, mut rebuilt) = (HashSet::new(), 0);
        for seq in walked.sound.into_iter().filter(|seq| *seq > known) {
            let adopt = async {
                let Some(record) = self.stores.archived_record(&id, seq).await? else { return Ok(0) };
                // What retention would drop at once stays in the archive alone, from where it can still be restored.
                let retention = &self.settings.retention;
                let kept_for = if record.kind == Kind::Salvage {
                    retention.salvage
                } else {
                    retention.max_age.max(retention.min_age)
                };
                if latest.is_some_and(|latest| latest != seq)
                    && !pinned.contains(&seq)
                    && record.created_at + kept_for.0 < held.row.now()
                {
                    return Ok(0);
                }
                let mut row = held.adopt(&record, &mut seen).await?;
                row.pinned = pinned.contains(&seq);
                held.commit_adopted(row).await.map(|()| 1)
            };
            match adopt.await {
                Ok(count) => rebuilt += count,
                Err(error) if error.code == Code::Corrupt => {
                    seen.clear();
                    report.errors.push(format!("{id}: checkpoint {seq} is lost: {error}"));
                }
                Err(error) => return Err(error),
            }
        }
        if let Some(Head { standing, .. }) = head.filter(|_| held.row.latest.is_some()) {
            held.take_state(standing.state, standing.pause);
            held.row.fence = held.row.fence.max(standing.fence);
        }
        if self.secondary().listing(&id).await?.committed < last_seq {
            // Nothing says which numbers were given out after the archive's last.
            self.postgres().next_seq(&mut held.row, last_seq + JUMP).await?;
        }
        report.rebuilt += rebuilt;
        held.finish_rebuild(Source::Archive, rebuilt, last_seq).await
    }
}
