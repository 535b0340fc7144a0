use crate::transcript::check;

#[test]
fn a_reader_is_told_once_of_a_change_an_expiry_or_a_flush() {
    check(
        r#"
        HELLO 3
        CLIENT TRACKING ON
        MGET k e
        b: SET k 1
        b: SET k 2
        b: SET e 1 PX 10
        a: => >["invalidate" ["k"]] >["invalidate" ["e"]]
        GET e => "1"
        @wait 200
        a: => >["invalidate" ["e"]]
        FLUSHALL => OK >["invalidate" nil]
        "#,
    );
}

#[test]
fn opting_in_lasts_for_one_command() {
    check(
        r#"
        HELLO 3
        CLIENT TRACKING ON OPTIN
        CLIENT CACHING YES
        GET cached
        GET other
        b: MSET other 1 cached 1
        a: => >["invalidate" ["cached"]]
        "#,
    );
}

#[test]
fn broadcasts_go_by_prefix_to_a_redirected_subscriber() {
    check(
        r#"
        SUBSCRIBE __redis__:invalidate
        b: CLIENT TRACKING ON BCAST PREFIX u: NOLOOP REDIRECT 1
        b: CLIENT TRACKING ON BCAST PREFIX u:1 => -ERR Prefix 'u:1' overlaps with an existing prefix 'u:'. ...
        b: SET u:own 1
        c: MSET u:1 1 x 1 u:2 1
        @wait 1
        a: => ["message" "__redis__:invalidate" ["u:1" "u:2"]]
        "#,
    );
}
