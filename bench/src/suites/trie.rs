//! The claim of the paper on entropy-coded tries: about 2.5 bits a key, in large enough buckets.

use anyhow::Result;
use keyship_artifacts::trie::counted::bits_per_key;

use crate::bench::Bench;
use crate::report::{Report, Table, markdown};
use crate::workloads::mix;

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let count = 2_000_000 / bench.size.divisor() as u64;
    let mut hashes: Vec<_> = (0..count).map(|number| mix(number, 11)).collect();
    hashes.sort_unstable();
    let note = format!(
        "{} random hashes under `--index compact`, directory included.",
        markdown::count(hashes.len())
    );
    let mut table = Table::new("Entropy-coded tries", note);
    for bucket in [8, 16, 32, 64, 128, 256, 512] {
        table
            .ours(&format!("{bucket} keys a bucket"))
            .lower("bits a key", bits_per_key(&hashes, bucket));
    }
    table.reference("the paper's figure, at 256").lower("bits a key", 2.51);
    report.add(table);
    Ok(())
}
