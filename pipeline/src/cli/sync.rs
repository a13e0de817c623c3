//! `keyship sync`.

use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use clap::Args;
use keyship_artifacts::{Error, ErrorKind, Result};
use keyship_reader::{Replica, Sidecar, Table};
use serde::Serialize;
use signal_hook::consts::{SIGINT, SIGTERM};

use super::output::{Output, counted, say};
use super::shard_list::ShardList;
use super::watch::progress_bar;
use crate::options::{Size, parse_size, parse_time};

const TICK: Duration = Duration::from_millis(100);

const EXAMPLES: &str = "\
Examples:
  keyship sync s3://bucket/tables/users /var/cache/users
  keyship sync https://cdn.example.com/users users --watch --interval 1m --rate-limit 50MB
  keyship sync s3://bucket/tables/users users --shards 1/4      shards 1, 5, 9 and so on

DIR is then a table itself. It always holds a whole, verified version, so the command can be
killed at any moment, and carries on where it was. It also mends a damaged DIR.";

/// Copy a table's newest version to a local folder, fetching only what it lacks
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct SyncArgs {
    /// The table's folder or URL
    table: String,

    /// The folder to keep it in
    dir: PathBuf,

    /// Keep running, and fetch each new version
    #[arg(long)]
    watch: bool,

    /// The mean time between looks at the table
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_time, requires = "watch")]
    interval: Duration,

    /// Fetch this version, not the newest
    #[arg(long, value_name = "N")]
    version: Option<u64>,

    /// Hold only these shards, counted from 0: as in 0,2,8-11, or I/N for every Nth from I
    #[arg(long, value_name = "LIST")]
    shards: Option<ShardList>,

    /// Download at most this much a second, as in 50MB
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    rate_limit: Option<u64>,

    /// Do not unfold the index into tag lines, which make lookups in memory about twice as fast
    /// and take up to 3.4 bytes a key
    #[arg(long)]
    no_tag_lines: bool,

    /// Print one JSON object for each version: {version, bytes_downloaded, ...}
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Synced {
    version: u64,
    bytes_downloaded: u64,
    shards_held: usize,
    shard_count: u32,
}

impl SyncArgs {
    pub(super) fn run(self) -> Result<()> {
        let mut builder = Replica::builder(&self.table, &self.dir).poll_interval(self.interval);
        builder = builder.rate_limit(self.rate_limit.unwrap_or(0)).tag_lines(!self.no_tag_lines);
        if let Some(version) = self.version {
            builder = builder.pin(version);
        }
        if let Some(list) = self.shards.clone() {
            builder = builder.shards(move |shard| list.contains(shard));
        }
        let mut sidecar = builder.sidecar()?;
        for signal in [SIGINT, SIGTERM].into_iter().filter(|_| self.watch) {
            // The folder is sound at every moment, so there is nothing to finish first.
            signal_hook::flag::register_conditional_shutdown(
                signal,
                0,
                Arc::new(AtomicBool::new(true)),
            )
            .map_err(|error| Error::io("listening for signals", &error))?;
        }
        let (meter, mut reported, mut last_error) = (sidecar.download_meter(), 0, None);
        for is_first in std::iter::once(true).chain(std::iter::repeat(false)) {
            match with_progress(&mut sidecar) {
                Ok(changed) => {
                    if last_error.take().is_some() {
                        say("note: following the table again");
                    }
                    let before = std::mem::replace(&mut reported, meter().0);
                    changed.map_or(Ok(()), |table| self.report(&table, reported - before))?;
                }
                Err(error) if !self.watch || (is_first && error.kind() == ErrorKind::FixCall) => {
                    return Err(error);
                }
                Err(error) if last_error.as_ref() == Some(&error) => {}
                Err(error) => say(format_args!("warning: {}", last_error.insert(error))),
            }
            if !self.watch {
                break;
            }
            sidecar.wait_for_next_poll();
        }
        Ok(())
    }

    fn report(&self, table: &Table, bytes_downloaded: u64) -> Result<()> {
        let (version, shard_count, mut out) =
            (table.version(), table.shard_count(), Output::default());
        let shards_held = (0..shard_count).filter(|&shard| table.holds_shard(shard)).count();
        self.shards.iter().for_each(|list| list.note_excess(shard_count));
        if self.json {
            return out.json(&Synced { version, bytes_downloaded, shards_held, shard_count });
        }
        let held = match shards_held == shard_count as usize {
            true => counted(table.row_count(), "row"),
            false => format!("{shards_held} of {}", counted(shard_count.into(), "shard")),
        };
        let (dir, size) = (self.dir.display(), Size(bytes_downloaded));
        out.line(format_args!("{dir} is at version {version}: {held}; downloaded {size}"))?;
        out.flush()
    }
}

fn with_progress(sidecar: &mut Sidecar) -> Result<Option<Table>> {
    let meter = sidecar.download_meter();
    let (before, _) = meter();
    std::thread::scope(|scope| {
        let (_running, ended) = mpsc::channel::<()>();
        scope.spawn(move || {
            let bar = progress_bar();
            while ended.recv_timeout(TICK) == Err(mpsc::RecvTimeoutError::Timeout) {
                let (done, expected) = meter();
                if expected > before {
                    bar.set_message(if done < expected { "download" } else { "verify" });
                    bar.set_length(expected.max(done) - before);
                    bar.set_position(done - before);
                }
            }
            bar.finish_and_clear();
        });
        sidecar.sync()
    })
}
