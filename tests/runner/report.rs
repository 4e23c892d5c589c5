//! Prints each outcome as it comes, and at the end what failed or was left out.

use std::collections::BTreeSet;
use std::time::Instant;

use crate::job::{Job, Outcome};

pub struct Report {
    started: Instant,
    /// The reasons for which a test may leave something out. With `None`, any will do.
    expected_skips: Option<Vec<String>>,
    passed: usize,
    failures: Vec<String>,
    skips: BTreeSet<String>,
}

impl Report {
    pub fn new() -> Self {
        let expected_skips = std::env::var_os("EXPECTED_SKIPS").map(|path| {
            let text = std::fs::read_to_string(&path);
            let text = text.unwrap_or_else(|cause| panic!("EXPECTED_SKIPS={path:?}: {cause}"));
            let reasons = text.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
            reasons.map(String::from).collect()
        });
        let (passed, failures, skips) = Default::default();
        Self { started: Instant::now(), expected_skips, passed, failures, skips }
    }

    fn is_expected(&self, skip: &str) -> bool {
        self.expected_skips.as_ref().is_none_or(|all| all.iter().any(|it| skip.ends_with(it)))
    }

    pub fn add(&mut self, job: &Job, outcome: Outcome) {
        let name = job.name() + if job.is_roots() { " (as root)" } else { "" };
        let unexpected = outcome.untested.iter().find(|skip| !self.is_expected(skip));
        let failure = outcome.failure.or(unexpected.map(|skip| format!("not tested: {skip}")));
        let seconds = outcome.took.as_secs_f64();
        println!("{:6} {seconds:5.1} s  {name}", if failure.is_some() { "FAILED" } else { "ok" });
        match failure {
            Some(cause) => {
                println!("{}", outcome.output);
                self.failures.push(format!("{name}: {cause}"));
            }
            None => self.passed += 1,
        }
        self.skips.extend(outcome.untested);
        self.skips.extend(outcome.needs_root.into_iter().map(|skip| skip + " (it needs root)"));
    }

    /// Returns whether all passed.
    pub fn finish(self) -> bool {
        self.skips.iter().for_each(|skip| println!("NOT TESTED: {skip}"));
        self.failures.iter().for_each(|failure| println!("FAILED: {failure}"));
        println!("The tests took {:.0?}.", self.started.elapsed());
        println!("{} passed, {} failed", self.passed, self.failures.len());
        self.failures.is_empty()
    }
}
