//! `keyship serve` beside Redis and Valkey, under `redis-benchmark`.
//!
//! On a small machine the client is often the limit, so the main figure is the server's own CPU
//! time for a key. [`rows`] makes the data, [`running`] starts the servers, and [`load`] drives them.

mod load;
mod rows;
mod running;

use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::bench::Bench;
use crate::report::Bound::{AtLeast, Under};
use crate::report::markdown::count;
use crate::report::{Report, Role, Table};
use crate::{cache, pages, process};
use load::Load;
use rows::{Rows, Shape};
use running::{Peer, Running};

const CPU: &str = "server's CPU, ns a key";
const P99: &str = "p99, ms";
const ONE_THREAD: &str = "keyship, 1 thread";

/// The peers that are installed and wanted. `None` if there is no client to drive them with.
fn peers(bench: &Bench, report: &mut Report) -> Option<Vec<Peer>> {
    let way_out = "put the programs of conda-forge's redis-server and valkey-server on the PATH";
    let is_wanted = bench.options.wants_peer("keyship") && bench.options.workloads.is_empty();
    if !is_wanted || !report.has("the server", "redis-benchmark", &["--version"], way_out) {
        return None;
    }
    let wanted = ["redis", "valkey"].into_iter().filter(|name| bench.options.wants_peer(name));
    Some(
        wanted
            .filter_map(|name| Peer::find(name).inspect_err(|_| report.skip(name, way_out)).ok())
            .collect(),
    )
}

pub fn strings(bench: &Bench, report: &mut Report) -> Result<()> {
    let many = ["MGET"].into_iter().chain([load::KEY; 100]);
    let loads = [
        ("`GET`, one at a time", Load::new(["GET", load::KEY], 1, 100_000), 1.0),
        ("`GET` in pipelines of 64", Load::new(["GET", load::KEY], 64, 960_000), 4.0),
        ("`MGET` of 100", Load::new(many, 1, 15_000), 3.0),
    ];
    compare(bench, report, Shape::Strings, &loads)
}

pub fn hashes(bench: &Bench, report: &mut Report) -> Result<()> {
    let words = ["HMGET", load::KEY].into_iter().chain(Shape::Hashes.columns().iter().copied());
    compare(
        bench,
        report,
        Shape::Hashes,
        &[("`HMGET` of ten columns, in pipelines of 64", Load::new(words, 64, 320_000), 3.0)],
    )
}

/// Runs each of `loads` on every server in turn. With each comes its target against Redis.
fn compare(
    bench: &Bench,
    report: &mut Report,
    shape: Shape,
    loads: &[(&str, Load, f64)],
) -> Result<()> {
    let Some(peers) = peers(bench, report) else { return Ok(()) };
    let rows = Rows::new(bench, shape)?;
    let table = rows.table(bench)?;
    // The peers load first. A machine that reclaims idle file pages would take ours meanwhile.
    let mut servers = Vec::new();
    for peer in &peers {
        let mut server = Running::peer(peer, &rows.snapshot(peer)?)?;
        server.wait_until_ready()?;
        servers.push((&*peer.name, Role::Peer, server));
    }
    for (name, flags) in [(ONE_THREAD, &["--threads", "1"][..]), ("keyship", &[])] {
        let server = Running::keyship(bench.keyship()?.command("serve").arg(&table).args(flags))?;
        servers.insert(0, (name, Role::Ours, server));
    }
    for (_, _, server) in &mut servers {
        server.wait_until_ready()?;
        rows.check(server)?;
    }
    for (title, load, target) in loads {
        let note = format!(
            "{} rows, {}. {} connections ask for random keys, all of which exist.",
            count(rows.count),
            shape.description(),
            load.connections
        );
        let mut results = Table::new(*title, note);
        for _ in 0..bench.long_rounds() {
            for (name, role, server) in &servers {
                let (cpu_before, hits_before) = (server.cpu_time()?, server.hits()?);
                let measured = load.run(bench.size, server, rows.count)?;
                let (cpu, keys) =
                    (server.cpu_time()? - cpu_before, (server.hits()? - hits_before) as f64);
                ensure!(keys >= measured.keys, "{name} found {keys} of {} keys", measured.keys);
                results
                    .row(name, *role)
                    .lower(CPU, cpu.as_secs_f64() * 1e9 / keys)
                    .higher("thousand keys a CPU second", keys / cpu.as_secs_f64() / 1e3)
                    .higher("thousand keys a second", measured.keys_a_second / 1e3)
                    .lower(P99, measured.p99);
            }
        }
        for peer in &peers {
            let what = format!("{title}: keys a CPU second ÷ {}'s", peer.name);
            report.target(what, results.ratio(&peer.name, "keyship", CPU), AtLeast(*target));
        }
        report.add(results);
    }
    Ok(())
}

pub fn start(bench: &Bench, report: &mut Report) -> Result<()> {
    const SECONDS: &str = "from the file to serving, s";
    const MEMORY: &str = "memory beyond the rows, bytes a key";
    let Some(peers) = peers(bench, report) else { return Ok(()) };
    let rows = Rows::new(bench, Shape::Strings)?;
    let mut results = Table::new(
        "Loading",
        format!(
            "{} rows, {}. keyship runs `build` on a TSV file and then `serve`. The peers get `redis-cli \
             --pipe` of commands that were made beforehand, and write nothing to disk. Memory is all \
             that is resident in the process, mapped files included. One run each.",
            count(rows.count),
            rows.shape.description()
        ),
    );
    let mut record = |name: &str, role, since: Instant, server: &Running| -> Result<()> {
        let seconds = since.elapsed().as_secs_f64();
        rows.check(server)?;
        let beyond =
            server.resident_bytes()? as f64 / rows.count as f64 - rows::STRING_BYTES as f64;
        results.row(name, role).lower(SECONDS, seconds).lower(MEMORY, beyond);
        Ok(())
    };
    let (folder, keyship) = (bench.scratch("server")?, bench.keyship()?);
    cache::read(&rows.input().path)?;
    cache::settle(&folder)?;
    let (since, table) = (Instant::now(), folder.join("table"));
    process::run(&mut keyship.build(&rows.input(), &table))?;
    let serve = || Running::keyship(keyship.command("serve").arg(&table));
    record("keyship", Role::Ours, since, serve()?.wait_until_ready()?)?;
    let since = Instant::now();
    record("keyship, a restart", Role::Reference, since, serve()?.wait_until_ready()?)?;
    for peer in &peers {
        cache::read(&rows.commands())?;
        let since = Instant::now();
        record(
            &peer.name,
            Role::Peer,
            since,
            Running::peer(peer, &folder)?.wait_until_ready()?.pipe(&rows.commands())?,
        )?;
    }
    report.target(
        "serving: memory beyond the rows' own bytes, a key",
        results.median("keyship", MEMORY),
        Under(8.0),
    );
    for peer in &peers {
        let what = format!("from a file of rows to serving them: {}'s time ÷ ours", peer.name);
        report.target(what, results.ratio(&peer.name, "keyship", SECONDS), AtLeast(5.0));
    }
    report.add(results);
    Ok(())
}

pub fn disk(bench: &Bench, report: &mut Report) -> Result<()> {
    if peers(bench, report).is_none() {
        return Ok(());
    }
    let (hot, cold) = (Rows::new(bench, Shape::Strings)?, Rows::new(bench, Shape::Hashes)?);
    let (hot_table, cold_table) = (hot.table(bench)?, cold.table(bench)?);
    let mut results = Table::new(
        "Beside a table on disk",
        "One server thread has two tables. One connection sends `GET` to the one in memory, while four \
         send pipelines of 64 `HGET` to the other, which has `--resident false` and was dropped from the \
         page cache. If the thread waited for the disk, a `GET` would take as long as such a pipeline.",
    );
    let get =
        Load { connections: 1, ..Load::new(["GET", &format!("hot:{}", load::KEY)], 1, 10_000) };
    let hget = Load {
        connections: 4,
        ..Load::new(["HGET", &format!("cold:{}", load::KEY), "city"], 64, 38_400)
    };
    for _ in 0..bench.long_rounds() {
        pages::evict(&cold_table)?;
        let mut command = bench.keyship()?.command("serve");
        command.args([
            format!("hot={}", hot_table.display()),
            format!("cold={}", cold_table.display()),
        ]);
        let mut server =
            Running::keyship(command.args(["--threads", "1", "--resident", "cold=false"]))?;
        let server = &*server.wait_until_ready()?;
        let (size, ask) = (bench.size, |load: &Load| load.run(bench.size, server, hot.count));
        let alone = ask(&get)?;
        let (beside, waiting) = thread::scope(|scope| {
            let waiting = scope.spawn(|| hget.run(size, server, cold.count));
            (ask(&get), waiting.join().expect("the load does not panic"))
        });
        for (name, measured) in [
            ("`GET` alone", alone),
            ("`GET` beside the other", beside?),
            ("a pipeline on disk", waiting?),
        ] {
            results
                .reference(name)
                .lower("median, ms", measured.median)
                .lower(P99, measured.p99)
                .plain("lasted, s", measured.keys / measured.keys_a_second);
        }
    }
    // Small pages would stay behind, where the other suites expect the table to load as it likes.
    pages::evict(&cold_table)?;
    report.add(results);
    Ok(())
}
