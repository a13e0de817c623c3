//! The same rows as a TSV file, as Redis commands, and as each server keeps them.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::running::{Peer, Running};
use crate::bench::Bench;
use crate::workloads::Input;
use crate::{cache, process};

/// A key and a value of [`Shape::Strings`].
pub const STRING_BYTES: usize = 16 + 32;

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Strings,
    Hashes,
}

impl Shape {
    pub fn columns(self) -> &'static [&'static str] {
        match self {
            Self::Strings => &["value"],
            Self::Hashes => &[
                "age", "visits", "orders", "seen", "spent", "score", "risk", "city", "plan",
                "device",
            ],
        }
    }

    pub fn description(self) -> &'static str {
        match self {
            Self::Strings => "each a key of 16 bytes and a text of 32",
            Self::Hashes => {
                "each a key of 16 bytes, four integers, three floats and three short texts"
            }
        }
    }

    /// The key, and then each column as keyship prints it.
    fn row(self, number: usize) -> Vec<String> {
        let (mut random, mut row) =
            (Rng::with_seed(number as u64), vec![format!("key:{number:012}")]);
        let text =
            |random: &mut Rng, length| (0..length).map(|_| random.lowercase()).collect::<String>();
        match self {
            Self::Strings => row.push(text(&mut random, 32)),
            Self::Hashes => {
                row.extend(
                    [100, 10_000, 500, 2_000_000_000].map(|bound| random.u64(..bound).to_string()),
                );
                row.extend(
                    [100_000, 10_000, 100]
                        .map(|bound| format!("{:?}", f64::from(random.u32(..bound)) / 100.0)),
                );
                row.extend([6..12, 4..6, 5..9].map(|lengths| {
                    let length = random.usize(lengths);
                    text(&mut random, length)
                }));
            }
        }
        row
    }
}

pub struct Rows {
    pub shape: Shape,
    pub count: usize,
    folder: PathBuf,
    recipe: String,
}

impl Rows {
    pub fn new(bench: &Bench, shape: Shape) -> Result<Self> {
        let (count, folder) = (
            10_000_000 / bench.size.divisor(),
            bench.folder().join(format!("server-{shape:?}").to_lowercase()),
        );
        let rows = Self { shape, count, folder, recipe: format!("{count} {:?}", shape.row(1)) };
        cache::keep(&rows.folder.join("input"), &rows.recipe, |_| rows.write())?;
        Ok(rows)
    }

    fn write(&self) -> Result<()> {
        let (mut text, mut commands) = (
            BufWriter::new(File::create(self.input().path)?),
            BufWriter::new(File::create(self.commands())?),
        );
        writeln!(text, "key\t{}", self.shape.columns().join("\t"))?;
        for row in (0..self.count).map(|number| self.shape.row(number)) {
            writeln!(text, "{}", row.join("\t"))?;
            let pairs = self
                .shape
                .columns()
                .iter()
                .zip(&row[1..])
                .flat_map(|(name, value)| [*name, value.as_str()]);
            let words: Vec<&str> = match self.shape {
                Shape::Strings => vec!["SET", &row[0], &row[1]],
                Shape::Hashes => ["HSET", &row[0]].into_iter().chain(pairs).collect(),
            };
            write!(commands, "*{}\r\n", words.len())?;
            words.iter().try_for_each(|word| write!(commands, "${}\r\n{word}\r\n", word.len()))?;
        }
        Ok(text.flush().and(commands.flush())?)
    }

    pub fn input(&self) -> Input {
        Input { path: self.folder.join("input/rows.tsv"), flags: &["--infer-types"] }
    }

    pub fn commands(&self) -> PathBuf {
        self.folder.join("input/commands.resp")
    }

    pub fn table(&self, bench: &Bench) -> Result<PathBuf> {
        let (keyship, table) = (bench.keyship()?, self.folder.join("keyship"));
        let recipe = format!("{} {:x}", self.recipe, keyship.fingerprint);
        cache::keep(&table, &recipe, |table| {
            process::run(&mut keyship.build(&self.input(), table)).map(drop)
        })?;
        Ok(table)
    }

    /// A folder from which `peer` starts with these rows.
    pub fn snapshot(&self, peer: &Peer) -> Result<PathBuf> {
        let folder = self.folder.join(&peer.program);
        cache::keep(&folder, &format!("{} {}", self.recipe, peer.name), |folder| {
            Running::peer(peer, folder)?
                .wait_until_ready()?
                .pipe(&self.commands())?
                .ask(&["SAVE"])
                .map(drop)
        })?;
        Ok(folder)
    }

    /// Fails unless `server` has all rows, and gives the right text for some.
    pub fn check(&self, server: &Running) -> Result<()> {
        ensure!(server.ask(&["DBSIZE"])?.trim() == self.count.to_string(), "rows are missing");
        for row in [0, self.count / 3, self.count - 1].map(|number| self.shape.row(number)) {
            let reply = match self.shape {
                Shape::Strings => server.ask(&["GET", &row[0]]),
                Shape::Hashes => server.ask(&[&["HMGET", &row[0]], self.shape.columns()].concat()),
            }?;
            ensure!(reply.lines().eq(&row[1..]), "{row:?} came back as {reply:?}");
        }
        Ok(())
    }
}
