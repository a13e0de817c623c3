//! One run of `redis-benchmark`.

use anyhow::{Context, Result};

use super::running::Running;
use crate::options::Size;
use crate::process;

/// `redis-benchmark` puts twelve random digits in place of the last part.
pub const KEY: &str = "key:__rand_int__";

pub struct Load {
    pub words: Vec<String>,
    pub pipeline: usize,
    /// At the full size.
    pub requests: usize,
    pub connections: usize,
}

pub struct Measured {
    pub keys: f64,
    pub keys_a_second: f64,
    /// In milliseconds, for a whole pipeline.
    pub median: f64,
    pub p99: f64,
}

impl Load {
    /// With `redis-benchmark`'s own number of connections.
    pub fn new<'a>(
        words: impl IntoIterator<Item = &'a str>,
        pipeline: usize,
        requests: usize,
    ) -> Self {
        Self {
            words: words.into_iter().map(str::to_owned).collect(),
            pipeline,
            requests,
            connections: 50,
        }
    }

    /// Asks `server` for keys among the first `rows`.
    pub fn run(&self, size: Size, server: &Running, rows: usize) -> Result<Measured> {
        let requests = self.requests / size.pick(100, 4, 1);
        let mut command = server.client("redis-benchmark");
        for (flag, number) in
            [("-n", requests), ("-r", rows), ("-P", self.pipeline), ("-c", self.connections)]
        {
            command.args([flag, &number.to_string()]);
        }
        let printed = process::run(command.arg("--csv").args(&self.words))?.stdout;
        // "test","rps","avg","min","p50","p95","p99","max"
        let fields: Vec<_> = printed.lines().last().unwrap_or_default().rsplit(',').collect();
        let from_end = |nth: usize| -> Result<f64> {
            fields
                .get(nth)
                .and_then(|field| field.trim_matches('"').parse().ok())
                .with_context(|| format!("redis-benchmark printed {printed}"))
        };
        let keys = self.words.iter().filter(|word| word.ends_with(KEY)).count() as f64;
        Ok(Measured {
            keys: keys * requests as f64,
            keys_a_second: keys * from_end(6)?,
            median: from_end(3)?,
            p99: from_end(1)?,
        })
    }
}
