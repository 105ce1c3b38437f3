//! L1, the agents' working memory: the change feed, the index of keys, and reading and writing values.

mod expiry;
mod feed;
mod index;
mod keys;
mod read;
mod view;
mod write;

use std::sync::Arc;

use parking_lot::Mutex;

use feed::Feed;
pub(crate) use index::Index;
pub(crate) use keys::Key;
pub(crate) use read::{Probe, Reading};
pub(crate) use view::View;
pub(crate) use write::{Lifetimes, Writer};

use crate::{
    agent_id::AgentId,
    config::{Settings, Tier},
    error::Result,
    link::{Link, failed},
};

pub(crate) struct Memory {
    pub(crate) link: Link,
    settings: Arc<Settings>,
    deployment: String,
    feed: Mutex<Option<Arc<Feed>>>,
    connecting: tokio::sync::Mutex<()>,
    /// `CLIENT UNPAUSE` ends every pause, so only one capture may hold one.
    pub(crate) write_pause: tokio::sync::Mutex<()>,
}

impl Memory {
    pub(crate) fn new(link: Link, settings: Arc<Settings>, deployment: String) -> Self {
        Self {
            link,
            settings,
            deployment,
            feed: Mutex::default(),
            connecting: Default::default(),
            write_pause: Default::default(),
        }
    }

    pub(crate) fn key_prefix(&self, agent: &AgentId) -> String {
        format!("{}:{agent}:working:", self.settings.prefix(Tier::L1))
    }

    /// The index, if the feed is connected. It does no I/O.
    pub(crate) fn index(&self) -> Option<Arc<Index>> {
        self.live_feed().map(|feed| feed.index.clone())
    }

    /// Connects the feed if it has dropped, and checks that it still follows the same data. Returns L1's `run_id`.
    pub(crate) async fn keep_connected(&self) -> Result<String> {
        let feed = self.feed().await?;
        feed.check().await.map(|()| feed.run_id.clone())
    }

    /// Drops the feed, so that every agent is next read from scratch.
    pub(crate) fn forget(&self) {
        *self.feed.lock() = None;
    }

    /// The agent's keys, with every write made before this call accounted for.
    pub(crate) async fn view(&self, agent: &AgentId) -> Result<View> {
        let connection = self.link.connect().await?;
        let mut view = View::new(self, self.feed().await?, connection, agent);
        if view.barrier().await.is_err() {
            // The feed had dropped unnoticed, or L1 was emptied. A new one starts from a new scan.
            view = View::new(self, self.feed().await?, self.link.connect().await?, agent);
            view.barrier().await?;
        }
        Ok(view)
    }

    fn live_feed(&self) -> Option<Arc<Feed>> {
        self.feed.lock().clone().filter(|feed| !feed.index.is_broken())
    }

    async fn feed(&self) -> Result<Arc<Feed>> {
        if let Some(feed) = self.live_feed() {
            return Ok(feed);
        }
        let turn = tokio::time::timeout(self.settings.timeouts.store.0, self.connecting.lock()).await;
        let _turn = turn.map_err(|_| failed(Tier::L1, "its keys are still being indexed"))?;
        if let Some(feed) = self.live_feed() {
            return Ok(feed);
        }
        *self.feed.lock() = None;
        let feed = Arc::new(Feed::open(&self.link, &self.settings, &self.deployment).await?);
        *self.feed.lock() = Some(feed.clone());
        Ok(feed)
    }
}
