use crate::transcript::check;

#[test]
fn a_transaction_runs_as_one_and_goes_on_after_an_error() {
    check(
        r#"
        MULTI
        SET k v => QUEUED
        INCR k => QUEUED
        SET j v => QUEUED
        b: GET k => nil
        EXEC => [OK -ERR value is not an integer or out of range OK]
        @effects => [MULTI] [SET k v] [SET j v] [EXEC]
        "#,
    );
}

#[test]
fn a_refused_command_discards_the_transaction() {
    check(
        r#"
        MULTI
        SET k v
        NOPE x => -ERR unknown command 'NOPE', with args beginning with: 'x'...
        EXEC => -EXECABORT Transaction discarded because of previous errors.
        GET k => nil
        "#,
    );
}

#[test]
fn a_watch_is_broken_by_a_write_a_flush_or_an_expiry() {
    for breaker in ["b: SET k 2", "b: FLUSHALL", "b: SWAPDB 0 1", "@wait 20"] {
        check(&format!(
            "@wait 0\nSET k 1 PX 10\nWATCH k\n{breaker}\nMULTI\nPING\nEXEC => nil\nMULTI\nEXEC => []"
        ));
    }
}

#[test]
fn only_a_key_that_was_alive_breaks_a_watch_by_expiring() {
    check(
        r#"
        b: SELECT 1
        b: SET stale 1 PXAT 1
        SET alive 1 PX 10
        WATCH stale
        b: SWAPDB 0 1
        MULTI
        EXEC => []
        b: WATCH alive
        @wait 200
        b: MULTI
        b: EXEC => nil
        "#,
    );
}
