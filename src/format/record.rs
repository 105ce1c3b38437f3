//! The record that names a checkpoint's tree and says what the checkpoint is.

use bytes::Bytes;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{Damage, Digest, NodeRef, Object, Sealed};
use crate::types::Kind;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) agent: String,
    pub(crate) seq: u64,
    pub(crate) kind: Kind,
    pub(crate) root: NodeRef,
    /// L1's clock at the cut, in Unix milliseconds. A key's own expiry less this is the time that it had left.
    pub(crate) cut_at: i64,
    pub(crate) created_at: DateTime<Utc>,
    pub(crate) fence: u64,
    pub(crate) new_bytes: u64,
    pub(crate) duration_us: Option<u64>,
    pub(crate) subtask: Option<String>,
    pub(crate) metadata: Option<Box<RawValue>>,
}

impl Record {
    /// The SHA-256 of its JSON, then that JSON in an object's envelope.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let json = serde_json::to_vec(self).expect("a record has no map with odd keys");
        let sealed = Object::new(json.into()).seal();
        [&sealed.id.0[..], &sealed.bytes].concat()
    }

    /// Reads a record, which must be the one that was asked for.
    pub(crate) fn decode(bytes: &[u8], agent: &str, seq: u64) -> Result<Self, Damage> {
        let (id, envelope) = bytes.split_first_chunk().ok_or(Damage("it ends too early"))?;
        let json = Sealed { id: Digest(*id), bytes: Bytes::copy_from_slice(envelope) }.open()?;
        let record: Self =
            serde_json::from_slice(&json).map_err(|_| Damage("its fields are unknown to this release"))?;
        if record.agent != agent || record.seq != seq {
            return Err(Damage("it is another checkpoint's record"));
        }
        Ok(record)
    }
}
