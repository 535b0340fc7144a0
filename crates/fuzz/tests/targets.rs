//! A short round of each target, with the same mutations every time.

use std::panic::catch_unwind;

use fastrand::Rng;
use redoubt_fuzz::TARGETS;

const ROUNDS: usize = 1500;

fn mutate(input: &mut Vec<u8>, other: &[u8], rng: &mut Rng) {
    let (at, any) = (rng.usize(..=input.len()), rng.u8(..));
    let byte = rng.choice([0, 1, b'9', b'\n', 0x7f, 0x80, 0xff, any, any, any]).unwrap();
    match (rng.u8(..8), input.get_mut(at)) {
        (0, Some(_)) => _ = input.remove(at),
        (1, _) => input.insert(at, byte),
        (2, _) | (_, None) => input.extend(other),
        (_, Some(old)) => *old = byte,
    }
}

#[test]
fn no_mutation_of_a_seed_finds_a_fault() {
    for target in &TARGETS {
        let (seeds, mut rng) = ((target.seeds)(), Rng::with_seed(1));
        for _ in 0..ROUNDS {
            let mut input = rng.choice(&seeds).unwrap().clone();
            for _ in 0..rng.u8(..6) {
                mutate(&mut input, rng.choice(&seeds).unwrap(), &mut rng);
            }
            let outcome = catch_unwind(|| (target.run)(&input));
            assert!(outcome.is_ok(), "{} on b\"{}\"", target.name, input.escape_ascii());
        }
    }
}
