//! The side files in which a replica keeps its tag lines.

#![cfg(unix)]

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use keyship_reader::{Replica, Table};
use keyship_tests::faults::overwrite;

use crate::fixture::{Origin, ROWS, URL, assert_edition, eventually};

const SYNC: &str = "sync s3://bucket/t cache";

/// Each side file, with what tells it from one that was made again.
fn side_files(origin: &Origin) -> Vec<(PathBuf, u64, i64)> {
    let files = origin.sandbox.files("cache/tag-lines").into_iter();
    let identify = |file: PathBuf| file.metadata().ok().map(|it| (file, it.ino(), it.mtime_nsec()));
    files.filter_map(identify).collect()
}

#[test]
fn only_changed_shards_are_unfolded_before_the_swap_and_their_files_go_with_them() {
    let origin = Origin::with_table();
    origin.sandbox.run(SYNC).ok();
    let first = side_files(&origin);
    assert!(first.len() == 4 && first[0].0.metadata().unwrap().permissions().readonly());
    let (folder, (counted, counts)) =
        (origin.sandbox.path("cache/tag-lines"), std::sync::mpsc::channel());
    let builder =
        origin.replica().validate(move |_| Ok(counted.send(fs::read_dir(&folder)?.count())?));
    let replica = builder.start().unwrap();
    assert_eq!(side_files(&origin), first);

    origin.publish_rows(ROWS + 1, "--shards 4", |_| 1);
    assert_edition(&replica.refresh().unwrap(), 1);
    assert_eq!(Vec::from_iter(counts.try_iter()), [4, 5]);
    eventually(|| side_files(&origin).len() == 4);
    assert_eq!(side_files(&origin).iter().filter(|file| first.contains(file)).count(), 3);
    assert!(!origin.file("tag-lines").exists());
    origin.sandbox.run("verify cache").ok();
}

#[test]
fn files_that_an_older_release_or_a_kill_left_behind_are_cleaned_up_and_others_are_not() {
    let origin = Origin::with_table();
    origin.sandbox.run(SYNC).ok();
    let sound = side_files(&origin);
    fs::write(sound[0].0.with_extension("1-0"), "unfinished").unwrap();
    origin.sandbox.write(&format!("cache/tag-lines/{}", "0".repeat(32)), "its shard is gone");
    let foreign = origin.sandbox.write("cache/tag-lines/notes.txt", "");
    origin.sandbox.run(SYNC).ok();
    fs::remove_file(foreign).unwrap();
    assert_eq!(side_files(&origin), sound);
}

#[test]
fn none_are_made_when_turned_off_or_for_a_table_that_cannot_use_them() {
    let origin = Origin::with_table();
    origin.sandbox.run(&format!("{SYNC} --no-tag-lines")).ok();
    for builder in [origin.replica().tag_lines(false), origin.replica().resident(false)] {
        assert_edition(&builder.start().unwrap().snapshot(), 1);
    }
    for flags in ["--index sparse", "--keyless 16"] {
        origin.publish_rows(ROWS, &format!("--force {flags}"), |_| 2);
        origin.sandbox.run(SYNC).ok();
    }
    assert!(!origin.sandbox.path("cache/tag-lines").exists());
}

#[test]
fn a_folder_that_takes_no_side_file_or_is_no_replica_is_served_all_the_same() {
    let origin = Origin::with_table();
    // Permissions would not stop root, so a file stands in the folder's place.
    origin.sandbox.write("cache/tag-lines", "");
    origin.sandbox.run(SYNC).ok();
    assert_edition(&origin.replica().start().unwrap().snapshot(), 1);

    origin.server.go_down();
    let in_place = Replica::builder(URL, origin.file("")).settings(origin.server.env());
    assert_edition(&in_place.start().unwrap().snapshot(), 1);
    assert!(!origin.file("tag-lines").exists());
}

#[test]
fn a_side_file_that_changes_under_its_map_is_noticed_and_made_again_with_no_store() {
    let origin = Origin::new();
    // Enough keys for their lines to be mapped.
    origin.publish_rows(20 * ROWS, "--shards 1", |_| 1);
    let replica = origin.replica().start().unwrap();
    let (file, ..) = side_files(&origin).remove(0);
    let sound = fs::read(&file).unwrap();
    assert!(sound.len() > 64 << 10);
    origin.server.go_down();
    for contents in [vec![0; sound.len()], Vec::new()] {
        let table = Table::open(origin.sandbox.path("cache")).unwrap();
        table.warm().unwrap();
        overwrite(&file, contents);
        assert!(table.warm().unwrap_err().to_string().contains("tag-lines"));
        let reopened = table.reopen().unwrap().unwrap();
        reopened.warm().unwrap();
        assert_edition(&reopened, 1);
        assert!(replica.refresh().is_err());
        assert_edition(&replica.snapshot(), 1);
        assert!(fs::read(&file).unwrap() == sound);
    }
}
