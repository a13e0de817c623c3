//! Damage to the tables of `--compress-level max`, whose rows mean nothing without their codebook.

use std::fs;
use std::path::Path;

use keyship_reader::{Result, Table, Value};
use keyship_tests::Sandbox;

use crate::reader::{Judge, flip_each};

/// Every row, as a scan gives it and then as the lookup of its key does.
fn read_all(root: &Path) -> Result<Vec<String>> {
    let (table, mut rows) = (Table::open(root)?, Vec::new());
    for row in table.scan() {
        let row = row?;
        let key = table.key_columns().map(|column| row.get::<Value>(&column.name));
        let found = table.get_all(&key.collect::<Result<Vec<_>>>()?[..])?;
        rows.push(format!("{row:?} {found:?}"));
    }
    Ok(rows)
}

#[test]
fn a_flipped_byte_in_pieces_bits_or_their_codebook_is_an_error_that_names_the_file() {
    let sandbox = Sandbox::new();
    let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("golden/format-2/max-documents");
    for path in sandbox.files(golden.to_str().unwrap()) {
        let name = path.strip_prefix(&golden).unwrap().display();
        sandbox.write(&format!("t/{name}"), fs::read(&path).unwrap());
    }
    let root = sandbox.path("t");
    let right = read_all(&root).unwrap();
    for path in sandbox.files("t/shards") {
        let file = path.strip_prefix(&root).unwrap().to_str().unwrap();
        let size = fs::metadata(&path).unwrap().len() as usize;
        flip_each(&path, (0..size).step_by(size / 40 + 1), |at| {
            let mut judge = Judge { file, errors: 0 };
            judge.expects(read_all(&root), right.clone());
            assert_eq!(judge.errors, 1, "{file} at {at}");
        });
    }
}
