//! Replies as Lua values, and Lua values as replies.

use std::ffi::c_void;

use mlua::{IntoLua, Lua, LuaString, Table, Value};
use redoubt_resp::number::parse_integer;
use redoubt_resp::{Protocol, Reply};

use super::api::COUNTED;
use super::sandbox::{Failure, MAX_DEPTH, MAX_OUTPUT_BYTES};

/// Reads one of this server's own replies from the front of `bytes`.
pub(super) fn from_reply(lua: &Lua, bytes: &mut &[u8]) -> mlua::Result<Value> {
    let Some(end) = bytes.iter().position(|byte| *byte == b'\r') else { return Ok(Value::Nil) };
    let (kind, line) = (bytes[0], &bytes[1..end]);
    *bytes = &bytes[end + 2..];
    let number = parse_integer(line).unwrap_or(-1);
    let text = |bytes: &[u8]| lua.create_string(bytes).map(Value::String);
    let tagged = |tag: &str, value: Value| lua.create_table_from([(tag, value)]).map(Value::Table);
    match (kind, usize::try_from(number)) {
        (b':', _) => Ok(Value::Number(number as f64)),
        (b'+', _) => tagged("ok", text(line)?),
        (b'-', _) => {
            let fields = [("err", text(line)?), (COUNTED, Value::Boolean(true))];
            lua.create_table_from(fields).map(Value::Table)
        }
        (b'#', _) => Ok(Value::Boolean(line == b"t")),
        (b'(', _) => tagged("big_number", text(line)?),
        (b',', _) => {
            let value = String::from_utf8_lossy(line).parse().unwrap_or(f64::NAN);
            tagged("double", Value::Number(value))
        }
        (b'$' | b'=', Ok(len)) => {
            let body = &bytes[..len];
            *bytes = &bytes[len + 2..];
            if kind == b'$' {
                return text(body);
            }
            let fields = [("format", text(&body[..3])?), ("string", text(&body[4..])?)];
            tagged("verbatim_string", lua.create_table_from(fields)?.into_lua(lua)?)
        }
        (b'*' | b'>', Ok(len)) => {
            let table = lua.create_table_with_capacity(len, 0)?;
            (1..=len).try_for_each(|index| table.raw_seti(index, from_reply(lua, bytes)?))?;
            Ok(Value::Table(table))
        }
        (b'%' | b'~' | b'|', Ok(len)) => {
            let table = lua.create_table_with_capacity(0, len)?;
            for _ in 0..len {
                let key = from_reply(lua, bytes)?;
                let value =
                    if kind == b'~' { Value::Boolean(true) } else { from_reply(lua, bytes)? };
                table.raw_set(key, value)?;
            }
            match kind {
                b'|' => from_reply(lua, bytes),
                _ => tagged(if kind == b'~' { "set" } else { "map" }, Value::Table(table)),
            }
        }
        (b'$' | b'*', Err(_)) => Ok(Value::Boolean(false)),
        _ => Ok(Value::Nil),
    }
}

/// Writes a script's result. If that is an error, it is returned instead, with whether it has been
/// counted. `protocol` is the one that the script chose.
pub(super) fn to_reply(
    value: Value,
    protocol: Protocol,
    reply: &mut Reply,
) -> Result<Option<(String, bool)>, Failure> {
    if let Value::Table(table) = &value
        && let Some(error) = field(table, "err")?
    {
        return Ok(Some((error_text(&error), table.raw_get(COUNTED)?)));
    }
    let end = reply.bytes.len() + MAX_OUTPUT_BYTES;
    ReplyWriter { reply, protocol, path: Vec::new(), end }.value(value)?;
    Ok(None)
}

fn field(table: &Table, name: &str) -> mlua::Result<Option<LuaString>> {
    Ok(if let Value::String(text) = table.raw_get(name)? { Some(text) } else { None })
}

fn error_text(error: &LuaString) -> String {
    error.to_string_lossy().trim_end_matches(['\r', '\n']).to_owned()
}

struct ReplyWriter<'a> {
    reply: &'a mut Reply,
    protocol: Protocol,
    /// The tables that are being written.
    path: Vec<*const c_void>,
    end: usize,
}

impl ReplyWriter<'_> {
    fn value(&mut self, value: Value) -> mlua::Result<()> {
        if self.reply.bytes.len() > self.end {
            return Err(mlua::Error::runtime("the script's reply is longer than 1 GiB"));
        }
        match value {
            Value::String(text) => self.reply.bulk(text.as_bytes()),
            Value::Integer(number) => self.reply.integer(number),
            Value::Number(number) if number.abs() < i64::MAX as f64 => {
                self.reply.integer(number as i64)
            }
            Value::Number(_) => self.reply.integer(i64::MIN),
            Value::Boolean(flag) if self.protocol == Protocol::Resp3 => self.reply.boolean(flag),
            Value::Boolean(true) => self.reply.integer(1),
            Value::Table(table) => {
                if self.path.len() == MAX_DEPTH || self.path.contains(&table.to_pointer()) {
                    self.reply.error("ERR reached lua stack limit");
                } else {
                    self.path.push(table.to_pointer());
                    self.table(&table)?;
                    self.path.pop();
                }
            }
            _ => self.reply.null(),
        }
        Ok(())
    }

    fn table(&mut self, table: &Table) -> mlua::Result<()> {
        if self.tagged(table)? {
            return Ok(());
        }
        let (start, mut len) = (self.reply.defer(), 0);
        for element in table.sequence_values() {
            self.value(element?)?;
            len += 1;
        }
        self.reply.finish(start, |reply| reply.array(len));
        Ok(())
    }

    /// Writes a table that stands for a type which Lua lacks. Returns whether it is one.
    fn tagged(&mut self, table: &Table) -> mlua::Result<bool> {
        if let Some(error) = field(table, "err")? {
            self.reply.error(&error_text(&error));
        } else if let Some(status) = field(table, "ok")? {
            self.reply.status(&status.to_string_lossy());
        } else if let Some(number) = super::libraries::as_number(&table.raw_get("double")?) {
            self.reply.double(number);
        } else if let Some(digits) = field(table, "big_number")? {
            self.reply.big_number(&digits.to_string_lossy().replace(['\r', '\n'], " "));
        } else if let Value::Table(verbatim) = table.raw_get("verbatim_string")?
            && let Some((format, text)) =
                field(&verbatim, "format")?.zip(field(&verbatim, "string")?)
        {
            self.reply.verbatim_as(&format.as_bytes(), &text.as_bytes());
        } else if let Value::Table(map) = table.raw_get("map")? {
            self.unordered(&map, true)?;
        } else if let Value::Table(set) = table.raw_get("set")? {
            self.unordered(&set, false)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn unordered(&mut self, table: &Table, with_values: bool) -> mlua::Result<()> {
        let (start, mut len) = (self.reply.defer(), 0);
        for pair in table.pairs() {
            let (key, value) = pair?;
            self.value(key)?;
            if with_values {
                self.value(value)?;
            }
            len += 1;
        }
        self.reply.finish(start, |reply| if with_values { reply.map(len) } else { reply.set(len) });
        Ok(())
    }
}
