//! Choices that a seed repeats.

/// The seeds of a random test: `usual`, or the range in `KEYWARD_TEST_SEEDS`, such as `0..500`.
pub fn seeds(usual: &[u64]) -> Vec<u64> {
    let Ok(range) = std::env::var("KEYWARD_TEST_SEEDS") else { return usual.to_vec() };
    let (first, end) = range.split_once("..").expect("KEYWARD_TEST_SEEDS is like 0..500");
    (first.parse().unwrap()..end.parse().unwrap()).collect()
}

/// SplitMix64, which no upgrade of a crate can change.
pub struct Dice(pub u64);

impl Dice {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mut mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ (mixed >> 31)) % bound as u64) as usize
    }

    pub fn one_in(&mut self, odds: usize) -> bool {
        self.below(odds) == 0
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> Option<T> {
        (!choices.is_empty()).then(|| choices[self.below(choices.len())].clone())
    }
}
