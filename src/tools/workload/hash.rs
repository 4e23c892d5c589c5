//! A set of keys with linear probing. A slot that still holds its noise is empty.

use anyhow::{Result, ensure};
use indicatif::ProgressBar;

use super::job::{BLOCK_WORDS, Job, Part, TICK, repeat};

pub struct Hash {
    part: Part,
    ops: u64,
    inserted: usize,
}

impl Hash {
    pub fn new(part: Part) -> Self {
        Self { part, ops: part.ops.unwrap_or((part.words / BLOCK_WORDS) as u64), inserted: 0 }
    }

    /// Keys carry on where the table's noise ends, so none looks like an empty slot.
    fn key(&self, number: usize) -> u64 {
        self.part.noise.at(self.part.words + number)
    }
}

impl Job for Hash {
    fn ticks(&self) -> u64 {
        self.ops / TICK
    }

    fn run(&mut self, words: &mut [u64], progress: &ProgressBar) -> Result<u64> {
        let mut rng = fastrand::Rng::with_seed(self.part.noise.0);
        let mut references = 0;
        repeat(self.ops, progress, |_| {
            let insert = rng.f64() < self.part.writes && self.inserted < words.len() / 2;
            let number = if insert { self.inserted } else { rng.usize(..words.len()) };
            let key = self.key(number);
            let home = key as usize % words.len();
            let slot = (home..words.len()).chain(0..home).find(|&slot| {
                references += 1;
                words[slot] == key || words[slot] == self.part.noise.at(slot)
            });
            let Some(slot) = slot else { anyhow::bail!("wrong data: the table has no empty slot") };
            let present = number < self.inserted;
            ensure!((words[slot] == key) == present, "wrong data: key {number}, at word {slot}");
            if insert {
                words[slot] = key;
                self.inserted += 1;
                references += 1;
            }
            Ok(())
        })?;
        Ok(references)
    }

    fn verify(&self, words: &[u64]) -> Result<()> {
        let tally = |(count, sum): (usize, u64), key: u64| (count + 1, sum.wrapping_add(key));
        let used = (0..).zip(words).filter(|(slot, word)| **word != self.part.noise.at(*slot));
        let found = used.map(|(_, key)| *key).fold((0, 0), tally);
        let expected = (0..self.inserted).map(|number| self.key(number)).fold((0, 0), tally);
        ensure!(found == expected, "wrong data: the table does not hold the keys inserted");
        Ok(())
    }
}
