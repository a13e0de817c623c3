//! The suites. To add one, write a module with a `run` function and give it a line in [`ALL`].
//!
//! ```ignore
//! pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
//!     let mut table = Table::new("ids", "How this was measured.");
//!     for _ in 0..bench.rounds() {
//!         table.ours("keyship").lower("get, ns", time_ours()?); // a cell shows its median
//!         table.peer("other").lower("get, ns", time_other()?);
//!     }
//!     report.target("`get`: other's time ÷ ours", table.ratio("other", "keyship", "get, ns"), AtLeast(2.0));
//!     report.add(table);
//!     Ok(())
//! }
//! ```

use anyhow::Result;

use crate::bench::Bench;
use crate::report::Report;

pub struct Suite {
    /// For `--suites`, and for its markers in the page.
    pub name: &'static str,
    /// Its heading, if the page has no place for it yet.
    pub title: &'static str,
    pub run: fn(&Bench, &mut Report) -> Result<()>,
}

pub const ALL: &[Suite] = &[];
