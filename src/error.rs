//! The one error type of the daemon's operations: a stable code, and a detail that names the cause and the fix.

use std::fmt::Display;

use crate::types::State;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

const UNAVAILABLE: &str = " is unavailable: ";
const MOVED: &str = "the keys are moving to another server, or it is a replica";
const RETRY: &str = ". Check `stillpoint status`, then retry.";

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Code {
    InvalidAgent,
    InvalidBundle,
    InvalidJson,
    InvalidRequest,
    UnknownField,
    Unauthorized,
    Forbidden,
    NotFound,
    MethodNotAllowed,
    EmptyState,
    NeedsResume,
    Fenced,
    WrongState(State),
    AlreadyExtended,
    AgentExists,
    Volatile,
    IdempotencyMismatch,
    Incompatible,
    TooLarge,
    RateLimited,
    Corrupt,
    MissingKey,
    Internal,
    StoreUnavailable,
    Busy,
    PostgresBehind,
}

impl Code {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::WrongState(state) => state.into(),
            other => other.into(),
        }
    }

    pub(crate) fn status(self) -> u16 {
        match self {
            Self::InvalidAgent
            | Self::InvalidBundle
            | Self::InvalidJson
            | Self::InvalidRequest
            | Self::UnknownField => 400,
            Self::Unauthorized => 401,
            Self::Forbidden => 403,
            Self::NotFound => 404,
            Self::MethodNotAllowed => 405,
            Self::EmptyState
            | Self::NeedsResume
            | Self::Fenced
            | Self::WrongState(_)
            | Self::AlreadyExtended
            | Self::AgentExists
            | Self::Volatile
            | Self::IdempotencyMismatch
            | Self::Incompatible => 409,
            Self::TooLarge => 413,
            Self::RateLimited => 429,
            Self::Corrupt | Self::MissingKey | Self::Internal => 500,
            Self::StoreUnavailable | Self::Busy | Self::PostgresBehind => 503,
        }
    }

    pub(crate) fn because(self, detail: impl Display) -> Error {
        Error { code: self, detail: detail.to_string(), out_of_memory: false }
    }
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{detail}")]
pub(crate) struct Error {
    pub(crate) code: Code,
    pub(crate) detail: String,
    out_of_memory: bool,
}

impl Error {
    pub(crate) fn unavailable(server: impl Display, cause: impl Display) -> Self {
        let cause = cause.to_string();
        Code::StoreUnavailable.because(format!("{server}{UNAVAILABLE}{}{RETRY}", cause.trim_end_matches('.')))
    }

    /// A server has refused a command, with `reply`, because it is not the one primary of all its keys.
    pub(crate) fn moved(server: &str, reply: &str) -> Self {
        Self::unavailable(server, format!("{MOVED} ({reply})"))
    }

    /// A server has refused a write, with `reply`, because it is at its `maxmemory`.
    pub(crate) fn out_of_memory(server: &str, reply: impl Display) -> Self {
        Self { out_of_memory: true, ..Self::unavailable(server, reply) }
    }

    pub(crate) fn is_out_of_memory(&self) -> bool {
        self.out_of_memory
    }

    /// Whether it is `unavailable` for `server`.
    pub(crate) fn blames(&self, server: &str) -> bool {
        self.code == Code::StoreUnavailable
            && self.detail.split_once(UNAVAILABLE).is_some_and(|(name, _)| name == server)
    }

    pub(crate) fn is_moved(&self, server: &str) -> bool {
        self.blames(server) && self.cause().starts_with(MOVED)
    }

    /// The cause that `unavailable` was given.
    pub(crate) fn cause(&self) -> &str {
        self.detail.split_once(UNAVAILABLE).map_or(&self.detail, |(_, cause)| cause.trim_end_matches(RETRY))
    }

    /// Whether the daemon or a store is at fault, not the caller.
    pub(crate) fn is_ours(&self) -> bool {
        self.code.status() >= 500
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Code::Internal.because(format!("A task ended early ({error}). Retry, and report it if it recurs."))
    }
}

impl From<Error> for crate::types::Problem {
    fn from(error: Error) -> Self {
        let status = error.code.status();
        let title = axum::http::StatusCode::from_u16(status)
            .ok()
            .and_then(|status| status.canonical_reason())
            .unwrap_or("Error");
        Self { title: title.to_owned(), status, code: error.code.name().to_owned(), detail: error.detail }
    }
}
