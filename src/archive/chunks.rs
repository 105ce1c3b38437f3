//! Moving to the archive the large chunks that only old checkpoints use. Tree nodes stay, so history needs no archive.

use std::{collections::HashSet, sync::Arc};

use crate::{
    agent_id::AgentId,
    engine::Engine,
    error::Result,
    failpoint,
    format::{Digest, NodeRef, tree},
    maintenance::Pages,
    store::{Fetcher, OBJECTS_PER_FETCH, Plan, Store, postgres::AgentRow},
};

/// Stored bytes. A pointer takes about a hundred.
const LARGE: i32 = 4096;
const OBJECTS_PER_MOVE: usize = 1024;

impl Engine {
    /// Returns how many it moved.
    pub(super) async fn move_chunks(self: &Arc<Self>, id: &AgentId) -> Result<u64> {
        let agent = self.row(id).await?;
        let due = self.postgres().due_to_move(&agent.owner, self.settings.archive.move_after.0).await?;
        let Some(newest) = due.filter(|_| !self.stores.keyring.is_mixed()) else { return Ok(0) };
        // The archive's copies are about to be the only ones. Reading them back takes long, and so takes no lock.
        let (safe, _) = self.movable(&agent, newest, None).await?;
        let archive = Fetcher::new(self.stores.clone(), agent.owner.clone(), Plan::only(Store::Archive));
        for ids in Vec::from_iter(safe.iter().copied()).chunks(OBJECTS_PER_FETCH) {
            archive.sealed(ids).await?;
        }
        failpoint::reach("archive.read_back");

        let mut held = self.hold(id).await?;
        let draft = held.draft().root;
        let (movable, draft_is_old) = self.movable(&held.row, newest, draft).await?;
        if draft_is_old {
            *held.draft() = Default::default();
        }
        let mut moved = 0;
        for ids in Vec::from_iter(movable.intersection(&safe).copied()).chunks(OBJECTS_PER_MOVE) {
            held.draft().tallies[Store::Postgres] = None;
            moved += self.stores.leave_pointers(held.owner(), ids).await?;
        }
        self.postgres().note_moved(held.owner(), newest).await.map(|()| moved)
    }

    /// The large chunks of the checkpoints up to `newest` that no later one uses, nor `draft` if it holds anything new.
    /// Also whether it does not.
    async fn movable(&self, agent: &AgentRow, newest: u64, draft: Option<NodeRef>) -> Result<(HashSet<Digest>, bool)> {
        let (mut pages, mut old, mut young) = (Pages::new(), Vec::new(), Vec::new());
        while let Some(rows) = pages.next(self, &agent.owner).await? {
            for row in rows {
                if row.seq <= newest { &mut old } else { &mut young }
                    .push(self.open(&agent.owner, row).await?.record.root);
            }
        }
        let draft_is_old = draft.is_some_and(|draft| old.contains(&draft) && !young.contains(&draft));
        let (fetcher, mut kept) = (self.reader(agent), HashSet::new());
        tree::mark(&fetcher, young.into_iter().chain(draft.filter(|_| !draft_is_old)), &mut kept).await?;
        let mut used = kept.clone();
        tree::mark(&fetcher, old, &mut used).await?;
        let large = self.stores.large_objects(&agent.owner, LARGE).await?.into_iter();
        Ok((
            large.filter(|id| used.contains(id) && !kept.contains(id) && !tree::is_node(&used, *id)).collect(),
            draft_is_old,
        ))
    }
}
