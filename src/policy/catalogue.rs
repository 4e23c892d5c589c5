//! The policies, by name.

use super::interface::Policy;
use super::lfu::Lfu;
use super::random::Random;
use super::{
    aging, arc, backoff, clock, enhanced_clock, fifo, lirs, lru, mfu, s3_fifo, third_chance, two_q,
    wsclock,
};
use crate::error::{Error, Result};

/// Makes an empty policy.
pub type Maker = fn() -> Box<dyn Policy>;

/// The policy a pager uses unless told otherwise.
pub const DEFAULT: &str = "backoff";

/// The one policy that needs the future.
pub const OPT: &str = "opt";

pub(super) const LIVE: [(&str, Maker); 15] = [
    ("fifo", make::<fifo::Fifo>),
    ("lru", make::<lru::Lru>),
    ("clock", make::<clock::Clock>),
    ("enhanced-clock", make::<enhanced_clock::EnhancedClock>),
    ("third-chance", make::<third_chance::ThirdChance>),
    ("aging", make::<aging::Aging>),
    ("lfu", make::<Lfu>),
    ("mfu", make::<mfu::Mfu>),
    ("random", make::<Random>),
    ("wsclock", make::<wsclock::WsClock>),
    ("2q", make::<two_q::TwoQ>),
    ("arc", make::<arc::Arc>),
    ("s3-fifo", make::<s3_fifo::S3Fifo>),
    ("lirs", make::<lirs::Lirs>),
    ("backoff", make::<backoff::Backoff>),
];

fn make<P: Policy + Default + 'static>() -> Box<dyn Policy> {
    Box::<P>::default()
}

/// Finds a policy that a live pager can use, and the usual spelling of its name.
pub fn live(name: &str) -> Result<(&'static str, Maker)> {
    let letters = |name: &str| name.to_ascii_lowercase().replace(['-', '_', ' '], "");
    let wanted = letters(name);
    LIVE.into_iter().find(|(known, _)| letters(known) == wanted).ok_or_else(|| {
        let problem = match wanted.as_str() {
            OPT => "opt needs the future, so it works only on a trace".into(),
            _ => format!("unknown policy {name:?}"),
        };
        let names: Vec<&str> = live_names().collect();
        Error::Invalid(format!("{problem}; choose from {}", names.join(", ")))
    })
}

/// The names that [`live`] knows.
pub fn live_names() -> impl Iterator<Item = &'static str> {
    LIVE.into_iter().map(|(name, _)| name)
}
