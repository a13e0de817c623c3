//! keyship beside its peers. `docs/benchmarks.md` holds the method and the current figures.
//!
//! A suite is a function that fills a [`report::Report`]; [`suites::ALL`] lists them. Linux only.

mod bench;
mod cache;
mod cluster;
mod consumer;
mod contender;
mod hot;
mod keyship;
mod layered;
mod machine;
mod options;
mod pages;
mod peers;
mod process;
mod report;
mod server;
mod suites;
mod timing;
mod workloads;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Result, anyhow};
use clap::Parser;

use bench::Bench;
use options::Options;
use report::{Report, Role, docs, markdown};
use suites::Suite;

fn main() -> ExitCode {
    match run(Options::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}

/// Whether everything ran. A missed target is a result, not a failure.
fn run(options: Options) -> Result<bool> {
    if hot::run_as_child(&options)? {
        return Ok(true);
    }
    let bench = Bench::new(options)?;
    let options = &bench.options;
    if options.prepare {
        return prepare(&bench).map(|()| true);
    }
    if options.redraw {
        return docs::rewrite(&options.page(), &options.results()).map(|()| true);
    }
    if cfg!(debug_assertions) {
        eprintln!("This build is not optimised, so its times mean nothing; use --release.");
    }
    let mut reports = Vec::new();
    for suite in suites::ALL.iter().filter(|suite| options.wants_suite(suite.name)) {
        let report = run_suite(&bench, suite);
        println!("## {}\n\n{}", suite.title, markdown::section(&report));
        report.save(&options.results())?;
        if options.rewrites_page() {
            docs::rewrite(&options.page(), &options.results())?;
        }
        reports.push(report);
    }
    println!("## Where a peer wins\n\n{}", markdown::peer_wins(&reports));
    println!("## Targets\n\n{}", markdown::targets(&reports));
    for report in &reports {
        eprintln!("{}: {:.0} s, {} failed", report.suite, report.seconds, report.failures.len());
    }
    eprintln!("Every sample is in {}.", options.results().display());
    options.check_peers()?;
    Ok(reports.iter().all(|report| report.failures.is_empty()))
}

fn run_suite(bench: &Bench, suite: &Suite) -> Report {
    eprintln!("{}:", suite.name);
    let mut report = Report::new(suite.name, machine::describe(&bench.options));
    let start = Instant::now();
    report.attempt(suite.name, |report| {
        catch_unwind(AssertUnwindSafe(|| (suite.run)(bench, report)))
            .unwrap_or_else(|_| Err(anyhow!("the suite panicked")))
    });
    report.seconds = start.elapsed().as_secs_f64();
    report
}

/// Fills the work folder with all that does not depend on keyship.
fn prepare(bench: &Bench) -> Result<()> {
    let mut report = Report::default();
    for name in workloads::NAMES {
        let Some(workload) = bench.workload(name, &mut report)? else { continue };
        workload.input()?;
        workload.raw_bytes()?;
        for peer in peers::lineup(bench, &mut report, &workload) {
            if peer.role != Role::Ours {
                peer.files(bench, &workload)?;
            }
        }
    }
    Ok(())
}
