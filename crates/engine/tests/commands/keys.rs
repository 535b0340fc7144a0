use crate::transcript::check;

#[test]
fn a_key_expires_by_itself_and_replicas_are_told() {
    check(
        r#"
        SET k v PX 150
        @effects
        @wait 150
        PTTL k => 0
        @wait 100
        DBSIZE => 0
        @effects => [DEL k]
        "#,
    );
}

#[test]
fn an_expired_key_is_removed_before_the_write_that_meets_it() {
    check(
        r#"
        @wait 0
        SET n 5 PX 10
        @effects
        @wait 20
        INCR n => 1
        TTL n => -1
        @effects => [MULTI] [DEL n] [INCR n] [EXEC]
        "#,
    );
}

#[test]
fn expire_obeys_its_conditions() {
    check(
        r#"
        SET k v
        EXPIRE k 10 GT => 0
        EXPIRE k 10 LT => 1
        EXPIRE k 20 NX => 0
        EXPIRE k 20 XX GT => 1
        EXPIRETIME k => 1000000020
        EXPIRE k 1 NX GT => -ERR NX and XX...
        EXPIRE k -1 => 1
        TTL k => -2
        "#,
    );
}

#[test]
fn values_move_between_names_and_databases_with_their_expiry() {
    check(
        r#"
        SET k v EX 50
        RENAME none x => -ERR no such key
        RENAME k x => OK
        COPY x y DB 1 => 1
        MOVE x 1 => 1
        SWAPDB 0 1 => OK
        RENAMENX x y => 0
        TTL y => 50
        SCAN 0 MATCH x => ["0" ["x"]]
        KEYS y* => ["y"]
        FLUSHALL => OK
        RANDOMKEY => nil
        "#,
    );
}

#[test]
fn subscribers_hear_of_changes_and_expiry() {
    check(
        r#"
        @config notify-keyspace-events E$x
        b: PSUBSCRIBE __keyevent* => ["psubscribe" "__keyevent*" 1]
        SET k v PX 5
        b: => ["pmessage" "__keyevent*" "__keyevent@0__:set" "k"]
        @wait 200
        b: => ["pmessage" "__keyevent*" "__keyevent@0__:expired" "k"]
        "#,
    );
}
