//! What every suite is given: the options, the workloads, the binary and a place to write.

use std::cell::OnceCell;
use std::fs::{self, File};
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::cache::Scratch;
use crate::keyship::Keyship;
use crate::options::{Options, Size};
use crate::report::Report;
use crate::workloads::{self, Workload};

pub struct Bench {
    pub options: Options,
    pub size: Size,
    keyship: OnceCell<Keyship>,
    _lock: File,
}

impl Bench {
    pub fn new(mut options: Options) -> Result<Self> {
        let work = &options.work;
        fs::create_dir_all(work).with_context(|| format!("cannot make {}", work.display()))?;
        // Mappings are found by path, and the kernel reports real ones.
        options.work = work.canonicalize()?;
        let lock = File::create(options.work.join(format!("{}.lock", options.size.name())))?;
        lock.try_lock().context("a run of this size is using the work folder; pass --work")?;
        Ok(Self { size: options.size, options, keyship: OnceCell::new(), _lock: lock })
    }

    /// The binary under test, built on first use.
    pub fn keyship(&self) -> Result<&Keyship> {
        if let Some(keyship) = self.keyship.get() {
            return Ok(keyship);
        }
        let keyship = Keyship::find(self.options.keyship.as_deref())?;
        Ok(self.keyship.get_or_init(|| keyship))
    }

    /// Rounds for measurements that take milliseconds.
    pub fn rounds(&self) -> usize {
        self.options.rounds.map_or(self.size.pick(1, 3, 7), usize::from)
    }

    /// Rounds for measurements that take seconds.
    pub fn long_rounds(&self) -> usize {
        self.options.rounds.map_or(self.size.pick(1, 3, 3), usize::from)
    }

    /// The named workload, unless it is deselected, or lacks its file, which `report` then says.
    pub fn workload(&self, name: &str, report: &mut Report) -> Result<Option<Workload>> {
        if !self.options.wants_workload(name) {
            return Ok(None);
        }
        let workload = Workload::named(name, &self.options, &self.folder())?;
        if workload.is_none() {
            report.skip(name, workloads::HOW_TO_GET_CONTENTS);
        }
        Ok(workload)
    }

    /// [`Bench::workload`] for each of `names`.
    pub fn workloads(&self, names: &[&str], report: &mut Report) -> Result<Vec<Workload>> {
        names.iter().filter_map(|name| self.workload(name, report).transpose()).collect()
    }

    /// The workloads named in `--workloads`, or else the `usual` ones.
    pub fn workloads_or(&self, usual: &[&str], report: &mut Report) -> Result<Vec<Workload>> {
        let selected = !self.options.workloads.is_empty();
        self.workloads(if selected { &workloads::NAMES } else { usual }, report)
    }

    /// The workloads named in `--workloads`, or else contents, for which urls stands in.
    pub fn real_workloads(&self, report: &mut Report) -> Result<Vec<Workload>> {
        let has_file = self.options.contents.is_some();
        self.workloads_or(if has_file { &["contents"] } else { &["contents", "urls"] }, report)
    }

    /// An empty folder that is removed when dropped.
    pub fn scratch(&self, name: &str) -> Result<Scratch> {
        Scratch::new(self.folder().join("scratch").join(name))
    }

    /// The part of the work folder that belongs to this size.
    pub fn folder(&self) -> PathBuf {
        self.options.work.join(self.size.name())
    }
}
