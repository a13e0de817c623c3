//! A file that another program changes while a table has it mapped.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use keyship_reader::{ErrorKind, Table};
use keyship_tests::faults::{damage_byte, force_open, overwrite};

use crate::fixture::{Origin, ROWS, URL, assert_edition, eventually, value};

const SYNC: &str = "sync s3://bucket/t cache";

/// A table of one shard, whose rows are large enough to be mapped, and their file in the cache.
fn synced() -> (Origin, PathBuf) {
    let origin = Origin::new();
    origin.publish_rows(ROWS, "--shards 1", |_| 1);
    origin.sandbox.run(SYNC).ok();
    let data = origin.sandbox.path("cache").join(origin.shard_file(1, 0, "data.bin"));
    assert!(data.metadata().unwrap().len() > 64 << 10);
    (origin, data)
}

fn warm_table(origin: &Origin) -> Table {
    let table = Table::open(origin.sandbox.path("cache")).unwrap();
    table.warm().unwrap();
    table
}

/// Gives every row a value that looks as sound as its own.
fn forge_rows(file: &Path) {
    let forged = fs::read(file).unwrap().into_iter().map(|it| if it == b':' { b';' } else { it });
    overwrite(file, Vec::from_iter(forged));
}

const HARMS: [fn(&Path); 5] = [
    forge_rows,
    |file| overwrite(file, ""),
    // As `cp -p` does.
    |file| {
        let modified = file.metadata().unwrap().modified().unwrap();
        forge_rows(file);
        force_open(file).set_modified(modified).unwrap();
    },
    // The map's own file has no name any more, and a sound one has taken it.
    |file| {
        let sound = fs::read(file).unwrap();
        overwrite(file, &sound[..5000]);
        fs::remove_file(file).and_then(|()| fs::write(file, sound)).unwrap();
    },
    |file| {
        forge_rows(file);
        fs::remove_file(file).unwrap();
    },
];

#[track_caller]
fn assert_refuses_every_row(table: &Table) {
    for (id, batched) in (0..ROWS).zip(table.get_many(0..ROWS)) {
        for error in [table.get(id).unwrap_err(), batched.unwrap_err()] {
            assert!(
                error.kind() == ErrorKind::FetchAgain && error.to_string().contains("data.bin")
            );
        }
    }
    assert!(table.scan().next().unwrap().is_err());
}

#[test]
fn warm_notices_a_changed_file_no_row_is_read_after_it_and_a_sync_and_a_reopen_are_the_cure() {
    let (origin, data) = synced();
    for harm in HARMS {
        let table = warm_table(&origin);
        harm(&data);
        assert!(table.warm().unwrap_err().to_string().contains("data.bin"));
        assert_refuses_every_row(&table);
        origin.sandbox.run(SYNC).ok();
        let reopened = table.reopen().unwrap().unwrap();
        assert_edition(&reopened, 1);
        assert!(reopened.reopen().unwrap().is_none());
    }
}

#[test]
fn reopen_notices_a_changed_file_by_itself_even_in_a_table_that_stays_at_its_version() {
    let (origin, data) = synced();
    let table = Table::options().version(1).open(origin.sandbox.path("cache")).unwrap();
    assert_edition(&table, 1);
    overwrite(&data, "");
    assert_eq!(table.reopen().unwrap_err().kind(), ErrorKind::FetchAgain);
    assert_refuses_every_row(&table);
    origin.sandbox.run(SYNC).ok();
    assert_edition(&table.reopen().unwrap().unwrap(), 1);
}

#[test]
fn a_table_that_was_opened_on_a_damaged_file_is_reopened_once_that_is_mended() {
    // One is mapped, and the others are small enough to be read.
    for shards in [1, 8] {
        let origin = Origin::new();
        origin.publish_rows(ROWS, &format!("--shards {shards}"), |_| 1);
        origin.sandbox.run(SYNC).ok();
        damage_byte(origin.sandbox.path("cache").join(origin.shard_file(1, 0, "data.bin")), 9);
        let table = Table::open(origin.sandbox.path("cache")).unwrap();
        assert!((0..ROWS).any(|id| table.get(id).is_err()));
        origin.sandbox.run(SYNC).ok();
        assert_edition(&table.reopen().unwrap().unwrap(), 1);
    }
}

#[test]
fn a_file_that_is_linked_copied_over_with_its_own_bytes_or_deleted_disturbs_nothing() {
    let (origin, data) = synced();
    let table = warm_table(&origin);
    fs::hard_link(&data, origin.sandbox.path("link")).unwrap();
    assert!(table.reopen().unwrap().is_none());
    overwrite(&data, fs::read(&data).unwrap());
    table.warm().unwrap();
    fs::remove_file(&data).unwrap();
    table.warm().unwrap();
    assert_edition(&table, 1);
}

#[test]
fn a_replicas_poll_fetches_a_changed_file_again_and_serves_no_wrong_row_while_it_cannot() {
    let (origin, data) = synced();
    let replica = origin.replica().start().unwrap();
    for harm in HARMS {
        harm(&data);
        assert_edition(&replica.refresh().unwrap(), 1);
    }
    drop(replica);

    let replica = origin.replica().poll_interval(Duration::from_millis(20)).start().unwrap();
    origin.server.go_down();
    forge_rows(&data);
    let names_file = |error: keyship_reader::Error| error.to_string().contains("data.bin: damaged");
    eventually(|| replica.status().last_error.is_some_and(names_file));
    assert_refuses_every_row(&replica.snapshot());
    origin.server.recover();
    eventually(|| replica.snapshot().get(0).is_ok());
    assert_edition(&replica.snapshot(), 1);
}

#[test]
fn the_served_version_is_mended_though_a_newer_one_is_refused() {
    let (origin, data) = synced();
    let only_first = |table: &Table| if table.version() == 1 { Ok(()) } else { Err("no".into()) };
    let replica = origin.replica().validate(only_first).start().unwrap();
    origin.publish_rows(ROWS, "--shards 1", |_| 2);
    forge_rows(&data);
    assert_eq!(replica.refresh().unwrap_err().kind(), ErrorKind::Review);
    assert_eq!(replica.snapshot().get(7).unwrap().unwrap().get("value"), Ok(value(7, 1)));
}

#[test]
fn a_sidecar_mends_a_file_that_changes_between_its_polls() {
    let (origin, data) = synced();
    let mut sidecar = origin.replica().sidecar().unwrap();
    sidecar.sync().unwrap();
    forge_rows(&data);
    sidecar.sync().unwrap();
    assert_edition(&warm_table(&origin), 1);
}

#[cfg(unix)]
#[test]
fn shards_are_read_only_whether_built_downloaded_or_patched() {
    let (origin, _) = synced();
    let assert_read_only = |folder: &str| {
        let files = origin.sandbox.files(&format!("{folder}/shards"));
        assert!(!files.is_empty());
        assert!(files.iter().all(|file| file.metadata().unwrap().permissions().readonly()));
    };
    assert_read_only("cache");
    origin.publish_rows(ROWS, "--shards 1", |id| 1 + u64::from(id == 7));
    origin.server.take_requests();
    origin.sandbox.run(&format!("sync {URL} cache")).ok();
    assert_eq!(origin.gets("patches/").len(), 1);
    assert_read_only("cache");
    origin.sandbox.run("build rows.csv --key id --to built").ok();
    assert_read_only("built");
}
