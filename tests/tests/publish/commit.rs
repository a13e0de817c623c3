//! Publishing, going back and repairing, on a disk and in a bucket alike.

use std::fs;

use keyship::ErrorKind;
use keyship::internal::{NewVersion, Outcome, PublishOptions, Publisher, location_of};
use keyship::publish::{self, VersionState};
use keyship_artifacts::log::{LogEntry, Reason};
use keyship_artifacts::manifest::ShardFile;
use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::{FORMAT, Version, paths};
use keyship_store::{Store, block_on};
use keyship_tests::faults::damage_byte;

use crate::fixture::*;

fn begin_with(store: &Store, force: bool, repair: bool) -> Publisher {
    Publisher::begin_in(store.clone(), PublishOptions { force, repair, ..Default::default() })
        .unwrap()
}

fn published(outcome: keyship::Result<Outcome>) -> LogEntry {
    match outcome.unwrap() {
        Outcome::Published(entry) => entry,
        other => panic!("{other:?}"),
    }
}

#[test]
fn versions_form_a_chain_and_share_the_shards_that_did_not_change() {
    on_disk_and_s3(|store, _| {
        let first = published(build(store, &["a", "b"]));
        assert_holds_only(store, &["a", "b"]);
        assert_eq!(build(store, &["a", "b"]), Ok(Outcome::Unchanged(first.clone())));

        let publisher = begin(store).unwrap();
        ship(&publisher, &["a", "c"]).unwrap();
        let uploads = publisher.flush().unwrap();
        assert_eq!((uploads.shards_reused, uploads.bytes_uploaded), (1, shard("c").bytes()));
        let second = published(publisher.commit(version(&["a", "c"])));
        assert_eq!((second.version, second.table_id), (Version(2), first.table_id));
        assert_eq!(second.previous, Some(first.digest()));
        assert_eq!(read(store, None).unwrap(), ["a", "c"]);
        assert_eq!(read(store, Some(1)).unwrap(), ["a", "b"]);
        refused(read(store, Some(3)), &["no version 3", "newest is 2"]);
    });
}

#[test]
fn each_gate_refuses_with_its_cause_and_force_passes_it() {
    type Change = fn(&mut NewVersion);
    let gates: [(Change, &str); 5] = [
        (|new| new.manifest.shards[0].rows = 0, "empty"),
        (|new| new.manifest.shards[0].rows = 4, "4 rows, under half of the 10"),
        (|new| new.manifest.plan.key = vec![1], "key would change from \"k\""),
        (|new| new.manifest.plan.columns.truncate(1), "\"v\" of version 1 would be dropped"),
        (|new| new.manifest.plan.columns[1].data_type = DataType::Text, "from int64"),
    ];
    for (change, cause) in gates {
        let (_dir, store) = local_table();
        build(&store, &["a"]).unwrap();
        let mut new = version(&["a"]);
        change(&mut new);
        let kind = refused(begin(&store).unwrap().commit(new.clone()), &[cause, "--force"]);
        assert_eq!(kind, ErrorKind::Review);
        assert_eq!(published(begin_with(&store, true, false).commit(new.clone())).version.0, 2);
        assert!(matches!(begin(&store).unwrap().commit(new), Ok(Outcome::Unchanged(_))));
    }
}

#[test]
fn exactly_half_the_rows_and_an_added_column_pass_the_gates() {
    let (_dir, store) = local_table();
    build(&store, &["a"]).unwrap();
    let mut new = version(&["a"]);
    new.manifest.shards[0].rows = 5;
    new.manifest.plan.columns.insert(0, Column::new("added", DataType::Bool));
    new.manifest.plan.key = vec![1];
    published(begin(&store).unwrap().commit(new));
}

#[test]
fn a_stalled_build_never_replaces_a_newer_one_unless_it_is_forced() {
    on_disk_and_s3(|store, _| {
        build(store, &["sunday"]).unwrap();
        let [monday, same, forced] = [false, false, true].map(|f| begin_with(store, f, false));
        ship(&monday, &["monday"]).unwrap();
        let tuesday = published(build(store, &["tuesday"]));
        let lost = Ok(Outcome::LostRace(tuesday.clone()));
        assert_eq!(monday.commit(version(&["monday"])), lost);
        assert_eq!(monday.commit(version(&["sunday"])), lost);
        assert_eq!(same.commit(version(&["tuesday"])), Ok(Outcome::Unchanged(tuesday)));
        assert_eq!(
            forced.commit(NewVersion { reason: Reason::Update, ..version(&["monday"]) }),
            lost
        );
        assert_eq!(published(forced.commit(version(&["monday"]))).version, Version(3));
    });
}

#[test]
fn the_sequence_is_carried_through_builds_and_rollbacks() {
    let (_dir, store) = local_table();
    build(&store, &["a"]).unwrap();
    let update = NewVersion { sequence: Some(7), applied: vec!["1.csv".into()], ..version(&["a"]) };
    assert_eq!(published(begin(&store).unwrap().commit(update)).applied, ["1.csv"]);
    assert_eq!(published(build(&store, &["b"])).sequence, Some(7));
    rollback(&store, Some(1), false).unwrap();
    assert_eq!(block_on(store.entry(Version(4))).unwrap().sequence, Some(7));
}

#[test]
fn a_host_that_wrote_elsewhere_is_caught_before_the_commit() {
    on_disk_and_s3(|store, _| {
        let (_dir, elsewhere) = local_table();
        let (here, there) = (begin(store).unwrap(), begin(&elsewhere).unwrap());
        ship(&here, &["a"]).and(ship(&there, &["b"])).unwrap();
        refused(here.commit(version(&["a", "b"])), &["missing", "same destination"]);
        assert_eq!(block_on(store.latest()), Ok(None));
    });
}

#[test]
fn a_first_build_that_fails_leaves_no_folder_but_spares_another_writers_shards() {
    let (dir, store) = local_table();
    ship(&begin(&store).unwrap(), &["a", "b"]).unwrap();
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);

    let (failing, other) = (begin(&store).unwrap(), begin(&store).unwrap());
    ship(&failing, &["a", "b"]).and(ship(&other, &["a"])).unwrap();
    drop(failing);
    published(other.commit(version(&["a"])));
    drop(other);
    assert_holds_only(&store, &["a"]);
}

#[test]
fn a_hold_refuses_even_a_forced_build_until_the_release() {
    on_disk_and_s3(|store, _| {
        let table = location_of(store.clone());
        build(store, &["good"]).unwrap();
        refused(rollback(store, None, false), &["no earlier version"]);
        build(store, &["bad"]).unwrap();
        let running = begin_with(store, true, false);
        let report = rollback(store, None, true).unwrap();
        assert_eq!((report.version, report.rows_of, report.held), (3, 1, true));
        assert!(!rollback(store, Some(1), false).unwrap().published);
        assert_eq!(refused(begin(store), &["held", "keyship release"]), ErrorKind::Review);
        assert_eq!(refused(running.commit(version(&["bad"])), &["held"]), ErrorKind::Review);

        assert!(publish::release(&table).unwrap().published);
        assert!(!publish::release(&table).unwrap().published);
        assert_eq!(read(store, Some(4)).unwrap(), ["good"]);
        assert_eq!(published(build(store, &["mended"])).version, Version(5));
    });
}

#[test]
fn a_version_that_lacks_a_file_is_not_rolled_back_to() {
    on_disk_and_s3(|store, dir| {
        build(store, &["a"]).and(build(store, &["b"])).unwrap();
        fs::remove_file(dir.join(paths::shard_file(shard("a").id(), ShardFile::Data))).unwrap();
        refused(rollback(store, None, false), &["data.bin", "version 1 cannot be restored"]);
        assert_eq!(read(store, None).unwrap(), ["b"]);
    });
}

#[test]
fn a_repair_mends_any_file_of_the_newest_version() {
    on_disk_and_s3(|store, dir| {
        build(store, &["a", "b"]).unwrap();
        for file in files(store).into_iter().filter(|file| file != paths::LATEST) {
            damage_byte(dir.join(&file), 0);
            refused(read(store, None), &[&file, "damaged", "--repair"]);
            let publisher = begin_with(store, false, true);
            ship(&publisher, &["a", "b"]).unwrap();
            let repaired = publisher.flush().unwrap().files_repaired;
            assert_eq!(repaired, u64::from(file.starts_with("shards/")));
            publisher.commit(version(&["a", "b"])).unwrap();
            assert_eq!(read(store, None).unwrap(), ["a", "b"], "{file}");
        }
        let versions = publish::versions(&location_of(store.clone())).unwrap();
        let states: Vec<_> = versions.iter().map(|info| info.state).collect();
        assert_eq!(states, [VersionState::Damaged, VersionState::Available]);
    });
}

#[test]
fn a_file_that_was_cut_short_is_put_again_without_a_repair() {
    on_disk_and_s3(|store, dir| {
        build(store, &["whole"]).unwrap();
        let data = dir.join(paths::shard_file(shard("whole").id(), ShardFile::Data));
        keyship_tests::faults::overwrite(data, "wh");
        assert!(matches!(build(store, &["whole"]), Ok(Outcome::Unchanged(_))));
        assert_eq!(read(store, None).unwrap(), ["whole"]);
    });
}

#[test]
fn another_tables_shard_is_copied_only_if_it_is_sound() {
    on_disk_and_s3(|from, from_dir| {
        build(from, &["sound", "damaged"]).unwrap();
        damage_byte(from_dir.join(paths::shard_file(shard("damaged").id(), ShardFile::Data)), 1);
        on_disk_and_s3(|store, _| {
            let publisher = begin(store).unwrap();
            publisher.copy_shard(from, &shard("sound")).unwrap();
            published(publisher.commit(version(&["sound"])));
            assert_eq!(read(store, None).unwrap(), ["sound"]);
            publisher.copy_shard(from, &shard("damaged")).unwrap();
            refused(publisher.flush(), &["data.bin", "damaged"]);
        });
    });
}

#[test]
fn nothing_is_written_on_top_of_a_newer_format_or_into_a_replica() {
    on_disk_and_s3(|store, dir| {
        let refuse_all = |cause: &str| {
            let before = files(store);
            let options = PublishOptions { force: true, repair: true, ..Default::default() };
            refused(Publisher::begin_in(store.clone(), options), &[cause]);
            refused(rollback(store, Some(1), true), &[cause]);
            refused(publish::release(&location_of(store.clone())), &[cause]);
            refused(gc(store, 1), &[cause]);
            assert_eq!(files(store), before);
        };
        let first = published(build(store, &["a"]));
        fs::write(dir.join(paths::REPLICA_MARKER), "{}").unwrap();
        refuse_all("replica");
        fs::remove_file(dir.join(paths::REPLICA_MARKER)).unwrap();
        let newer = LogEntry { format: FORMAT + 1, version: Version(2), ..first };
        fs::write(dir.join(paths::log_entry(Version(2))), newer.encode()).unwrap();
        refuse_all("upgrade keyship");
    });
}
