//! A sweep's rows: for programs, for a terminal, and as a page.

use anyhow::Result;
use serde_json::{Value, json};

use super::html::Page;
use super::output::{STATS_VERSION, cells};
use super::plot::{Axis, Plot, Unit};
use crate::tools::measure::sweep::{Row, Run, Sweep};
use crate::units::{Bytes, Nanos, Rate};

pub struct Report<'a> {
    sweep: &'a Sweep,
    command: Vec<String>,
    target: f64,
    /// The rows that have been run, each with the run that stands for it.
    rows: Vec<(&'a Row, &'a Run)>,
}

impl<'a> Report<'a> {
    pub fn new(sweep: &'a Sweep, command: Vec<String>, target: f64) -> Self {
        let rows = sweep.rows.iter().filter_map(|row| Some((row, row.typical()?))).collect();
        Self { sweep, command, target, rows }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    fn slowdown(&self, run: &Run) -> Option<f64> {
        let uncapped = self.rows[0].1;
        (run.failure().is_none() && uncapped.failure().is_none())
            .then(|| run.nanos() / uncapped.nanos())
    }

    /// The row with the smallest cap that meets the target. Of several, the fastest.
    fn best(&self) -> Option<usize> {
        let meets = |(index, (row, run)): (usize, &(&Row, &Run))| {
            let slowdown = self.slowdown(run).filter(|slowdown| *slowdown <= self.target);
            slowdown.and(row.setting).map(|(cap, _)| (cap, run.nanos() as u64, index))
        };
        self.rows.iter().enumerate().filter_map(meets).min().map(|(.., index)| index)
    }

    fn record(&self, index: usize, is_best: bool) -> Value {
        let (row, run) = self.rows[index];
        let mut record = json!({
            "format_version": STATS_VERSION,
            "cap_bytes": row.setting.map(|(cap, _)| cap),
            "policy": row.setting.map(|(_, policy)| policy),
            "status": match run.failure() {
                None => "ok",
                Some(_) if run.ended.timed_out => "timed out",
                Some(_) => "failed",
            },
            "error": run.failure(),
            "slowdown": self.slowdown(run),
            "best": is_best,
            "runs": row.runs.len(),
            "uncapped_peak_bytes": self.sweep.peak_bytes,
            "command": self.command,
        });
        for (name, value) in run.stats.as_object().into_iter().flatten() {
            record[name] = value.clone();
        }
        // A run that stopped early did not make them all.
        if let (Ok(references), None) = (&self.sweep.references, run.failure()) {
            references.add_to(&mut record);
        }
        record
    }

    /// Every row has every field, if only as null.
    pub fn records(&self) -> Vec<Value> {
        let best = self.best();
        let records: Vec<Value> =
            (0..self.rows.len()).map(|index| self.record(index, best == Some(index))).collect();
        let fields = records.iter().filter_map(Value::as_object).flat_map(|record| record.keys());
        let filled =
            |record: &Value| fields.clone().map(|name| (name, record[name].clone())).collect();
        records.iter().map(filled).collect()
    }

    fn result(&self, record: &Value) -> String {
        let outside = record["uncapped"].as_array().filter(|names| !names.is_empty());
        let mut text = record["error"].as_str().unwrap_or("ok").to_owned();
        if record["best"] == true {
            text = format!("<- smallest within {}x", self.target);
        }
        if let Some(names) = outside {
            text += &format!("; {} ran outside the cap", Value::from(names.clone()));
        }
        text
    }

    /// For people.
    pub fn table(&self) -> Vec<Value> {
        let row = |record: &Value| {
            let time = |name: &str| record[name].as_f64().map(|nanos| Nanos(nanos).to_string());
            let cap = record["cap_bytes"].as_u64();
            let share =
                |cap: u64| format!("{:.0}%", 100.0 * cap as f64 / self.sweep.peak_bytes as f64);
            json!({
                "cap": cap.map_or("none".into(), |cap| Bytes(cap).to_string()),
                "of peak": cap.map(share),
                "policy": record["policy"],
                "faults": record["faults"],
                "fault rate": record["fault_rate"].as_f64().map(|rate| Rate(rate).to_string()),
                "EAT": time("eat_measured_ns"),
                "time": time("elapsed_ns"),
                "stall": time("wall_stall_ns"),
                "slowdown": record["slowdown"].as_f64().map(|slowdown| format!("{slowdown:.2}x")),
                "result": self.result(record),
            })
        };
        self.records().iter().map(row).collect()
    }

    /// What to say below the table, a sentence at a time.
    pub fn conclusions(&self) -> [String; 3] {
        let (target, uncapped) = (self.target, self.rows[0].1);
        let answer = match self.best().and_then(|index| self.rows[index].0.setting) {
            Some((cap, policy)) => format!(
                "The smallest cap within {target}x of the uncapped time: --cap {} --policy {policy}",
                if cap.is_multiple_of(1 << 20) {
                    format!("{}M", cap >> 20)
                } else {
                    format!("{}K", cap.div_ceil(1 << 10))
                },
            ),
            None if uncapped.failure().is_some() => {
                "The program did not succeed with no cap, so there are no slowdowns.".into()
            }
            None => format!(
                "No cap is within {target}x of the uncapped time; try larger ones, or raise --target-slowdown."
            ),
        };
        let references = match &self.sweep.references {
            Ok(references) => format!("References: {references}."),
            Err(why) => format!("A fault rate and an EAT need a count of references, and {why}."),
        };
        [format!("The uncapped peak is {}.", Bytes(self.sweep.peak_bytes)), references, answer]
    }

    pub fn page(&self) -> Result<String> {
        let (mut page, mut records) = (Page::new(&self.command.join(" ")), self.records());
        page.table(&cells(&self.table()));
        self.conclusions().iter().for_each(|sentence| page.paragraph(sentence));
        records.retain(|record| record["status"] == "ok" && !record["policy"].is_null());
        let mut policies: Vec<&str> = Vec::new();
        for (_, policy) in self.rows.iter().filter_map(|(row, _)| row.setting) {
            policies.extend((!policies.contains(&policy)).then_some(policy));
        }
        records.sort_by_key(|record| record["cap_bytes"].as_u64());
        let curves = |field: &str| -> Vec<(String, Vec<(f64, f64)>)> {
            let point = |record: &Value| record["cap_bytes"].as_f64().zip(record[field].as_f64());
            let curve = |policy: &&str| {
                let own = records.iter().filter(|record| record["policy"] == *policy);
                ((*policy).to_owned(), own.filter_map(point).collect())
            };
            policies.iter().map(curve).collect()
        };
        let largest = records.last().and_then(|record| record["cap_bytes"].as_f64());
        let target = largest.map(|cap| vec![(0.0, self.target), (cap, self.target)]);
        let slowdowns = [curves("slowdown"), vec![("target".into(), target.unwrap_or_default())]];
        for (title, y, lines) in [
            ("Slowdown", Axis::linear("time over uncapped time", Unit::Count), slowdowns.concat()),
            ("Faults", Axis::linear("faults", Unit::Count), curves("faults")),
            ("Stall", Axis::linear("wall time stalled", Unit::Nanos), curves("wall_stall_ns")),
            ("Pages read back", Axis::linear("pages", Unit::Count), curves("pages_read")),
        ] {
            page.plot(&Plot { title, x: Axis::linear("cap", Unit::Bytes), y, lines })?;
        }
        Ok(page.finish())
    }
}
