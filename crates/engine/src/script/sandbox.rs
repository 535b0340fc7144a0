//! A Lua state that holds only what scripts may use.
//!
//! Rust may hold at most 8,000 references into a state at once. So what lasts is kept in the
//! registry, lists of any length cross as tables, and conversions stop at [`MAX_DEPTH`].

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_int};
use std::rc::Rc;

use mlua::chunk::ChunkMode;
use mlua::state::{GcIncParams, GcMode};
use mlua::{
    FromLuaMulti, Function, HookTriggers, IntoLua, Lua, LuaOptions, RegistryKey, StdLib, Table,
    Value, VmState, ffi,
};

use super::bridge::Entry;
use super::functions::Registration;
use super::{api, libraries, run};

/// How deep tables may nest in a reply or in JSON.
pub(super) const MAX_DEPTH: usize = 1000;
/// The most that one script may turn a table into, since tables can share their parts.
const MAX_OUTPUT_BYTES: usize = 1 << 30;
/// More than this would not fit mlua's stack, so they are passed as one table, with their count
/// under `PACKED_COUNT`.
const MAX_LOOSE_ARGUMENTS: c_int = 7900;
pub(super) const PACKED_COUNT: &CStr = c"packed arguments";
const MAX_MEMORY_BYTES: usize = 2 << 30;
/// Less garbage than this is left to Lua's own collector.
const LEAST_GARBAGE_BYTES: usize = 1 << 20;
const MAX_SOURCE_BYTES: usize = 512 << 20;
const INSTRUCTIONS_PER_CHECK: u32 = 100_000;

/// Why a native function failed.
pub(super) enum Raised {
    /// Lua's kind of error. It gets the caller's place put before it.
    Text(String),
    /// Redis's kind: a table whose `err` is this reply.
    Reply(String),
    Lua(mlua::Error),
}

impl From<mlua::Error> for Raised {
    fn from(error: mlua::Error) -> Raised {
        Raised::Lua(error)
    }
}

pub(super) type Native<T> = Result<T, Raised>;

pub(super) fn fail<T>(message: impl ToString) -> Native<T> {
    Err(Raised::Text(message.to_string()))
}

pub(super) fn refuse<T>(message: impl std::fmt::Display) -> Native<T> {
    Err(Raised::Reply(format!("ERR {message}")))
}

/// What the native functions of one state share.
#[derive(Default)]
pub(super) struct Shared {
    /// Why the running code must stop. No `pcall` catches that.
    pub interruption: Cell<Option<&'static str>>,
    /// Where the last error was raised, as in `@user_script:1`.
    pub place: Cell<Option<String>>,
    pub registration: RefCell<Option<Registration>>,
}

pub(super) struct Failure {
    /// An error reply, which starts with its code.
    pub message: String,
    pub place: Option<String>,
    /// It came from a command, which has counted it.
    pub is_counted: bool,
}

impl From<mlua::Error> for Failure {
    fn from(error: mlua::Error) -> Failure {
        Failure { message: format!("ERR {}", describe(&error)), place: None, is_counted: false }
    }
}

pub(super) fn describe(error: &mlua::Error) -> String {
    match error {
        mlua::Error::SyntaxError { message, .. } | mlua::Error::MemoryError(message) => {
            message.clone()
        }
        mlua::Error::CallbackError { cause, .. } => describe(cause),
        other => other.to_string(),
    }
}

pub(super) struct Sandbox {
    pub entry: Entry,
    pub run_library: Function,
    pub shared: Rc<Shared>,
    pub lua: Lua,
    limit_bytes: Cell<usize>,
    /// What the state held after it was last collected in full.
    live_bytes: Cell<usize>,
}

/// The state's memory limit, for native functions to find.
struct MemoryLimit(usize);

fn memory_limit_bytes(lua: &Lua) -> usize {
    lua.app_data_ref().map_or(MAX_MEMORY_BYTES, |limit: mlua::AppDataRef<MemoryLimit>| limit.0)
}

/// The most that a native function may build outside the state.
pub(super) fn max_output_bytes(lua: &Lua) -> usize {
    memory_limit_bytes(lua).min(MAX_OUTPUT_BYTES)
}

const ENVIRONMENT: &str = "environment";

impl Sandbox {
    pub fn new() -> mlua::Result<Rc<Sandbox>> {
        let parts = StdLib::TABLE | StdLib::STRING | StdLib::MATH | StdLib::OS;
        let lua = Lua::new_with(parts, LuaOptions::default())?;
        lua.set_memory_limit(MAX_MEMORY_BYTES)?;
        // Garbage counts towards `maxmemory`, and at Lua's own pace it would outweigh what is live.
        lua.gc_set_mode(GcMode::Incremental(
            GcIncParams::default().pause(130).step_multiplier(400),
        ));
        let shared = Rc::new(Shared::default());
        let natives = Library::new(&lua)?;
        libraries::install(&natives)?;
        api::install(&natives, &shared)?;
        install_plumbing(&natives, &shared)?;
        let entries: Table =
            lua.load(include_str!("sandbox.lua")).set_name("=sandbox").call(natives.table)?;
        lua.set_named_registry_value(ENVIRONMENT, entries.get::<Table>(ENVIRONMENT)?)?;
        let state = shared.clone();
        let triggers = HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_CHECK);
        lua.set_global_hook(triggers, move |_, _| {
            let overdue = state.registration.borrow().as_ref().and_then(Registration::overdue);
            state.interruption.set(overdue.or_else(run::check_time));
            let stop = |reason| Err(mlua::Error::runtime(reason));
            state.interruption.get().map_or(Ok(VmState::Continue), stop)
        })?;
        Ok(Rc::new(Sandbox {
            entry: Entry {
                globals: entries.get("globals")?,
                note_place: entries.get("note_place")?,
            },
            run_library: entries.get("run_library")?,
            shared,
            lua,
            limit_bytes: Cell::new(MAX_MEMORY_BYTES),
            live_bytes: Cell::new(0),
        }))
    }

    /// Lets the state grow by `room_bytes`, or else up to the highest limit.
    #[inline]
    pub fn limit_memory(&self, room_bytes: Option<usize>) {
        // Rounded, so that it seldom changes.
        let wanted =
            room_bytes.map(|room| (self.lua.used_memory() + room).next_multiple_of(1 << 20));
        let wanted = wanted.unwrap_or(MAX_MEMORY_BYTES).min(MAX_MEMORY_BYTES);
        if self.limit_bytes.replace(wanted) != wanted {
            // It fails only for a state with another allocator.
            _ = self.lua.set_memory_limit(wanted);
            self.lua.set_app_data(MemoryLimit(wanted));
        }
    }

    /// Frees what a large script has left. Lua collects only while it runs, so that would stay.
    #[inline]
    pub fn collect_if_grown(&self) {
        let (mut held_bytes, live_bytes) = (self.lua.used_memory(), self.live_bytes.get());
        let spare_bytes = self.limit_bytes.get().saturating_sub(live_bytes);
        if held_bytes <= live_bytes + LEAST_GARBAGE_BYTES + live_bytes.min(spare_bytes / 2) {
            return;
        }
        // A collection only halves Lua's buffer for joining strings.
        while self.lua.gc_collect().is_ok()
            && std::mem::replace(&mut held_bytes, self.lua.used_memory())
                > held_bytes + LEAST_GARBAGE_BYTES / 4
        {}
        self.live_bytes.set(held_bytes);
    }

    pub fn compile(&self, code: &[u8], name: &str) -> mlua::Result<RegistryKey> {
        self.lua.expire_registry_values();
        self.lua.create_registry_value(compile(&self.lua, code, name)?)
    }

    /// Takes what `entry` or `run_library` gave.
    pub fn conclude(&self, outcome: mlua::Result<(bool, Value)>) -> Result<Value, Failure> {
        let (place, interruption) = (self.shared.place.take(), self.shared.interruption.take());
        let (message, is_counted) = match (outcome?, interruption) {
            (_, Some(reason)) => (reason.to_owned(), false),
            ((true, value), _) => return Ok(value),
            ((_, Value::Table(table)), _) => {
                let text = table.raw_get::<mlua::LuaString>("err").map(|err| err.to_string_lossy());
                (text.unwrap_or_else(|_| "ERR unknown error".into()), table.raw_get(api::COUNTED)?)
            }
            ((_, Value::Error(error)), _) => (Failure::from(*error).message, false),
            ((_, Value::String(text)), _) => (format!("ERR {}", text.to_string_lossy()), false),
            ((_, other), _) => (format!("ERR {}", other.to_string()?), false),
        };
        Err(Failure { message, place, is_counted })
    }
}

/// Takes source only: bytecode can break out of the interpreter.
fn compile(lua: &Lua, code: &[u8], name: &str) -> mlua::Result<Function> {
    if code.len() > MAX_SOURCE_BYTES {
        return Err(mlua::Error::runtime("the source is longer than 512 MiB"));
    }
    let chunk = lua.load(code).set_mode(ChunkMode::Text).set_name(name);
    chunk.set_environment(lua.named_registry_value(ENVIRONMENT)?).into_function()
}

fn install_plumbing(natives: &Library, shared: &Rc<Shared>) -> mlua::Result<()> {
    let state = shared.clone();
    natives.add("interruption", move |_, ()| Ok(state.interruption.get()))?;
    natives.add("memory_limit", |lua, ()| Ok(memory_limit_bytes(lua)))?;
    natives.add("compile", |lua, (code, name): (Value, Value)| {
        let code = libraries::text(lua, code, 1, "loadstring")?;
        let code = code.as_bytes();
        let name = name.as_string().map(|name| name.to_string_lossy());
        let name = name.unwrap_or_else(|| crate::Error::excerpt(&code).replace('\0', " "));
        Ok(match compile(lua, &code, &name) {
            Ok(function) => Value::Function(function),
            Err(error) => describe(&error).into_lua(lua)?,
        })
    })?;
    let state = shared.clone();
    let note_place = natives.lua.create_function(move |lua, problem: Value| {
        const NEAREST_FRAMES: usize = 16;
        let place = |frame: &mlua::debug::Debug| {
            let source = frame.source().source.filter(|source| source.starts_with("@user_"))?;
            Some(format!("{source}:{}", frame.current_line()?))
        };
        state.place.set((0..NEAREST_FRAMES).find_map(|level| lua.inspect_stack(level, place)?));
        Ok(problem)
    })?;
    natives.table.set("note_place", note_place)
}

/// A table that is being filled with native functions.
pub(super) struct Library<'a> {
    pub lua: &'a Lua,
    pub table: Table,
}

impl<'a> Library<'a> {
    pub fn new(lua: &'a Lua) -> mlua::Result<Library<'a>> {
        Ok(Library { lua, table: lua.create_table()? })
    }

    pub fn child(&self, name: &str) -> mlua::Result<Library<'a>> {
        let child = Library::new(self.lua)?;
        self.table.set(name, &child.table)?;
        Ok(child)
    }

    /// Adds a function whose errors are plain Lua values, as scripts expect, and not mlua's own.
    pub fn add<A: FromLuaMulti, R: IntoLua>(
        &self,
        name: &str,
        body: impl Fn(&Lua, A) -> Native<R> + 'static,
    ) -> mlua::Result<()> {
        let inner = self.lua.create_function(move |lua, arguments| {
            let problem = match body(lua, arguments) {
                Ok(result) => return Ok((Some(result), Value::Nil)),
                Err(Raised::Text(message)) => message.into_lua(lua)?,
                Err(Raised::Lua(error)) => describe(&error).into_lua(lua)?,
                Err(Raised::Reply(reply)) => Value::Table(lua.create_table_from([("err", reply)])?),
            };
            Ok((None, problem))
        })?;
        // SAFETY: the stack holds `inner` alone, which becomes the upvalue that `raise_second` needs.
        let outer: Function = unsafe {
            self.lua.exec_raw(inner, |state| ffi::lua_pushcclosure(state, raise_second, 1))?
        };
        self.table.set(name, outer)
    }
}

/// Calls its upvalue. It raises the second result if there is one, and returns the first otherwise.
unsafe extern "C-unwind" fn raise_second(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: Lua gives a C function 20 free stack slots, of which this uses three. The frame holds
    // nothing to drop, so an error may jump over it.
    unsafe {
        let mut argument_count = ffi::lua_gettop(state);
        if argument_count > MAX_LOOSE_ARGUMENTS {
            ffi::lua_createtable(state, argument_count, 1);
            ffi::lua_insert(state, 1);
            (1..=argument_count).rev().for_each(|index| ffi::lua_rawseti_(state, 1, index));
            ffi::lua_pushinteger(state, argument_count.into());
            ffi::lua_setfield(state, 1, PACKED_COUNT.as_ptr());
            argument_count = 1;
        }
        ffi::lua_pushvalue(state, ffi::lua_upvalueindex(1));
        ffi::lua_insert(state, 1);
        ffi::lua_call(state, argument_count, 2);
        match ffi::lua_type(state, 2) {
            ffi::LUA_TNIL => ffi::lua_settop(state, 1),
            kind => {
                if kind == ffi::LUA_TSTRING {
                    ffi::luaL_where(state, 1);
                    ffi::lua_insert(state, 2);
                    ffi::lua_concat(state, 2);
                }
                ffi::lua_error(state);
            }
        }
    }
    1
}
