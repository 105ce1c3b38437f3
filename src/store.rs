//! The two stores that hold checkpoints, behind one trait for their objects.

mod fetcher;
mod keyed;
mod keyring;
pub(crate) mod postgres;
mod secondary;
mod uploader;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

pub(crate) use fetcher::{Fetcher, Plan};
use keyed::Keyed;
pub(crate) use keyring::Keyring;
pub(crate) use postgres::Postgres;
pub(crate) use secondary::{Filed, Filing, Listing, Secondary};
pub(crate) use uploader::Uploader;

use crate::{
    agent_id::AgentId,
    error::Result,
    format::{Digest, Sealed},
    types::Source,
};

const NODE_CACHE_BYTES: u64 = 32 << 20;
/// Batches being compressed and written at once, over all agents.
const UPLOADS_IN_FLIGHT: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Store {
    Secondary,
    Postgres,
}

impl Store {
    pub(crate) const BOTH: &[Self] = &[Self::Secondary, Self::Postgres];

    pub(crate) fn other(self) -> Self {
        match self {
            Self::Secondary => Self::Postgres,
            Self::Postgres => Self::Secondary,
        }
    }
}

impl From<Store> for Source {
    fn from(store: Store) -> Self {
        match store {
            Store::Secondary => Self::Secondary,
            Store::Postgres => Self::Postgres,
        }
    }
}

/// A value for each store.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PerStore<T>([T; 2]);

impl<T> std::ops::Index<Store> for PerStore<T> {
    type Output = T;

    fn index(&self, store: Store) -> &T {
        &self.0[store as usize]
    }
}

impl<T> std::ops::IndexMut<Store> for PerStore<T> {
    fn index_mut(&mut self, store: Store) -> &mut T {
        &mut self.0[store as usize]
    }
}

/// The agent that objects belong to. They are never shared between agents, so that a purge really deletes.
#[derive(Clone, Debug)]
pub(crate) struct Owner {
    pub(crate) no: i64,
    /// Of its row, as last read or saved. Every commit and deletion in PostgreSQL names it, so that one which was
    /// delayed in the network does nothing to newer work.
    version: i64,
    pub(crate) id: AgentId,
}

/// Shows in constant time that a store has lost none of an agent's objects:
/// a removal changes `generation`, and a wipe or a rollback leaves `count` short of what was added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tally {
    pub(crate) generation: i64,
    pub(crate) count: i64,
}

#[async_trait]
trait ObjectStore: Send + Sync {
    /// Those of `ids` that it lacks.
    async fn missing(&self, owner: &Owner, ids: &[Digest]) -> Result<Vec<Digest>>;
    /// The stored bytes of each of `ids`, unverified.
    async fn get(&self, owner: &Owner, ids: &[Digest]) -> Result<Vec<Option<Bytes>>>;
    /// Stores objects, which must be distinct, and returns how many were new. They are durable once a later record is.
    async fn add(&self, owner: &Owner, objects: &[Sealed]) -> Result<Added>;
    /// Stores objects durably, over whatever it holds under their ids.
    async fn replace(&self, owner: &Owner, objects: &[Sealed]) -> Result<()>;
    async fn remove(&self, owner: &Owner, ids: &[Digest]) -> Result<()>;
    async fn list(&self, owner: &Owner) -> Result<Vec<Digest>>;
    async fn tally(&self, owner: &Owner) -> Result<Tally>;
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Added {
    pub(crate) count: i64,
    /// Only PostgreSQL reports this.
    pub(crate) bytes: i64,
}

#[derive(Clone)]
struct ByLength;

impl quick_cache::Weighter<Digest, Bytes> for ByLength {
    fn weight(&self, _: &Digest, node: &Bytes) -> u64 {
        node.len() as u64 + 128
    }
}

pub(crate) struct Stores {
    pub(crate) secondary: Secondary,
    pub(crate) postgres: Postgres,
    pub(crate) keyring: Keyring,
    /// Tree nodes by id. A hit says nothing of what a store holds.
    nodes: quick_cache::sync::Cache<Digest, Bytes, ByLength>,
    uploads: Arc<tokio::sync::Semaphore>,
}

impl Stores {
    pub(crate) fn new(secondary: Secondary, postgres: Postgres, keyring: Keyring) -> Self {
        let nodes = quick_cache::sync::Cache::with_weighter(16_384, NODE_CACHE_BYTES, ByLength);
        Self { secondary, postgres, keyring, nodes, uploads: Arc::new(tokio::sync::Semaphore::new(UPLOADS_IN_FLIGHT)) }
    }

    pub(crate) fn objects(&self, store: Store) -> Keyed<'_> {
        let store: &dyn ObjectStore = match store {
            Store::Secondary => &self.secondary,
            Store::Postgres => &self.postgres,
        };
        Keyed { store, keyring: &self.keyring }
    }
}

/// Runs hashing or compression off the async threads, unless it is too little to be worth the hand-over.
async fn compute<T: Send + 'static>(bytes: usize, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    if bytes < 128 << 10 { Ok(work()) } else { Ok(tokio::task::spawn_blocking(work).await?) }
}
