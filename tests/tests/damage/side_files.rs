//! Each kind of damage to a replica's tag lines, which no answer may rest on.

use std::fs;

use keyship_reader::{Replica, Table};
use keyship_tests::faults::overwrite;

use crate::fixture::{Fixture, KEYS, row};

fn assert_right(table: &Table) {
    let keys = (0..KEYS + 20).map(|nth| format!("id{nth}"));
    for (nth, (key, batched)) in keys.clone().zip(table.get_many(keys)).enumerate() {
        for found in [table.get(&key), batched] {
            let note = found.unwrap().map(|row| row.get::<String>("note").unwrap());
            assert_eq!(note.as_ref(), (nth < KEYS).then_some(&row(2, nth)[3]));
        }
    }
}

#[test]
fn a_damaged_or_foreign_side_file_changes_no_answer_and_is_made_again() {
    let sandbox = Fixture::new().sandbox;
    sandbox.run("sync t cache").ok();
    let [file, other] = &sandbox.files("cache/tag-lines")[..] else { panic!("one for each shard") };
    let sound = fs::read(file).unwrap();
    for at in 0..sound.len() {
        let mut flipped = sound.clone();
        flipped[at] ^= 1 << (at % 8);
        overwrite(file, flipped);
        assert_right(&Table::open(sandbox.path("cache")).unwrap());
    }
    let (cut, extended) = (sound[..sound.len() - 1].to_vec(), [&sound[..], b"0"].concat());
    for damaged in [Vec::new(), cut, extended, vec![0; sound.len()], fs::read(other).unwrap()] {
        overwrite(file, damaged);
        assert_right(&Table::open(sandbox.path("cache")).unwrap());
        let replica = Replica::builder(sandbox.path("t"), sandbox.path("cache")).start().unwrap();
        assert_right(&replica.snapshot());
        assert_eq!(fs::read(file).unwrap(), sound);
    }
}
