//! Four hosts on a network with delay, loss, a narrow link or a partition, and what it can overhear.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use memchr::memmem;
use serde_json::Value;

use super::SHARDS;
use super::hosts::{Built, Job, SECRET, SOME_SECRET};
use super::network::{Conditions, MTU, Network};
use crate::bench::Bench;
use crate::cache;
use crate::keyship::number;
use crate::options::Size;
use crate::report::Bound::AtMost;
use crate::report::markdown::count;
use crate::report::{Report, Table};
use crate::workloads::{Input, Workload};

const HOSTS: usize = 4;
/// So narrow that the link, and not two cores shared by four hosts, is what a build waits for.
const NARROW: Option<f64> = Some(25e6);
/// Names, round trips in milliseconds, losses and rates.
const NETWORKS: [(&str, u64, f64, Option<f64>); 8] = [
    ("no delay", 0, 0.0, None),
    ("2 ms", 2, 0.0, None),
    ("20 ms", 20, 0.0, None),
    ("100 ms", 100, 0.0, None),
    ("2 ms, 1% lost", 2, 0.01, None),
    ("20 ms, 1% lost", 20, 0.01, None),
    ("2 ms, 25 MB/s", 2, 0.0, NARROW),
    ("20 ms, 25 MB/s, 0.1% lost", 20, 0.001, NARROW),
];
const HOST_TIMEOUT: &str = "5s";
const SHORT_PARTITION: Duration = Duration::from_secs(2);

struct Builds<'a> {
    bench: &'a Bench,
    network: Network,
    input: Input,
    digest: Option<Value>,
}

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    if !(bench.options.wants_peer("keyship") && bench.options.wants_workload("urls")) {
        return Ok(());
    }
    let network = match Network::new(HOSTS) {
        Ok(network) => network,
        Err(error) => {
            report.skip(
                "a network",
                &format!("run as root, with `ip` and `/dev/net/tun` ({error:#})"),
            );
            return Ok(());
        }
    };
    let rows =
        Workload::urls("urls-on-a-network", 2_000_000 / bench.size.divisor(), &bench.folder());
    let mut builds = Builds { bench, network, input: rows.input()?, digest: None };
    cache::read(&builds.input.path)?;
    let alone = bench.scratch("cluster-alone")?;
    let command = || builds.command(&alone);
    Job::on_loopback(1, command)?.run()?.check(&mut builds.digest)?;
    drop(alone);
    builds.capture(report, &rows)?;
    // The rest is mostly waiting, which a run that only shows that the suite works can spare.
    let is_brief = matches!(bench.size, Size::Tiny);
    builds.under_conditions(report, &rows, if is_brief { &NETWORKS[4..5] } else { &NETWORKS })?;
    if !is_brief {
        builds.partitions(report)?;
        let few = Workload::urls("few-urls", 10_000, &bench.folder());
        (builds.input, builds.digest) = (few.input()?, None);
        builds.round_trips(report, &few)?;
    }
    Ok(())
}

impl Builds<'_> {
    fn command(&self, to: &Path) -> Result<std::process::Command> {
        let mut command = self.bench.keyship()?.build(&self.input, to);
        command.args(["--workers", "1", "--shards", SHARDS, "--host-timeout", HOST_TIMEOUT]);
        command.env(SECRET, SOME_SECRET);
        Ok(command)
    }

    fn job(&self, to: &Path) -> Result<Job> {
        Job::at(&self.network.addresses(), |host| {
            let mut command = self.command(to)?;
            self.network.place(host, &mut command).map(|()| command)
        })
    }

    fn build(&mut self, conditions: Conditions) -> Result<Built> {
        let to = self.bench.scratch("cluster")?;
        cache::settle(&to)?;
        self.network.set(conditions);
        self.job(&to)?.run()?.check(&mut self.digest)
    }

    fn capture(&mut self, report: &mut Report, rows: &Workload) -> Result<()> {
        let built = self.build(Conditions { captures: true, ..Conditions::default() })?;
        let capture = self.network.take_capture();
        let found = |text: &[u8]| memmem::find_iter(&capture, text).count() as f64;
        // Every key starts so. The greetings are not encrypted, and show that the search works.
        let (keys, greetings) = (found(b"https://"), found(b"keyship\0"));
        ensure!(
            capture.len() as f64 > built.bytes_sent()? && greetings > 0.0,
            "the capture is not whole"
        );
        let note =
            format!("Every packet between {HOSTS} hosts that build {} rows.", count(rows.rows));
        let mut table = Table::new("urls: a capture", note);
        table
            .ours("with a secret")
            .plain("MB captured", capture.len() as f64 / 1e6)
            .plain("greetings found", greetings)
            .plain("keys found", keys);
        report.target("keys in a capture of a cluster's traffic", Some(keys), AtMost(0.0));
        report.add(table);
        Ok(())
    }

    fn under_conditions(
        &mut self,
        report: &mut Report,
        rows: &Workload,
        networks: &[(&str, u64, f64, Option<f64>)],
    ) -> Result<()> {
        let note = format!(
            "{} rows into a shared folder, with one worker a host, and packets of {MTU} bytes. A \
             delay is that of a round trip, and a rate is what one host can send. The rows cross \
             in the stage `read`.",
            count(rows.rows)
        );
        let mut table = Table::new("urls: four hosts on a network", note);
        for _ in 0..self.bench.long_rounds() {
            for &(name, milliseconds, loss, bytes_a_second) in networks {
                let (round_trip, before) =
                    (Duration::from_millis(milliseconds), self.network.bytes());
                let built = self.build(Conditions {
                    round_trip,
                    loss,
                    bytes_a_second,
                    ..Conditions::default()
                })?;
                let mut stages = built.report["stages"].as_array().into_iter().flatten();
                let read = stages.find(|stage| stage["stage"] == "read").unwrap_or(&Value::Null);
                let read = number(read, "/seconds")?;
                table
                    .ours(name)
                    .lower("seconds", built.seconds)
                    .plain("of which `read`", read)
                    .plain(
                        "MB/s of rows from a host",
                        built.bytes_sent()? / HOSTS as f64 / read / 1e6,
                    )
                    .plain(
                        "packets' bytes ÷ rows'",
                        (self.network.bytes() - before) as f64 / built.bytes_sent()?,
                    );
            }
        }
        report.add(table);
        Ok(())
    }

    /// How often a job waits for a round trip, whatever its size.
    fn round_trips(&mut self, report: &mut Report, few: &Workload) -> Result<()> {
        let note = format!("{} rows, so that a build is all waiting.", count(few.rows));
        let mut table = Table::new("urls: the round trips of a job", note);
        for _ in 0..self.bench.long_rounds() {
            let round_trip = Duration::from_millis(50);
            let near = self.build(Conditions::default())?.seconds;
            let far = self.build(Conditions { round_trip, ..Conditions::default() })?.seconds;
            table
                .ours("4 hosts")
                .plain("seconds, no delay", near)
                .plain("seconds, 50 ms", far)
                .lower("round trips", (far - near) / round_trip.as_secs_f64());
        }
        report.add(table);
        Ok(())
    }

    fn partitions(&mut self, report: &mut Report) -> Result<()> {
        let calm = Conditions {
            round_trip: Duration::from_millis(2),
            bytes_a_second: NARROW,
            ..Conditions::default()
        };
        let parted = Conditions { cut_off: Some(2), ..calm };
        let whole = self.build(calm)?;
        let note = format!(
            "At 2 ms and 25 MB/s, with `--host-timeout {HOST_TIMEOUT}`; one run each. Host 2 is cut off from \
             the others, but not from the folder. A job that fails is run again once the network is whole."
        );
        let mut table = Table::new("urls: a partition in mid-job", note);
        table.ours("none").plain("job, s", whole.seconds);
        let half = whole.bytes_sent()? as u64 / 2;
        for (name, is_late, heals) in [
            ("for 2 s, with half the rows sent", false, true),
            ("for good, with half the rows sent", false, false),
            ("for good, once a shard has arrived", true, false),
        ] {
            let to = self.bench.scratch("cluster")?;
            cache::settle(&to)?;
            self.network.set(calm);
            let (before, started) = (self.network.bytes(), Instant::now());
            let mut running = self.job(&to)?.start()?;
            while if is_late {
                !to.join("shards").exists()
            } else {
                self.network.bytes() < before + half
            } {
                ensure!(
                    started.elapsed().as_secs_f64() < 10.0 * whole.seconds,
                    "{name}: the job is stuck"
                );
                std::thread::sleep(Duration::from_millis(2));
            }
            self.network.set(parted);
            let cut = Instant::now();
            if heals {
                std::thread::sleep(SHORT_PARTITION);
                self.network.set(calm);
            }
            ensure!(
                running.all_fail()? != heals && to.join("log").exists() == heals,
                "{name}: another outcome"
            );
            let cells = table.ours(name).plain("job, s", started.elapsed().as_secs_f64());
            let noticed = cut.elapsed().as_secs_f64();
            self.network.set(calm);
            if heals {
                ensure!(
                    self.digest.as_ref() == Some(&self.bench.keyship()?.info(&to)?["digest"]),
                    "{name}: other bytes"
                );
                continue;
            }
            let rerun = self.job(&to)?.run()?.check(&mut self.digest)?;
            cells
                .plain("from the cut to the last exit, s", noticed)
                .plain("rerun, s", rerun.seconds)
                .plain(
                    &format!("shards resumed, of {SHARDS}"),
                    number(&rerun.report, "/uploads/shards_resumed")?,
                );
        }
        report.add(table);
        Ok(())
    }
}
