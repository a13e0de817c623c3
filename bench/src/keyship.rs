//! The `keyship` binary, driven through its command line.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use crate::options::repository;
use crate::workloads::{Input, Workload};
use crate::{cache, process};

pub struct Keyship {
    binary: PathBuf,
    /// A hash of the binary, so that kept tables are those of the code under test.
    pub fingerprint: u64,
}

impl Keyship {
    /// The `given` binary, or else one built as `cargo install` builds it.
    pub fn find(given: Option<&Path>) -> Result<Self> {
        let binary = given.map_or_else(compile, |path| Ok(std::path::absolute(path)?))?;
        let bytes = fs::read(&binary).with_context(|| binary.display().to_string())?;
        Ok(Self { binary, fingerprint: xxh3_64(&bytes) })
    }

    /// `keyship SUBCOMMAND`, for [`process::run`].
    pub fn command(&self, subcommand: &str) -> Command {
        let mut command = Command::new(&self.binary);
        command.arg(subcommand);
        command
    }

    /// `keyship build` of `input` into the table `to`.
    pub fn build(&self, input: &Input, to: &Path) -> Command {
        let mut command = self.command("build");
        command.arg(&input.path).args(input.flags).args(["--key", "key", "--to"]).arg(to);
        command
    }

    /// The table of `workload` built with `flags`, kept under `name` while the binary is the same.
    pub fn table(&self, workload: &Workload, name: &str, flags: &[&str]) -> Result<PathBuf> {
        let words =
            name.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty());
        let folder = workload.folder.join(words.collect::<Vec<_>>().join("-"));
        let recipe = format!("{} {:x} {flags:?}", workload.recipe, self.fingerprint);
        cache::keep(&folder, &recipe, |folder| {
            process::run(self.build(&workload.input()?, folder).args(flags)).map(drop)
        })?;
        Ok(folder)
    }

    /// A folder that `keyship sync` has filled from `table`, kept as long as that is.
    pub fn synced(&self, workload: &Workload, table: &Path) -> Result<PathBuf> {
        let folder = PathBuf::from(format!("{}-synced", table.display()));
        cache::keep(&folder, &format!("{} {:x}", workload.recipe, self.fingerprint), |folder| {
            process::run(self.command("sync").arg(table).arg(folder)).map(drop)
        })?;
        Ok(folder)
    }

    /// What `keyship info --json` says of `table`.
    pub fn info(&self, table: &Path) -> Result<Value> {
        process::run(self.command("info").arg(table).arg("--json"))?.json()
    }
}

/// The number at a JSON pointer such as `/bytes/total`.
pub fn number(json: &Value, pointer: &str) -> Result<f64> {
    json.pointer(pointer).and_then(Value::as_f64).with_context(|| format!("no {pointer} in {json}"))
}

/// The seconds that a job's report gives for the stages of these `names`.
pub fn stage_seconds(report: &Value, names: &[&str]) -> f64 {
    let stages = report["stages"].as_array().into_iter().flatten();
    let named = stages.filter(|stage| names.iter().any(|&name| stage["stage"] == name));
    named.filter_map(|stage| stage["seconds"].as_f64()).sum()
}

fn compile() -> Result<PathBuf> {
    let output = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()))
        .args(["build", "--release", "--bin", "keyship"])
        .arg("--message-format=json-render-diagnostics")
        .current_dir(repository())
        .stderr(Stdio::inherit())
        .output()
        .context("cannot start cargo; pass --keyship PATH")?;
    ensure!(output.status.success(), "keyship did not compile; pass --keyship PATH");
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Value>();
    let mut binaries =
        messages.filter_map(|message| message.ok()?.get("executable")?.as_str().map(PathBuf::from));
    binaries.next().context("cargo named no binary; pass --keyship PATH")
}
