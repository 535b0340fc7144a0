//! DUMP and RESTORE's payload: a type, a value, a version and a checksum.

use std::io;

use redoubt_store::collections::Packing;
use redoubt_store::{Value, ValueRef};

use super::decode::Decoder;
use super::input::Input;
use super::output::Output;
use super::{Error, NEWEST_VERSION, Problem, VALKEY_VERSION, encode, kind, new_checksum};

#[derive(Debug, thiserror::Error)]
pub enum PayloadError {
    #[error("DUMP payload version or checksum are wrong")]
    Footer,
    #[error("Bad data format")]
    Value(#[source] Error),
}

/// Serialises `value` under the lowest version that has its type.
pub fn dump(value: ValueRef, compress: bool) -> Vec<u8> {
    let kind = encode::kind_of(value);
    let version: u16 = match kind {
        kind::HASH_EXPIRING => 12,
        kind::STREAM_WITH_COUNTERS => 10,
        _ => 9,
    };
    let write = || -> io::Result<Vec<u8>> {
        let mut out = Output::new(Vec::new(), compress);
        out.bytes(&[kind])?;
        encode::value(&mut out, value)?;
        out.bytes(&version.to_le_bytes())?;
        out.finish(true)
    };
    write().expect("writing to memory cannot fail")
}

pub fn restore(payload: &[u8], packing: Packing) -> Result<Value, PayloadError> {
    let (summed, stored) = payload.split_last_chunk().ok_or(PayloadError::Footer)?;
    let mut checksum = new_checksum();
    checksum.update(summed);
    if checksum.finalize() != u64::from_le_bytes(*stored) {
        return Err(PayloadError::Footer);
    }
    restore_without_checksum(payload, packing)
}

/// For tests that corrupt payloads on purpose.
pub fn restore_without_checksum(payload: &[u8], packing: Packing) -> Result<Value, PayloadError> {
    let Some((body, &[low, high, ..])) = payload.split_last_chunk::<10>() else {
        return Err(PayloadError::Footer);
    };
    let version = u16::from_le_bytes([low, high]);
    if version > NEWEST_VERSION && version != VALKEY_VERSION {
        return Err(PayloadError::Footer);
    }
    let mut decoder = Decoder { input: Input::new(body), packing, version };
    let problem = match decoder.input.byte().and_then(|kind| decoder.value(kind)) {
        Ok(Value::Collection(collection)) if collection.is_drained() => {
            Problem::Damaged("an empty collection")
        }
        Ok(value) => return Ok(value),
        Err(problem) => problem,
    };
    Err(PayloadError::Value(Error { offset: decoder.input.offset(), problem }))
}
