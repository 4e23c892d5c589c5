//! Guesses at the pages that will be wanted next.

mod around;
pub mod prefetcher;
mod streams;
mod writes;
