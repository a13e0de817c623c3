//! What a figure was measured on.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use serde::{Deserialize, Serialize};

use crate::options::{Options, repository};
use crate::process;

/// The circumstances of one suite's run.
#[derive(Default, Serialize, Deserialize)]
pub struct Setting {
    pub size: String,
    pub hardware: String,
    pub date: String,
    pub commit: String,
}

pub fn describe(options: &Options) -> Setting {
    let cpuinfo = read("/proc/cpuinfo");
    let model = cpuinfo.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let virtualised = if cpuinfo.contains(" hypervisor") { " in a virtual machine" } else { "" };
    let memory = field(&read("/proc/meminfo"), "MemTotal:").unwrap_or(0) as f64 / (1 << 20) as f64;
    let huge_pages = read("/sys/kernel/mm/transparent_hugepage/enabled");
    let kernel = read("/proc/sys/kernel/osrelease");
    let hardware = format!(
        "{} cores of {}{virtualised}, {} of L3, {memory:.0} GiB; Linux {}, transparent huge pages \
         `{}`; {} with {} KiB of read-ahead; {}",
        cores(),
        model.map_or(std::env::consts::ARCH, |(_, model)| model),
        read("/sys/devices/system/cpu/cpu0/cache/index3/size").replace('K', " KiB"),
        kernel.split('-').next().unwrap_or_default(),
        huge_pages.split(['[', ']']).nth(1).unwrap_or("unknown"),
        output(Command::new("findmnt").args(["-no", "FSTYPE", "-T"]).arg(&options.work)),
        read_ahead(&options.work).unwrap_or_else(|| "unknown".into()),
        output(Command::new("rustc").arg("-V")).split(" (").next().unwrap_or_default(),
    );
    Setting {
        size: options.size.name().into(),
        hardware,
        date: output(Command::new("date").args(["-u", "+%F"])),
        commit: output(Command::new("git").args(["rev-parse", "--short", "HEAD"])),
    }
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The number after `label` in a file of `/proc`.
pub fn field(text: &str, label: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
}

fn read_ahead(folder: &Path) -> Option<String> {
    let device = folder.metadata().ok()?.dev();
    let device = format!("/sys/dev/block/{}:{}", libc::major(device), libc::minor(device));
    // A partition's queue is its disk's.
    let places = ["queue", "../queue"].map(|queue| format!("{device}/{queue}/read_ahead_kb"));
    places.iter().map(|place| read(place)).find(|value| !value.is_empty())
}

fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().into()
}

fn output(command: &mut Command) -> String {
    let finished = process::run(command.current_dir(repository()));
    finished.map_or("unknown".into(), |finished| finished.stdout.trim().into())
}
