//! Rules for the agents whose id matches a pattern.

use std::{convert::Infallible, fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use wildmatch::WildMatch;

use super::{Schedule, Size, units::written_as_text};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Policy {
    pub(crate) agents: Pattern,
    pub(crate) schedule: Option<Schedule>,
    #[serde(default)]
    pub(crate) on_shutdown: bool,
    #[serde(default)]
    pub(crate) volatile: bool,
    #[serde(default)]
    pub(crate) exclude: Vec<Pattern>,
    pub(crate) max_bytes: Option<Size>,
}

/// `*` stands for any run of characters and `?` for one. Nothing else is special.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pattern(WildMatch);

impl Pattern {
    pub(crate) fn matches(&self, text: &str) -> bool {
        self.0.matches(text)
    }
}

impl FromStr for Pattern {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(Self(WildMatch::new(text)))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

written_as_text!(Pattern, "a pattern such as research:*");
