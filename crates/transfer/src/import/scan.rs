//! Reading a server with ordinary commands, where PSYNC is forbidden.

use anyhow::{Context, Result, bail};
use redoubt_client::Connection;
use redoubt_formats::rdb;
use redoubt_resp::{Value, encode_request};
use redoubt_store::Record;
use redoubt_store::collections::Packing;

use crate::loader::Loader;

/// The source holds a batch's payloads in its output buffer.
const KEYS_PER_BATCH: &[u8] = b"100";

pub fn copy(mut source: Connection, loader: &mut Loader) -> Result<()> {
    match source.ask(&["FUNCTION", "LIST", "WITHCODE"])? {
        Value::Error(reply) => loader.summary.notes.push(format!(
            "No function was copied, because the source refuses to list any: {}",
            reply.escape_debug()
        )),
        libraries => {
            for code in libraries.items().iter().filter_map(|it| it.field("library_code")) {
                loader.library(code.bytes().to_vec())?;
            }
        }
    }
    for (database, keys) in source.info()?.databases() {
        let Some(destination) = loader.target.database_for(database)? else {
            loader.summary.in_other_databases += keys;
            continue;
        };
        if database != 0 {
            source.call(&["SELECT", &database.to_string()])?;
        }
        let mut cursor = b"0".to_vec();
        loop {
            let reply = source.call(&[b"SCAN", &cursor[..], b"COUNT", KEYS_PER_BATCH])?;
            let [next, keys] = reply.items() else { bail!("cannot read the answer to SCAN") };
            copy_keys(&mut source, loader, [database, destination], keys.items())?;
            cursor = next.bytes().to_vec();
            if cursor == b"0" {
                break;
            }
        }
    }
    loader.drain()
}

fn copy_keys(
    source: &mut Connection,
    loader: &mut Loader,
    [database, destination]: [usize; 2],
    keys: &[Value],
) -> Result<()> {
    let mut requests = Vec::new();
    for key in keys.iter().map(Value::bytes) {
        encode_request(&mut requests, [b"PEXPIRETIME", key]);
        encode_request(&mut requests, [b"PTTL", key]);
        encode_request(&mut requests, [b"DUMP", key]);
    }
    let asked_at = jiff::Timestamp::now().as_millisecond();
    source.write(&requests)?;
    for key in keys.iter().map(Value::bytes) {
        let failure = || format!("cannot copy the key {:.200}", key.escape_ascii().to_string());
        // This is exact, but Redis before 7.0 lacks it.
        let exact_expiry = source.read()?.integer().filter(|at| *at >= 0);
        let (ttl, payload) = match (source.read()?, source.read()?) {
            (Value::Error(reply), _) | (_, Value::Error(reply)) => bail!("{}: {reply}", failure()),
            (Value::Integer(ttl @ -1..), Value::Text(payload)) => (ttl, payload),
            // It has gone since SCAN saw it.
            _ => continue,
        };
        let value = match rdb::restore(&payload, Packing::default()) {
            Err(rdb::PayloadError::Value(error)) => Err(error.problem).with_context(failure)?,
            value => value.with_context(failure)?,
        };
        drop(payload);
        // SCAN may give a key twice.
        loader.command(loader.shard_of(key), destination, [b"DEL", key])?;
        let expires_at = (ttl >= 0).then(|| exact_expiry.unwrap_or(asked_at.saturating_add(ttl)));
        loader.key(database, Record { key, value: value.as_ref(), expires_at })?;
    }
    Ok(())
}
