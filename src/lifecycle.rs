//! Pausing, resuming and retiring agents: a pure state machine, and the code that carries out its effects.

mod batch;
mod escalate;
mod leases;
pub(crate) mod notify;
mod pause;
mod resume;
mod retire;
