use crate::transcript::check;

#[test]
fn bits_are_counted_and_found_in_bytes_or_bits() {
    check(
        r#"
        SETBIT b 9 1 => 0
        GET b => "\x00@"
        BITCOUNT b 1 -1 => 1
        BITCOUNT b 0 8 BIT => 0
        BITPOS b 1 => 9
        BITOP NOT n b => 2
        BITPOS n 0 0 0 => -1
        SETBIT b 4294967296 1 => -ERR bit offset is not an integer or out of range
        "#,
    );
}

#[test]
fn a_bitfield_overflows_as_it_is_told() {
    check(
        "
        BITFIELD f SET u8 #1 250 INCRBY u8 8 10 => [0 4]
        BITFIELD f OVERFLOW SAT INCRBY i8 8 200 OVERFLOW FAIL INCRBY i8 8 1 => [127 nil]
        BITFIELD_RO f GET u4 8 => [7]
        BITFIELD_RO f SET u4 8 1 => -ERR BITFIELD_RO only supports the GET subcommand
        ",
    );
}

#[test]
fn a_hyperloglog_counts_the_same_in_both_forms() {
    check(
        "
        PFADD a 1 2 3 4 5 => 1
        PFADD a 3 => 0
        PFADD b 4 5 6
        PFCOUNT a => 5
        PFDEBUG TODENSE a => 1
        BITFIELD a GET u8 #15 => [0]
        PFMERGE c a b
        PFCOUNT c => 6
        APPEND b x
        PFCOUNT b => -INVALIDOBJ Corrupted HLL object detected
        SET text hello
        PFADD text a => -WRONGTYPE Key is not a valid HyperLogLog string value.
        ",
    );
}
