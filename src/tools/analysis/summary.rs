//! Everything that `analyze` finds in a trace. Field names are the names in `--json` output.

use indicatif::{ProgressBar, ProgressFinish};
use serde::Serialize;

use super::curve::{self, Curve};
use super::predict::Prediction;
use super::working_set;
use crate::error::Result;
use crate::policy::catalogue::OPT;
use crate::tools::trace::Reference;

/// The sizes at which every policy is simulated.
const SIZES: usize = 16;
/// References simulated for each policy in the search for Belady's anomaly, unless told more.
const ANOMALY_WORK: usize = 200_000_000;
const PLOT_POINTS: usize = 500;

/// What is asked of a trace.
pub struct Questions {
    pub policies: Vec<&'static str>,
    pub page_bytes: usize,
    pub window: Option<usize>,
    pub target_rate: f64,
    /// The effective access time that `target_rate` was worked out from, if it was.
    pub target_eat_ns: Option<f64>,
    pub anomalies_to: Option<usize>,
}

#[derive(Serialize)]
pub struct Analysis {
    pub references: usize,
    pub distinct_pages: usize,
    pub page_bytes: usize,
    /// LRU's faults with 1, 2, ... frames.
    pub lru_faults: Vec<u64>,
    /// The frame counts at which every policy was simulated.
    pub frames: Vec<usize>,
    pub policies: Vec<PolicyAnalysis>,
    pub anomalies_checked_to: usize,
    pub target_rate: f64,
    pub target_eat_ns: Option<f64>,
    pub window: usize,
    pub working_set: WorkingSet,
    pub optimal_working_set: WorkingSet,
    /// For a recording: the cap it was made under, and the major faults under others.
    pub recorded_cap_bytes: Option<usize>,
    pub predictions: Vec<Prediction>,
}

#[derive(Serialize)]
pub struct PolicyAnalysis {
    pub policy: &'static str,
    pub faults: Vec<u64>,
    pub anomalies: Vec<usize>,
    /// `None` if first touches alone exceed the target.
    pub frames_for_target: Option<usize>,
    pub cap_bytes_for_target: Option<u64>,
}

#[derive(Serialize)]
pub struct WorkingSet {
    pub mean: f64,
    pub peak: u32,
    pub last: u32,
    /// Pairs of a reference's number and the size there.
    pub samples: Vec<(usize, u32)>,
}

impl WorkingSet {
    fn of(sizes: &[u32]) -> Self {
        Self {
            mean: sizes.iter().copied().map(f64::from).sum::<f64>() / sizes.len() as f64,
            peak: sizes.iter().copied().max().unwrap_or(0),
            last: sizes.last().copied().unwrap_or(0),
            samples: (1..)
                .zip(sizes.iter().copied())
                .step_by(sizes.len().div_ceil(PLOT_POINTS))
                .collect(),
        }
    }
}

impl Analysis {
    pub fn new(asked: &Questions, trace: &[Reference]) -> Result<Self> {
        let lru_faults = curve::lru(trace);
        let distinct_pages = lru_faults.len();
        let frames = curve::sample_sizes(distinct_pages, SIZES);
        let checked = asked.anomalies_to.unwrap_or(ANOMALY_WORK / trace.len()).min(distinct_pages);
        // The epsilon keeps a product like 0.29 * 100 from falling just short of a whole number.
        let allowed = (asked.target_rate * trace.len() as f64 * (1.0 + 1e-12)) as u64;
        let every_size: Vec<usize> = (1..=checked).collect();
        let work = |policy: &&str| match *policy {
            "lru" => 0,
            OPT => frames.len() as u64,
            _ => (frames.len() + checked) as u64,
        };
        let progress = ProgressBar::new(asked.policies.iter().map(work).sum())
            .with_finish(ProgressFinish::AndClear);
        let mut policies = Vec::new();
        for &policy in &asked.policies {
            let curve = Curve::new(policy, trace);
            let at = |sizes: &[usize]| curve.at(sizes, || progress.inc(1));
            // Stack policies cannot show the anomaly.
            let (faults, known): (Vec<u64>, _) = match policy {
                "lru" => (frames.iter().map(|n| lru_faults[n - 1]).collect(), lru_faults.clone()),
                OPT => (at(&frames)?, Vec::new()),
                _ => (at(&frames)?, at(&every_size)?),
            };
            let reachable = distinct_pages as u64 <= allowed;
            let smallest = reachable.then(|| {
                curve.smallest(&known, frames.iter().copied().zip(faults.iter().copied()), allowed)
            });
            let frames_for_target = smallest.transpose()?;
            policies.push(PolicyAnalysis {
                policy,
                faults,
                anomalies: curve::anomalies(&known).collect(),
                frames_for_target,
                cap_bytes_for_target: frames_for_target
                    .map(|frames| (frames as u64).saturating_mul(asked.page_bytes as u64)),
            });
        }
        let window = asked.window.unwrap_or((trace.len() / 100).max(5));
        Ok(Self {
            references: trace.len(),
            distinct_pages,
            page_bytes: asked.page_bytes,
            lru_faults,
            frames,
            policies,
            anomalies_checked_to: checked,
            target_rate: asked.target_rate,
            target_eat_ns: asked.target_eat_ns,
            window,
            working_set: WorkingSet::of(&working_set::backward(trace, window)),
            optimal_working_set: WorkingSet::of(&working_set::forward(trace, window)),
            recorded_cap_bytes: None,
            predictions: Vec::new(),
        })
    }

    pub fn rate(&self, faults: u64) -> f64 {
        faults as f64 / self.references as f64
    }
}
