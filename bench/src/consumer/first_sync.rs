//! A first sync beside a plain download of the same files.

use std::fs::{self, File};
use std::io::{BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use keyship_artifacts::manifest::Manifest;
use keyship_artifacts::paths;

use super::server::{Server, read_head};
use crate::bench::Bench;
use crate::process;
use crate::report::{Bound::AtMost, Report, Table};
use crate::workloads::Workload;

const CONNECTIONS: usize = 4;
const PLAIN: &str = "plain download";
const SYNC: &str = "`keyship sync`";
const START: &str = "`Replica` started, verified and warm";

pub fn run(
    bench: &Bench,
    report: &mut Report,
    workload: &Workload,
    server: &Server,
    table: &Path,
) -> Result<()> {
    let keyship = bench.keyship()?;
    let digest = keyship.info(table)?["digest"]
        .as_str()
        .and_then(|text| text.parse().ok())
        .context("no digest")?;
    let manifest =
        Manifest::decode(&fs::read(table.join(paths::manifest(digest)))?, digest, &"manifest")?;
    let files = manifest.shards.iter().flat_map(|shard| {
        shard.files().map(|(file, info)| (paths::shard_file(shard.id(), file), info.bytes))
    });
    let mut files: Vec<_> = files.collect();
    // Largest first, so that the connections get equal shares.
    files.sort_by_key(|&(_, bytes)| std::cmp::Reverse(bytes));
    let megabytes = files.iter().map(|file| file.1).sum::<u64>() as f64 / 1e6;

    let note = format!(
        "{megabytes:.0} MB from a web server on loopback, until the files are on the disk. The plain \
         download uses {CONNECTIONS} connections and checks nothing."
    );
    let mut figures = Table::new(format!("A first sync: {}", workload.name), note);
    for _ in 0..bench.long_rounds() {
        for name in [SYNC, START, PLAIN] {
            let (folder, start) = (bench.scratch("first-sync")?, Instant::now());
            let _running = match name {
                SYNC => process::run(keyship.command("sync").arg(server.url()).arg(&*folder))
                    .map(|_| None)?,
                START => Some(super::replica(server, &folder).start()?),
                _ => download(server, &files, &folder).map(|()| None)?,
            };
            let seconds = start.elapsed().as_secs_f64();
            let row = if name == PLAIN { figures.reference(name) } else { figures.ours(name) };
            row.lower("seconds", seconds).higher("MB/s", megabytes / seconds);
        }
    }
    let what = format!("{}: a first sync's time ÷ a plain download's", workload.name);
    report.target(what, figures.ratio(SYNC, PLAIN, "seconds"), AtMost(1.5));
    report.add(figures);
    Ok(())
}

fn download(server: &Server, files: &[(String, u64)], folder: &Path) -> Result<()> {
    let fetch = |first: usize| {
        let (mut socket, mut buffer) =
            (BufReader::new(TcpStream::connect(server.address)?), vec![0; 1 << 20]);
        for (path, bytes) in files.iter().skip(first).step_by(CONNECTIONS) {
            socket.get_mut().write_all(format!("GET /{path} HTTP/1.1\r\n\r\n").as_bytes())?;
            ensure!(
                read_head(&mut socket)?.contains(&format!("content-length: {bytes}")),
                "{path} was refused"
            );
            let mut file = File::create(folder.join(path.replace('/', "-")))?;
            for start in (0..*bytes).step_by(buffer.len()) {
                let piece = (bytes - start).min(buffer.len() as u64) as usize;
                socket.read_exact(&mut buffer[..piece])?;
                file.write_all(&buffer[..piece])?;
            }
            file.sync_all()?;
        }
        Ok(())
    };
    thread::scope(|scope| {
        let threads: Vec<_> =
            (0..CONNECTIONS).map(|first| scope.spawn(move || fetch(first))).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("no panic"))
    })
}
