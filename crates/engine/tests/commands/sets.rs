use crate::transcript::check;

#[test]
fn sets_combine_and_an_empty_result_removes_its_destination() {
    check(
        r#"
        SADD a 3 1 2 1 => 3
        SADD b 2 3 4
        SINTER a b => ["2" "3"]
        SDIFF a b missing => ["1"]
        SUNIONSTORE c a b => 4
        SINTERCARD 2 a b LIMIT 1 => 1
        SINTERSTORE c a missing => 0
        EXISTS c => 0
        "#,
    );
}

#[test]
fn a_random_pop_reaches_replicas_as_what_it_removed() {
    check(
        r#"
        SADD s only
        SPOP s => "only"
        SADD s 1 2
        SPOP s 5 => ["1" "2"]
        @effects => [SADD s only] [SREM s only] [SADD s 1 2] [DEL s]
        "#,
    );
}

#[test]
fn a_draw_too_large_to_send_is_refused() {
    check(
        r#"
        SADD s a
        SRANDMEMBER s -2 => ["a" "a"]
        SRANDMEMBER s -999999999999 => -ERR value is out of range...
        SRANDMEMBER s -9223372036854775808 => -ERR value is out of range...
        "#,
    );
}
