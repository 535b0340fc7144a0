-- Builds all that a script can see. `native` holds the functions that are written in Rust.
--
-- Lua 5.1 has no read-only tables, so scripts get empty views of the real ones. The functions
-- that go round metatables, or that could crash or outlive a kill, are replaced by checked ones.

local native = ...
local error, next, pcall, rawget, select, type, unpack = error, next, pcall, rawget, select, type, unpack
local interruption = native.interruption

local MAX_RESULTS = 8000
-- The matcher recurses once for each item of a pattern.
local MAX_PATTERN_BYTES = 10000

local behind = {}

local function refuse_write()
  error("Attempt to modify a readonly table", 2)
end

local function refuse_read(_, name)
  error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
end

local function strict(real)
  return setmetatable(real, { __index = refuse_read })
end

local NOTHING = {}

local function view(real)
  local meta = { __index = real, __newindex = refuse_write, __metatable = NOTHING }
  local front = setmetatable({}, meta)
  behind[front] = real
  return front, meta
end

NOTHING = view({})

local function unless_view(write)
  return function(target, ...)
    if behind[target] then
      error("Attempt to modify a readonly table", 2)
    end
    return write(target, ...)
  end
end

local function next_behind(target, key)
  return next(behind[target] or target, key)
end

local function unless_interrupted(ok, ...)
  local reason = not ok and interruption()
  if reason then
    error(reason, 0)
  end
  return ok, ...
end

local function with_error_as_text(ok, ...)
  if ok then
    return true, ...
  end
  local _, problem = unless_interrupted(false, ...)
  local text = type(problem) == "table" and rawget(problem, "err")
  return false, type(text) == "string" and text or problem
end

local function with_short_pattern(search, may_be_plain)
  return function(text, pattern, start, plain)
    if type(pattern) == "string" and #pattern > MAX_PATTERN_BYTES and not (may_be_plain and plain) then
      error("pattern too complex", 2)
    end
    return search(text, pattern, start, plain)
  end
end

-- Natives return several values as a list, with its length in `n`.
local function spread(produce)
  return function(...)
    local list = produce(...)
    return unpack(list, 1, list.n)
  end
end

local function gathered(consume)
  return function(...)
    return consume({ ... }, select("#", ...))
  end
end

local function load_text(text, name)
  local chunk = native.compile(text, name)
  if type(chunk) == "function" then
    return chunk
  end
  return nil, chunk
end

local resume = coroutine.resume
coroutine.resume = function(...)
  return unless_interrupted(resume(...))
end
string.find = with_short_pattern(string.find, true)
string.match = with_short_pattern(string.match)
string.gsub = with_short_pattern(string.gsub)
string.gmatch = with_short_pattern(string.gmatch)
string.gfind = string.gmatch
-- Lua repeats a byte at a time, and would take seconds to find that the result is too large. It holds
-- the pieces and the whole at once.
local repeated, tonumber = string.rep, tonumber
function string.rep(text, count)
  local length = type(text) == "string" and #text * (tonumber(count) or 0) or 0
  if length > 2 ^ 20 and 2 * length > native.memory_limit() then
    error("not enough memory", 0)
  end
  return repeated(text, text == "" and tonumber(count) and 0 or count)
end
table.insert = unless_view(table.insert)
math.random, math.randomseed = native.random, native.randomseed

local cmsgpack, struct = native.cmsgpack, native.struct
cmsgpack.pack, struct.pack = gathered(cmsgpack.pack), gathered(struct.pack)
struct.unpack = spread(struct.unpack)
for _, name in ipairs({ "unpack", "unpack_one", "unpack_limit" }) do
  cmsgpack[name] = spread(cmsgpack[name])
end

local globals = strict({
  _VERSION = _VERSION,
  assert = assert,
  collectgarbage = collectgarbage,
  error = error,
  gcinfo = gcinfo,
  getmetatable = getmetatable,
  ipairs = ipairs,
  next = next_behind,
  rawequal = rawequal,
  rawset = unless_view(rawset),
  select = select,
  setmetatable = unless_view(setmetatable),
  tonumber = tonumber,
  tostring = tostring,
  type = type,
  loadstring = load_text,
  bit = (view(native.bit)),
  cjson = (view(native.cjson)),
  cmsgpack = (view(cmsgpack)),
  coroutine = (view(coroutine)),
  math = (view(math)),
  os = (view({ clock = os.clock })),
  redis = (view(native.redis)),
  string = (view(string)),
  struct = (view(struct)),
  table = (view(table)),
})

function globals.pairs(target)
  if type(target) ~= "table" then
    error("bad argument #1 to 'pairs' (table expected, got " .. type(target) .. ")", 2)
  end
  return behind[target] and next_behind or next, target, nil
end

function globals.rawget(target, key)
  return rawget(behind[target] or target, key)
end

function globals.unpack(list, first, last)
  if not (first or last) then
    return unpack(list)
  end
  first, last = first or 1, last or #list
  if last - first >= MAX_RESULTS or not (first > -2 ^ 31 and last < 2 ^ 31) then
    error("too many results to unpack", 2)
  end
  return unpack(list, first, last)
end

function globals.pcall(...)
  return with_error_as_text(pcall(...))
end

function globals.xpcall(body, handler)
  return unless_interrupted(xpcall(body, function(problem)
    return interruption() or handler(problem)
  end))
end

function globals.load(read, name)
  local pieces = {}
  for piece in read do
    if piece == "" then
      break
    end
    pieces[#pieces + 1] = piece
  end
  return load_text(table.concat(pieces), name or "=(load)")
end

local environment, environment_meta = view(globals)
globals._G = environment
getmetatable("").__metatable = view({ __index = globals.string })

local globals_while_loading = strict({ redis = (view(strict(native.redis_while_loading))) })

return {
  environment = environment,
  globals = globals,
  note_place = native.note_place,
  run_library = function(library)
    environment_meta.__index = globals_while_loading
    local ok, problem = xpcall(library, native.note_place)
    environment_meta.__index = globals
    return ok, problem
  end,
}
