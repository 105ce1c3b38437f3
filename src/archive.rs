//! Filling the cold archive, checking it, and keeping it in step with PostgreSQL.

mod audit;
mod checkpoints;
mod chunks;
mod rebuild;
mod scrub;

use std::{
    collections::HashSet,
    sync::{Arc, atomic::Ordering},
};

use futures::{StreamExt, stream};

use crate::{
    agent_id::AgentId,
    engine::{Engine, behind},
    error::{Code, Result},
    store::postgres::Run,
    types::Archiving,
};

const AGENTS_AT_ONCE: usize = 2;

impl Engine {
    pub(crate) async fn archive(self: &Arc<Self>, agent: Option<AgentId>, repair: bool) -> Result<Archiving> {
        let whole = agent.is_none();
        let agents = async {
            match agent {
                None if !repair => self.postgres().agents_to_archive(self.settings.archive.move_after.0, None).await,
                agent => self.scope(agent).await,
            }
        };
        self.run_archive(agents, whole, repair).await
    }

    /// Each daemon archives the agents that it holds.
    pub(crate) async fn archive_due(self: &Arc<Self>) -> Result<()> {
        let agents = self.postgres().agents_to_archive(self.settings.archive.move_after.0, Some(&self.presence.id));
        let report = self.run_archive(agents, true, false).await?;
        if let Some(first) = report.errors.first() {
            tracing::warn!(errors = report.errors.len(), "cannot archive {first}");
        }
        Ok(())
    }

    async fn run_archive(
        self: &Arc<Self>,
        agents: impl Future<Output = Result<Vec<AgentId>>>,
        whole: bool,
        repair: bool,
    ) -> Result<Archiving> {
        let _turn = self.archiving.lock().await;
        let run = async {
            if self.archive_is_ahead().await? {
                self.behind.store(true, Ordering::SeqCst);
                return Err(behind());
            }
            let mut report = self.archive_agents(agents.await?, repair).await;
            if whole {
                match self.archive_audit_log(repair).await {
                    Ok(events) => report.events = events,
                    Err(error) => report.errors.push(format!("the audit log: {error}")),
                }
            }
            if report.checkpoints > 0 {
                self.postgres().note_archive_stamp(&self.stores.archive.restamp(&self.deployment).await?).await?;
            }
            Ok(report)
        };
        let outcome = run.await;
        let (passed, summary) = match &outcome {
            Ok(it) => (
                it.errors.is_empty(),
                format!(
                    "{} checkpoints and {} events copied, {} chunks moved, {} errors",
                    it.checkpoints,
                    it.events,
                    it.chunks_moved,
                    it.errors.len()
                ),
            ),
            Err(error) => (false, error.detail.clone()),
        };
        if whole && self.stores.archive.is_set() {
            self.postgres().note_run(Run::Archive, passed, summary).await?;
        }
        outcome
    }

    async fn archive_agents(self: &Arc<Self>, agents: Vec<AgentId>, repair: bool) -> Archiving {
        let one = |id: AgentId| async move {
            let mut report = Archiving::default();
            let outcome = match self.archive_checkpoints(&id, repair, &mut report).await {
                Ok(()) => self.move_chunks(&id).await.map(|moved| report.chunks_moved = moved),
                failure => failure,
            };
            report.errors.extend(outcome.err().map(|error| format!("{id}: {error}")));
            report
        };
        let add = |mut total: Archiving, one: Archiving| {
            (total.checkpoints, total.chunks_moved) =
                (total.checkpoints + one.checkpoints, total.chunks_moved + one.chunks_moved);
            total.errors.extend(one.errors);
            std::future::ready(total)
        };
        stream::iter(agents).map(one).buffer_unordered(AGENTS_AT_ONCE).fold(Archiving::default(), add).await
    }

    /// Whether the archive holds checkpoints that PostgreSQL has never heard of. It is quick while their stamps agree.
    /// Chains that the archive has lost altogether are forgotten, so that they are written again.
    pub(crate) async fn archive_is_ahead(&self) -> Result<bool> {
        let (stores, postgres) = (&self.stores, self.postgres());
        let stamp = stores.archive.claim(&self.deployment).await?;
        if postgres.facts().await?.archive_stamp.as_ref() == Some(&stamp) {
            return Ok(false);
        }
        let (written, mut present) = (postgres.archived_chains().await?, HashSet::new());
        for chain in stores.agents_chains().await?.into_iter() {
            let found = match rebuild::Found::in_folder(&chain).await {
                // PostgreSQL lists every key that the checkpoints known to it need.
                Err(error) if error.code == Code::MissingKey => return Ok(true),
                found => found?,
            };
            if let Some(found) = found
                && found.last_seq > postgres.agent(&found.id).await?.map_or(0, |row| row.committed_seq)
            {
                return Ok(true);
            }
            present.insert(chain.folder);
        }
        let mut lost = Vec::new();
        for (no, id) in written {
            let is_there = match id {
                Some(id) => present.contains(&stores.chain_of(&id.parse()?)?.folder),
                None => !stores.audit_chain()?.numbers().await?.is_empty(),
            };
            lost.extend((!is_there).then_some(no));
        }
        if !lost.is_empty() {
            tracing::warn!(
                chains = lost.len(),
                "the archive is not the one that was last written to; what PostgreSQL holds is archived again"
            );
            postgres.forget_archived(&lost).await?;
        }
        postgres.note_archive_stamp(&stamp).await.map(|()| false)
    }
}
