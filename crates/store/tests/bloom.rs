//! What a Bloom filter promises: no item is forgotten, and few are imagined.

use redoubt_store::collections::{Bloom, Full};

const TRIALS: u32 = 60_000;

fn false_positive_rate(mut bloom: Bloom, items: u32) -> f64 {
    (0..items).for_each(|n| _ = bloom.insert(&n.to_le_bytes()).unwrap());
    assert!((0..items).all(|n| bloom.contains(&n.to_le_bytes())));
    (items..items + TRIALS).filter(|n| bloom.contains(&n.to_le_bytes())).count() as f64
        / f64::from(TRIALS)
}

#[test]
fn a_full_filter_is_wrong_about_as_often_as_was_asked() {
    for asked in [0.3, 0.01, 0.002] {
        let measured = false_positive_rate(Bloom::new(20_000, asked, 0).unwrap(), 20_000);
        assert!((asked * 0.7..asked * 1.3).contains(&measured), "{measured} for {asked}");
    }
}

#[test]
fn growing_sixtyfold_keeps_the_rate() {
    let measured = false_positive_rate(Bloom::new(1000, 0.01, 2).unwrap(), 60_000);
    assert!(measured < 0.011, "{measured}");
}

#[test]
fn a_filter_stops_at_its_limits() {
    assert!(Bloom::new(u64::MAX, 0.01, 2).is_none());
    for (expansion, full) in [(0, Full::NotScaling), (u64::MAX, Full::AtLimit)] {
        let mut bloom = Bloom::new(1, 0.001, expansion).unwrap();
        assert_eq!(
            [bloom.insert(b"a"), bloom.insert(b"a"), bloom.insert(b"b")],
            [Ok(true), Ok(false), Err(full)]
        );
    }
}

#[test]
fn an_item_sets_the_bits_that_saved_filters_have_for_it() {
    let mut bloom = Bloom::new(4, 0.01, 0).unwrap();
    bloom.insert(b"item").unwrap();
    assert!(
        bloom.blocks().eq([[1, 8, 0, 4, 16, 130, 1, 0]]),
        "{:?}",
        Vec::from_iter(bloom.blocks())
    );
}
