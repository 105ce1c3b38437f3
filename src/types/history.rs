//! Looking into checkpoints without restoring them.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

#[derive(Clone, Debug, Default, Serialize, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
#[non_exhaustive]
pub struct DiffQuery {
    /// The earlier checkpoint; the latest by default.
    pub from: Option<u64>,
    /// The later checkpoint; live memory by default.
    pub to: Option<u64>,
    /// The most key names to list; 1,000 by default. The counts are always whole.
    #[param(minimum = 1, maximum = 100000)]
    pub limit: Option<u32>,
}

/// Key names are shown with each byte that is not UTF-8 as `\xNN`.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Diff {
    pub from: u64,
    /// Null for live memory.
    pub to: Option<u64>,
    pub added: Vec<String>,
    pub changed: Vec<String>,
    pub removed: Vec<String>,
    pub added_count: u64,
    pub changed_count: u64,
    pub removed_count: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ForkRequest {
    /// The new agent's id. It must have no checkpoint and no keys.
    pub to: String,
    /// The latest by default.
    pub seq: Option<u64>,
    /// The fence of the agent that is forked.
    pub fence: Option<u64>,
}

/// Selects the keys named in `keys` and those that start with `prefix`.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ReadRequest {
    /// The latest by default.
    pub seq: Option<u64>,
    /// Up to 10,000 names.
    pub keys: Vec<String>,
    pub prefix: Option<String>,
    /// Leave the values out.
    pub names_only: bool,
    /// How names and values are written in the answer.
    pub encoding: Encoding,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Encoding {
    /// Text, with each byte that is not UTF-8 as `\xNN`. For people.
    #[default]
    Text,
    /// Exact bytes. For programs.
    Base64,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct KeyValue {
    pub key: String,
    /// `string`, `list`, `set`, `hash`, `zset`, or `dump` for streams and module types.
    pub r#type: String,
    pub bytes: u64,
    /// A string; a list of items or members; or a list of `[field, value]` or `[member, score]` pairs.
    #[schema(value_type = Value)]
    pub value: serde_json::Value,
}

/// Verified values from one checkpoint, sorted by key. A key that it lacks is absent.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Values {
    pub seq: u64,
    pub items: Vec<KeyValue>,
}
