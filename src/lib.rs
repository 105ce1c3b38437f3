//! Stillpoint keeps the working memory of AI agents safe: it supervises three Redis tiers and PostgreSQL,
//! takes verified checkpoints to two stores, and pauses and resumes agents.
//!
//! The library exports a [`Client`], the API's [`types`], and [`main`], which runs the command line and with it the daemon.
//!
//! Modules depend only on those below them:
//!
//! | Modules | Job |
//! |---|---|
//! | `cli`, `drill`, `client` | Commands, rehearsals on a scratch stack, and the typed client that both use |
//! | `daemon`, `api` | Wiring, schedules and shutdown; the HTTP routes |
//! | `health`, `doctor`, `sample` | What the servers are doing, what is wrong with them, and trial restores |
//! | `lifecycle`, `maintenance`, `checkpoint` | The operations, as methods of the `Engine` and of an agent `Held` under its lock |
//! | `engine` | What they share: the agents' locks, the commit of an agent's row, and lists |
//! | `memory`, `store`, `supervisor` | L1; the secondary and PostgreSQL; the server processes and their files |
//! | `link`, `metrics`, `machine` | Redis connections, counters, and facts about the host |
//! | `format`, `config`, `types`, `error` | The stored format, settings, and the API's vocabulary |

mod agent_id;
mod api;
mod checkpoint;
mod cli;
mod client;
mod config;
mod daemon;
mod doctor;
mod drill;
mod engine;
mod error;
mod failpoint;
mod format;
mod health;
mod lifecycle;
mod link;
mod machine;
mod maintenance;
mod memory;
mod metrics;
mod sample;
mod store;
mod supervisor;
mod text;
pub mod types;

pub use cli::main;
pub use client::{Client, ClientError};
