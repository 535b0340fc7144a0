use crate::transcript::check;

#[test]
fn restore_takes_what_dump_gives_and_refuses_damage() {
    check(
        r#"
        SET k 10
        DUMP k => "\x00\xc0\n\t\x00\xbem\x06\x89Z(\x00\n"
        RESTORE k 0 x => -BUSYKEY...
        RESTORE k 0 "\x00\xc0\x0b\t\x00\xbem\x06\x89Z(\x00\n" REPLACE => -ERR DUMP payload version or checksum are wrong
        @effects => ...
        RESTORE copy 50 "\x00\xc0\n\t\x00\xbem\x06\x89Z(\x00\n" => OK
        GET copy => "10"
        @effects => [RESTORE copy 1000000000050 ...
        "#,
    );
}
