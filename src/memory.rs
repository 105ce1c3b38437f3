//! L1, the agents' working memory: the change feeds, the index of keys, and reading and writing values.

mod expiry;
mod feed;
mod index;
mod instant;
mod keys;
mod read;
mod untracked;
mod view;
mod write;

use std::{collections::HashMap, sync::Arc};

use futures::future::join_all;
use parking_lot::Mutex;

use feed::Feed;
use index::Index;
pub(crate) use instant::Instant;
pub(crate) use keys::{Key, Keys};
pub(crate) use read::{Probe, Reading};
pub(crate) use view::View;
pub(crate) use write::{Lifetimes, Writer};

use crate::{
    agent_id::AgentId,
    config::{Settings, Tier},
    error::Result,
    link::{Layout, Link, Primaries, failed},
};

pub(crate) struct Memory {
    pub(crate) primaries: Primaries,
    settings: Arc<Settings>,
    deployment: String,
    /// By each primary's address.
    feeds: Mutex<HashMap<String, Arc<Berth>>>,
}

/// Where one primary's feed is kept, and replaced when it has dropped.
#[derive(Default)]
struct Berth {
    feed: Mutex<Option<Arc<Feed>>>,
    connecting: tokio::sync::Mutex<()>,
}

impl Berth {
    fn live(&self) -> Option<Arc<Feed>> {
        self.feed.lock().clone().filter(|feed| !feed.index.is_broken())
    }
}

impl Memory {
    pub(crate) fn new(primaries: Primaries, settings: Arc<Settings>, deployment: String) -> Self {
        Self { primaries, settings, deployment, feeds: Mutex::default() }
    }

    pub(crate) fn key_prefix(&self, agent: &AgentId) -> String {
        self.settings.namespace(Tier::L1, agent.as_str()) + "working:"
    }

    /// The index that knows an agent's keys, if its feed is connected and reports changes. It does no I/O.
    pub(crate) fn index(&self, agent: &AgentId) -> Option<Arc<Index>> {
        self.live_feeds().find(|feed| feed.is_tracked && feed.index.covers(agent)).map(|feed| feed.index.clone())
    }

    /// What is known of an agent's keys. It does no I/O.
    pub(crate) fn keys(&self, agent: &AgentId) -> Option<Arc<Mutex<Keys>>> {
        self.live_feeds().find(|feed| feed.index.covers(agent)).map(|feed| feed.index.keys(agent))
    }

    /// The agents that `pick` takes from each connected primary's index.
    pub(crate) fn agents(&self, pick: impl Fn(&Index) -> Vec<AgentId>) -> Vec<AgentId> {
        self.live_feeds().flat_map(|feed| pick(&feed.index)).collect()
    }

    /// Whether some primary denies `CLIENT TRACKING`.
    pub(crate) fn is_untracked(&self) -> bool {
        self.live_feeds().any(|feed| !feed.is_tracked)
    }

    /// Connects the feeds that have dropped, and checks that each still follows the same data. Returns the primaries' `run_id`s.
    pub(crate) async fn keep_connected(&self) -> Result<String> {
        let layout = self.primaries.layout();
        self.feeds.lock().retain(|address, berth| {
            let is_primary = layout.primaries.iter().any(|link| link.address() == *address);
            berth.live().filter(|_| !is_primary).into_iter().for_each(|feed| feed.index.set_broken());
            is_primary
        });
        let layout = &*layout;
        let check = |link| async move {
            let feed = self.feed(layout, link).await?;
            feed.check().await.map(|()| feed.run_id.clone())
        };
        Ok(join_all(layout.primaries.iter().map(check)).await.into_iter().collect::<Result<Vec<_>>>()?.join(" "))
    }

    /// Drops the feeds, so that every agent is next read from scratch.
    pub(crate) fn forget(&self) {
        self.feeds.lock().clear();
    }

    /// The agent's keys, with every write made before this call accounted for.
    pub(crate) async fn view(&self, agent: &AgentId) -> Result<View> {
        let view = self.primaries.patiently(|| self.try_view(agent)).await?;
        view.distrust_unless_tracked();
        Ok(view)
    }

    /// A view that has passed no barrier, and so has not waited for the feed. Its index and its marker may be behind.
    pub(crate) async fn glance(&self, agent: &AgentId) -> Result<View> {
        self.primaries.confirm().await;
        let layout = self.primaries.layout();
        let link = self.primaries.link_for(&layout, agent.as_str().as_bytes())?;
        let connection = link.connect().await?;
        Ok(View::new(self, self.feed(&layout, &link).await?, connection, agent))
    }

    async fn try_view(&self, agent: &AgentId) -> Result<View> {
        let mut view = self.glance(agent).await?;
        match view.barrier().await {
            Err(_) if view.feed.index.is_broken() => {
                // The feed had dropped unnoticed, or L1 was emptied. A new one starts from a new scan.
                view = self.glance(agent).await?;
                view.barrier().await?;
            }
            outcome => outcome?,
        }
        Ok(view)
    }

    fn live_feeds(&self) -> impl Iterator<Item = Arc<Feed>> {
        self.feeds.lock().values().filter_map(|berth| berth.live()).collect::<Vec<_>>().into_iter()
    }

    async fn feed(&self, layout: &Layout, link: &Link) -> Result<Arc<Feed>> {
        let berth = self.feeds.lock().entry(link.address()).or_default().clone();
        let feed = match berth.live() {
            Some(feed) => feed,
            None => Box::pin(self.reconnect(&berth, layout, link)).await?,
        };
        feed.follow(layout, link).await.map(|()| feed)
    }

    async fn reconnect(&self, berth: &Berth, layout: &Layout, link: &Link) -> Result<Arc<Feed>> {
        let turn = tokio::time::timeout(self.settings.timeouts.store.0, berth.connecting.lock()).await;
        let _turn = turn.map_err(|_| failed(Tier::L1, "its keys are still being indexed"))?;
        if let Some(feed) = berth.live() {
            return Ok(feed);
        }
        *berth.feed.lock() = None;
        let feed = Arc::new(Feed::open(self, layout, link).await?);
        *berth.feed.lock() = Some(feed.clone());
        Ok(feed)
    }
}
