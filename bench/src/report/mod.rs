//! What a suite found: tables of samples, and targets. Everything shown is derived from these.

mod chart;
pub mod docs;
pub mod markdown;
mod table;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::machine::Setting;
use crate::process;
pub use table::{Cells, Role, Table};

#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    pub suite: String,
    pub setting: Setting,
    pub seconds: f64,
    pub tables: Vec<Table>,
    pub targets: Vec<Target>,
    pub skipped: Vec<String>,
    pub failures: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Target {
    pub what: String,
    /// `None` if something that it needs did not run.
    pub measured: Option<f64>,
    pub bound: Bound,
    /// A further goal, past the targets.
    pub is_aim: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
    Over(f64),
    Under(f64),
}

impl Bound {
    pub fn holds(self, value: f64) -> bool {
        match self {
            Self::AtLeast(bound) => value >= bound,
            Self::AtMost(bound) => value <= bound,
            Self::Over(bound) => value > bound,
            Self::Under(bound) => value < bound,
        }
    }
}

impl Report {
    pub fn new(suite: &str, setting: Setting) -> Self {
        Self { suite: suite.into(), setting, ..Self::default() }
    }

    pub fn add(&mut self, table: Table) {
        if !table.rows.is_empty() {
            self.tables.push(table);
        }
    }

    pub fn target(&mut self, what: impl Into<String>, measured: Option<f64>, bound: Bound) {
        self.push_target(what.into(), measured, bound, false);
    }

    pub fn aim(&mut self, what: impl Into<String>, measured: Option<f64>, bound: Bound) {
        self.push_target(what.into(), measured, bound, true);
    }

    fn push_target(&mut self, what: String, measured: Option<f64>, bound: Bound, is_aim: bool) {
        let measured = measured.filter(|value| value.is_finite());
        self.targets.push(Target { what, measured, bound, is_aim });
    }

    /// Says that `what` was left out, and how to get it.
    pub fn skip(&mut self, what: &str, way_out: &str) {
        let line = format!("{what}: {way_out}");
        if !self.skipped.contains(&line) {
            eprintln!("  skipped {line}");
            self.skipped.push(line);
        }
    }

    /// Whether `program` runs with `arguments`. If not, `what` is reported as skipped.
    pub fn has(&mut self, what: &str, program: &str, arguments: &[&str], way_out: &str) -> bool {
        let works = process::works(program, arguments);
        if !works {
            self.skip(what, way_out);
        }
        works
    }

    /// Runs one part of a suite. Its failure is recorded and fails the run, but the rest goes on.
    pub fn attempt<T>(
        &mut self,
        what: &str,
        part: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Option<T> {
        let error = match part(self) {
            Ok(value) => return Some(value),
            Err(error) => error,
        };
        let line = format!("{what}: {error:#}").replace('\n', " ");
        if !self.failures.contains(&line) {
            eprintln!("  FAILED {line}");
            self.failures.push(line);
        }
        None
    }

    pub fn save(&self, folder: &Path) -> Result<()> {
        fs::create_dir_all(folder)?;
        Ok(fs::write(folder.join(format!("{}.json", self.suite)), serde_json::to_vec(self)?)?)
    }

    fn load(folder: &Path, suite: &str) -> Result<Option<Self>> {
        let path = folder.join(format!("{suite}.json"));
        let Ok(json) = fs::read(&path) else { return Ok(None) };
        serde_json::from_slice(&json).with_context(|| format!("{}; remove it", path.display()))
    }
}
