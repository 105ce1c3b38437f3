//! Big-endian integers and length-prefixed bytes.

use bytes::{Buf, BufMut, Bytes};

use super::{Damage, Digest};

const SHORT: Damage = Damage("it ends too early");

/// Appends `bytes` behind their length. Nothing in Redis is as long as 4 GiB.
pub(super) fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    out.put_u32(bytes.len() as u32);
    out.put_slice(bytes);
}

pub(super) struct Reader(pub(super) Bytes);

impl Reader {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn u8(&mut self) -> Result<u8, Damage> {
        self.0.try_get_u8().map_err(|_| SHORT)
    }

    pub(super) fn u64(&mut self) -> Result<u64, Damage> {
        self.0.try_get_u64().map_err(|_| SHORT)
    }

    pub(super) fn i64(&mut self) -> Result<i64, Damage> {
        self.0.try_get_i64().map_err(|_| SHORT)
    }

    pub(super) fn digest(&mut self) -> Result<Digest, Damage> {
        let mut digest = [0; 32];
        self.0.try_copy_to_slice(&mut digest).map_err(|_| SHORT)?;
        Ok(Digest(digest))
    }

    pub(super) fn bytes(&mut self) -> Result<Bytes, Damage> {
        let len = self.0.try_get_u32().map_err(|_| SHORT)? as usize;
        if len > self.0.len() {
            return Err(SHORT);
        }
        Ok(self.0.split_to(len))
    }
}
