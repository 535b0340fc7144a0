use crate::transcript::check;

#[test]
fn a_filter_remembers_items_and_one_that_cannot_grow_says_so() {
    check(
        r#"
        BF.RESERVE f 0.001 2 NONSCALING => OK
        BF.RESERVE f 0.001 2 => -ERR item exists
        BF.MADD f a a b c d => [1 0 1 -ERR non scaling filter is full]
        BF.MEXISTS f a c => [1 0]
        BF.INFO f ITEMS => [2]
        BF.INSERT g NOCREATE ITEMS a => -ERR not found
        BF.INSERT g CAPACITY 1 ERROR 0.001 ITEMS a b => [1 1]
        BF.INFO g FILTERS => [2]
        BF.RESERVE h 1 5 => -ERR (0 < error rate range < 1)
        BF.RESERVE h 0.01 9999999999999 => -ERR could not create filter...
        BF.LOADCHUNK h 1 junk => -ERR received bad data...
        TYPE g => MBbloom--
        HELLO 3
        BF.ADD g a => #f
        "#,
    );
}
