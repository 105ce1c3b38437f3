//! Every agent's keys in L1, as the feed and its first scan reported them.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use super::keys::Keys;
use crate::{
    agent_id::AgentId,
    config::{Settings, Tier},
};

const SEPARATOR: &[u8] = b":working:";

pub(crate) struct Index {
    settings: Arc<Settings>,
    agents: Mutex<Agents>,
    broken: AtomicBool,
}

#[derive(Default)]
struct Agents {
    keys: HashMap<AgentId, Arc<Mutex<Keys>>>,
    changed: HashSet<AgentId>,
}

impl Index {
    pub(super) fn new(settings: Arc<Settings>) -> Self {
        Self { settings, agents: Mutex::default(), broken: AtomicBool::new(false) }
    }

    pub(super) fn set_broken(&self) {
        self.broken.store(true, Ordering::SeqCst);
    }

    pub(super) fn is_broken(&self) -> bool {
        self.broken.load(Ordering::SeqCst)
    }

    /// Notes that a key, given by its full name, may have changed. `at` is `None` for a key that the scan found.
    pub(super) fn report(&self, name: &[u8], at: Option<i64>) {
        let Some(rest) = name.get(self.settings.prefix(Tier::L1).len() + 1..) else { return };
        let Some(end) = rest.windows(SEPARATOR.len()).position(|window| window == SEPARATOR) else { return };
        let Ok(agent) = std::str::from_utf8(&rest[..end]) else { return };
        let keys = {
            let mut agents = self.agents.lock();
            match agents.keys.get(agent) {
                Some(keys) if agents.changed.contains(agent) => keys.clone(),
                _ => {
                    let Ok(agent) = agent.parse::<AgentId>() else { return };
                    agents.changed.insert(agent.clone());
                    self.entry(&mut agents, agent)
                }
            }
        };
        keys.lock().report(&rest[end + SEPARATOR.len()..], at);
    }

    pub(crate) fn keys(&self, agent: &AgentId) -> Arc<Mutex<Keys>> {
        self.entry(&mut self.agents.lock(), agent.clone())
    }

    fn entry(&self, agents: &mut Agents, agent: AgentId) -> Arc<Mutex<Keys>> {
        let exclude = self.settings.policy(agent.as_str()).map_or(&[][..], |policy| &policy.exclude);
        agents.keys.entry(agent).or_insert_with(|| Arc::new(Mutex::new(Keys::new(exclude.to_vec())))).clone()
    }

    pub(crate) fn agents(&self) -> Vec<AgentId> {
        self.agents.lock().keys.keys().cloned().collect()
    }

    /// Has staging look at the agent again.
    pub(crate) fn touch(&self, agent: &AgentId) {
        self.agents.lock().changed.insert(agent.clone());
    }

    /// The agents with a report since the last call.
    pub(crate) fn take_changed(&self) -> HashSet<AgentId> {
        std::mem::take(&mut self.agents.lock().changed)
    }

    /// Forgets the agents that have no keys, and lists those whose reported keys may no longer exist.
    pub(crate) fn agents_to_prune(&self) -> Vec<AgentId> {
        let mut agents = self.agents.lock();
        agents.keys.retain(|_, keys| Arc::strong_count(keys) > 1 || !keys.lock().is_empty());
        agents
            .keys
            .iter()
            .filter(|(_, keys)| keys.lock().may_hold_dead_keys())
            .map(|(agent, _)| agent.clone())
            .collect()
    }
}
