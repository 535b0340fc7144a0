use crate::transcript::check;

#[test]
fn values_cross_between_lua_and_replies() {
    check(
        r#"
        EVAL "return {1, 2.9, 'x', true, false, {ok='FINE'}, nil, 7}" 0 => [1 2 "x" 1 nil FINE]
        EVAL "return {KEYS[1], ARGV[1], #ARGV}" 1 k a b => ["k" "a" 2]
        EVAL "return redis.call('set', 'n', 2^53)" 0 => OK
        EVAL "return {redis.call('get', 'n'), redis.call('get', 'none') == false}" 0 => ["9007199254740992" 1]
        HSET h f v
        HELLO 3
        EVAL "redis.setresp(3); return redis.call('hgetall', 'h')" 0 => {"f" "v"}
        EVAL "return {{double=1.5}, {set={a=true}}, {big_number='12'}}" 0 => [,1.5 ~["a"] (12]
        "#,
    );
}

#[test]
fn errors_name_the_script_and_the_line() {
    check(
        r#"
        SET s x
        EVAL "\nreturn redis.call('incr', 's')" 0 => -ERR value is not an integer or out of range script: ...
        EVAL "return x" 0 => -ERR user_script:1: Script attempted to access nonexistent global variable 'x' script: 03c387736bb5cc009ff35151572cee04677aa374, on @user_script:1.
        EVAL "return select(2, pcall(redis.call, 'incr', 's'))" 0 => "ERR value is not an integer or out of range"
        EVAL "return redis.error_reply('MINE problem')" 0 => -MINE problem
        EVAL "error({})" 0 => -ERR unknown error script: ...
        EVAL "return (" 0 => -ERR Error compiling script (new function): user_script:1: ...
        "#,
    );
}

#[test]
fn a_script_is_replicated_as_one_transaction_of_its_effects() {
    check(
        r#"
        EVAL "redis.call('set', 'a', 1, 'px', 5); redis.call('select', 1); return redis.call('incr', 'b')" 0 => 1
        @effects => [MULTI] [SET a 1 PXAT 1000000000005] [incr b] [EXEC]
        GET a => "1"
        EVAL_RO "return redis.call('del', 'a')" 0 => -ERR Write commands are not allowed from read-only scripts. ...
        EVAL "return redis.call('blpop', 'none', 0)" 0 => nil
        "#,
    );
}

#[test]
fn a_script_cannot_change_what_others_see() {
    for attempt in [
        "x = 1",
        "redis.call = nil",
        "rawset(_G, 'x', 1)",
        "setmetatable(string, {})",
        "table.insert(math, 1)",
        "getmetatable('').__index.rep = nil",
        "getmetatable(_G).__index = nil",
    ] {
        check(&format!(
            r#"EVAL "return (select(2, pcall(function() {attempt} end)):match('Attempt.*'))" 0 => "Attempt to modify a readonly table""#
        ));
    }
}

#[test]
fn no_script_can_crash_the_server() {
    check(
        r#"
        EVAL "local t = unpack({}, -2^31, 2^31 - 1)" 0 => -ERR user_script:1: too many results ...
        EVAL "local t = ('a'):rep(300000):find(('a?'):rep(300000))" 0 => -ERR user_script:1: pattern too complex ...
        EVAL "local function f() return 1 + f() end return f()" 0 => -ERR user_script:1: stack overflow ...
        EVAL "local a = {}; a[1] = a; a[2] = a; return a" 0 => [-ERR reached lua stack limit -ERR reached lua stack limit]
        EVAL "return loadstring(string.dump(function() end)) == nil" 0 => 1
        EVAL "return load(function() collectgarbage() end) ~= nil" 0 => 1
        EVAL "local t = {} for i = 1, 7999 do t[i] = 'm' .. i end return redis.call('sadd', 's', unpack(t))" 0 => 7999
        EVAL "return cmsgpack.unpack(('\\161a'):rep(9000))" 0 => -ERR ...
        EVAL "return cmsgpack.unpack('\\221\\255\\255\\255\\255')" 0 => -ERR ...
        EVAL "return bit.tohex(1, -2^31)" 0 => "00000001"
        "#,
    );
}

#[test]
fn the_libraries_give_redis_s_results() {
    check(
        r#"
        EVAL "return cjson.encode({1, 0.1, 1e15, 'a/\\1', {}, {k=cjson.null}})" 0 => "[1,0.1,1e+15,\"a\\/\\u0001\",{},{\"k\":null}]"
        EVAL "return cjson.decode(ARGV[1])" 0 '["\ud83d\ude00", -1.5e2, true]' => ["\xf0\x9f\x98\x80" -150 1]
        EVAL "return cjson.decode('{1')" 0 => -ERR user_script:1: Expected object key string but found T_NUMBER at character 2 ...
        EVAL "return cmsgpack.pack({1, -200, 'a', 0.5}, {k=true})" 0 => "\x94\x01\xd1\xff8\xa1a\xca?\x00\x00\x00\x81\xa1k\xc3"
        EVAL "return {cmsgpack.unpack_one(cmsgpack.pack(70000, 'b'))}" 0 => [5 70000]
        EVAL "return struct.pack('>hc2s<!4bi', -2, 'abc', 'z', 1, 258)" 0 => "\xff\xfeabz\x00\x01\x00\x02\x01\x00\x00"
        EVAL "return {struct.unpack('>hBc0', '\\255\\254\\2hi')}" 0 => [-2 "hi" 6]
        EVAL "return {bit.bnot(0), bit.rshift(-1, 28), bit.bxor(2^32 + 5, 1)}" 0 => [-1 15 4]
        EVAL "math.randomseed(10); return math.random(1000000)" 0 => 878852
        "#,
    );
}

#[test]
fn only_scripts_that_were_never_loaded_leave_the_cache() {
    let many: String = (0..501).map(|n| format!("EVAL \"return {n}\" 0\n")).collect();
    check(&format!(
        r#"
        SCRIPT LOAD "return 'loaded'" => "b534286061d4b9e4026607613b95c06c06015ae8"
        EVAL "return 1+1" 0
        {many}
        SCRIPT EXISTS b534286061d4b9e4026607613b95c06c06015ae8 a27e7e8a43702b7046d4f6a7ccf5b60cef6b9bd9 => [1 0]
        "#
    ));
}

#[test]
fn a_library_loads_whole_or_not_at_all() {
    check(
        r##"
        FUNCTION LOAD "#!lua name=a\nredis.register_function('f', function(k, v) return v[1] end)" => "a"
        FUNCTION LOAD REPLACE "#!lua name=a\nredis.register_function('f', function() end) redis.call('ping')" => -ERR Error registering functions: ...
        FUNCTION LOAD "#!lua name=b\nredis.register_function('F', function() end)" => -ERR Function F already exists
        FCALL f 0 kept => "kept"
        FCALL_RO f 0 => -ERR Can not execute a script with write flag using *_ro command.
        FUNCTION DELETE a
        FCALL f 0 => -ERR Function not found
        "##,
    );
}
