//! Restoring the agents that L1 has lost in a restart or a failover. A flush or an expiry is not a restart, and triggers nothing.

use std::sync::Arc;

use crate::{
    engine::{Engine, Held},
    error::{Code, Result},
    store::postgres::Selection,
    types::State,
};

impl Engine {
    /// Checks every agent that should be in L1, once for each L1 process.
    pub(crate) async fn heal(self: &Arc<Self>) -> Result<()> {
        let run_id = self.memory.keep_connected().await?;
        if self.postgres().facts().await?.l1_run_id.as_ref() == Some(&run_id) {
            return Ok(());
        }
        self.ensure_not_behind()?;
        let purged = self.postgres().purged_ids().await?;
        let lingering =
            self.memory.agents(|index| index.agents()).into_iter().filter(|id| purged.contains(id)).collect();
        self.visit(lingering, "repeat a purge that L1 has lost", |held| Box::pin(held.repeat_lost_purge())).await;
        if self.settings.recovery.auto_restore {
            let mut retry = None;
            for (id, outcome) in self
                .visit_all(self.postgres().agent_ids(Selection::Resident).await?, |held| Box::pin(held.heal()))
                .await
            {
                match outcome {
                    Err(error) if matches!(error.code, Code::StoreUnavailable | Code::Busy) => retry = Some(error),
                    Err(error) => tracing::error!(agent = %id, "cannot restore an agent that L1 has lost: {error}"),
                    Ok(()) => {}
                }
            }
            retry.map_or(Ok(()), Err)?;
        }
        self.postgres().note_l1_checked(&run_id).await
    }
}

impl Held {
    /// Keys with a marker are from before the purge. Those with none are of a runtime that is starting the id afresh.
    async fn repeat_lost_purge(&mut self) -> Result<()> {
        if self.state() == State::Purged && self.view().await?.marker.is_some() {
            self.row.unsettled = true;
            self.save(Default::default()).await?;
            self.finish_interrupted().await?;
        }
        Ok(())
    }

    async fn heal(&mut self) -> Result<()> {
        let mut view = self.view().await?;
        if matches!(self.state(), State::Active | State::Paused) && self.loss(&view).is_some() {
            return self.restore_unasked(&mut view).await;
        }
        // A paused agent's marker survived, but the long TTLs that were set after it may not have.
        self.row.unsettled |= self.state() == State::Paused;
        self.finish_interrupted().await
    }
}
