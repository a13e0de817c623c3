//! A replica takes the cheapest way to each shard, and ends with the same bytes whichever it is.

use keyship_artifacts::paths;
use keyship_tests::faults::damage_byte;
use keyship_tests::s3::Request;

use crate::fixture::{Origin, ROWS, URL, bytes_of};

/// Publishes a version in which one more row in a hundred has changed for each `step`.
fn publish(origin: &Origin, step: u64, flags: &str) {
    origin.publish_rows(ROWS, &format!("--shards 4 {flags}"), |id| 1 + u64::from(id % 100 < step));
}

/// Syncs the folder `cache`, asserts that it equals a whole download, and returns its GETs.
#[track_caller]
fn sync(origin: &Origin) -> Vec<Request> {
    let sandbox = &origin.sandbox;
    origin.server.take_requests();
    let report = sandbox.run(&format!("sync {URL} cache --json")).ok().json();
    let gets = origin.gets("");
    let sent = gets.iter().filter(|get| origin.server.file(&get.path).exists());
    assert_eq!(report["bytes_downloaded"], sent.map(|get| get.bytes_out).sum::<u64>());
    std::fs::remove_dir_all(sandbox.path("whole")).ok();
    sandbox.run(&format!("sync {URL} whole")).ok();
    let contents = |folder| -> Vec<_> {
        let read = |file: std::path::PathBuf| {
            (
                file.strip_prefix(sandbox.path(folder)).unwrap().to_owned(),
                std::fs::read(file).unwrap(),
            )
        };
        sandbox.files(folder).into_iter().map(read).collect()
    };
    assert!(contents("cache") == contents("whole"), "{:?}", sandbox.files("cache"));
    gets
}

/// How many patches, and how many shards' rows, `gets` fetched.
fn patches_and_shards(gets: &[Request]) -> (usize, usize) {
    let count = |part| gets.iter().filter(|get| get.path.contains(part)).count();
    (count("patches/"), count("data.bin"))
}

#[test]
fn one_patch_or_a_chain_of_them_replaces_the_download() {
    for flags in ["", "--compress", "--index sparse"] {
        let origin = Origin::new();
        publish(&origin, 0, flags);
        let whole = bytes_of(&sync(&origin));
        publish(&origin, 1, flags);
        let gets = sync(&origin);
        assert_eq!(patches_and_shards(&gets), (4, 0), "{flags}");
        assert!(bytes_of(&gets) < whole / 8, "{flags}");
        (2..5).for_each(|step| publish(&origin, step, flags));
        assert_eq!(patches_and_shards(&sync(&origin)), (12, 0), "{flags}");
    }
}

#[test]
fn a_chain_passes_versions_that_left_a_shard_alone() {
    let origin = Origin::new();
    publish(&origin, 0, "");
    sync(&origin);
    for changed in 1..6 {
        origin.publish_rows(ROWS, "--shards 4", |id| 1 + u64::from(id < changed));
    }
    assert_eq!(patches_and_shards(&sync(&origin)), (5, 0));
}

#[test]
fn a_missing_damaged_or_misplaced_patch_costs_only_its_own_shard() {
    let origin = Origin::new();
    publish(&origin, 0, "");
    sync(&origin);
    publish(&origin, 1, "");
    let files: Vec<_> = origin
        .entry(2)
        .patches
        .iter()
        .map(|patch| origin.file(&paths::patch(patch.from, patch.to)))
        .collect();
    std::fs::remove_file(&files[0]).unwrap();
    damage_byte(&files[1], 70);
    let mut other = std::fs::read(&files[3]).unwrap();
    other.resize(files[2].metadata().unwrap().len() as usize, 0);
    keyship_tests::faults::overwrite(&files[2], other);
    assert_eq!(patches_and_shards(&sync(&origin)), (4, 3));
}

#[test]
fn whole_shards_are_taken_when_a_link_is_collected_the_base_is_damaged_or_a_chain_costs_more() {
    let origin = Origin::new();
    publish(&origin, 0, "");
    sync(&origin);
    (1..3).for_each(|step| publish(&origin, step, ""));
    origin.sandbox.run(&format!("gc {URL} --keep 1 --grace 0s")).ok();
    assert_eq!(patches_and_shards(&sync(&origin)), (0, 4));

    damage_byte(origin.sandbox.path("cache").join(origin.shard_file(3, 1, "data.bin")), 100);
    publish(&origin, 3, "");
    assert_eq!(patches_and_shards(&sync(&origin)), (4, 1));

    for edition in 3..12 {
        origin.publish_rows(ROWS, "--shards 4", |id| if id % 3 == 0 { edition } else { 1 });
    }
    assert!((5..14).all(|version| origin.entry(version).patches.len() == 4));
    assert_eq!(patches_and_shards(&sync(&origin)), (0, 4));
}

#[test]
fn rows_that_were_only_indexed_anew_are_not_downloaded_again() {
    let origin = Origin::new();
    publish(&origin, 0, "");
    sync(&origin);
    publish(&origin, 0, "--index compact --no-patches");
    let gets = sync(&origin);
    assert_eq!(patches_and_shards(&gets), (0, 0));
    assert_eq!(gets.iter().filter(|get| get.path.ends_with("index.bin")).count(), 4);
}
