use crate::transcript::check;

#[test]
fn indexes_count_from_either_end() {
    check(
        r#"
        RPUSH l a b c b => 4
        LRANGE l -100 1 => ["a" "b"]
        LRANGE l 2 -3 => []
        LINDEX l -5 => nil
        LSET l 4 x => -ERR index out of range
        LPOS l b RANK -1 COUNT 0 => [3 1]
        LINSERT l AFTER a x => 5
        LREM l -1 b => 1
        LTRIM l 1 -1
        LRANGE l 0 -1 => ["x" "b" "c"]
        RPOP l 9 => ["c" "b" "x"]
        EXISTS l => 0
        "#,
    );
}

#[test]
fn waiting_clients_are_served_in_order_and_replicas_get_plain_pops() {
    check(
        r#"
        b: BLPOP other l 0 =>
        c: BLMPOP 0 1 l RIGHT COUNT 5 =>
        RPUSH l 1 2 3 => 3
        b: => ["l" "1"]
        c: => ["l" ["3" "2"]]
        @effects => [RPUSH l 1 2 3] [LPOP l] [RPOP l 2]
        b: BRPOP l 0.1 =>
        @wait 101
        b: => nil
        "#,
    );
}

#[test]
fn a_move_to_a_key_of_another_type_loses_nothing() {
    check(
        r#"
        SET text x
        b: BLMOVE l text LEFT LEFT 0 =>
        RPUSH l a
        b: => -WRONGTYPE...
        RPOPLPUSH l l => "a"
        LRANGE l 0 -1 => ["a"]
        "#,
    );
}

#[test]
fn the_last_pop_announces_the_deletion() {
    check(
        r#"
        @config notify-keyspace-events KA
        RPUSH l a
        b: SUBSCRIBE __keyspace@0__:l
        LPOP l
        b: => ["message" "__keyspace@0__:l" "lpop"] ["message" "__keyspace@0__:l" "del"]
        "#,
    );
}
