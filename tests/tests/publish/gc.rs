//! What gc takes, and what it must leave.

use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, SystemTime};

use keyship::internal::{NewVersion, Outcome, location_of};
use keyship::publish::{self, GcOptions, GcReport, VersionState};
use keyship_artifacts::log::{LogEntry, PatchInfo};
use keyship_artifacts::manifest::Attachment;
use keyship_artifacts::{Version, paths};
use keyship_store::{Store, block_on};
use keyship_tests::faults::damage_byte;

use crate::fixture::*;

const HOUR: Duration = Duration::from_secs(3600);

fn gc_with(store: &Store, grace: Duration, dry_run: bool) -> GcReport {
    let mut options = GcOptions::default();
    (options.keep, options.grace, options.dry_run) = (1, grace, dry_run);
    publish::gc(&location_of(store.clone()), &options).unwrap()
}

/// Makes it look as if all that is in the table so far had happened `time` earlier.
fn let_time_pass(store: &Store, dir: &Path, time: Duration) {
    for version in block_on(store.versions()).unwrap() {
        let entry = block_on(store.entry(version)).unwrap();
        let entry = LogEntry { created_ms: entry.created_ms - time.as_millis() as u64, ..entry };
        let file = dir.join(paths::log_entry(version));
        fs::remove_file(&file).and_then(|()| fs::write(file, entry.encode())).unwrap();
    }
    for file in files(store).iter().map(|file| dir.join(file)) {
        for path in [&file, file.parent().unwrap()] {
            File::open(path).unwrap().set_modified(SystemTime::now() - time).unwrap();
        }
    }
}

#[test]
fn the_newest_versions_stay_whole_and_the_rest_are_plainly_collected() {
    on_disk_and_s3(|store, _| {
        refused(gc(store, 1), &["no table here"]);
        for own in ["1", "2", "3", "4"] {
            build(store, &["shared", own]).unwrap();
        }
        refused(gc(store, 0), &["--keep must be at least 1"]);
        let report = gc(store, 2).unwrap();
        assert_eq!((report.versions_collected, report.shards_deleted), (vec![1, 2], 2));
        assert_eq!(read(store, Some(3)).unwrap(), ["shared", "3"]);
        refused(read(store, Some(2)), &["version 2 was collected"]);
        refused(rollback(store, Some(2), false), &["version 2 was collected"]);
        assert_eq!(gc(store, 2), Ok(GcReport::default()));

        let versions = publish::versions(&location_of(store.clone())).unwrap();
        let collected = versions.iter().map(|info| info.state == VersionState::Collected);
        assert_eq!(collected.collect::<Vec<_>>(), [true, true, false, false]);
    });
}

#[test]
fn a_dry_run_reports_what_the_real_one_does_and_changes_nothing() {
    on_disk_and_s3(|store, _| {
        build(store, &["old"]).and(build(store, &["new"])).unwrap();
        let before = files(store);
        let planned = gc_with(store, Duration::ZERO, true);
        assert_eq!(files(store), before);
        let old = shard("old").bytes() + version(&["old"]).manifest.encode().len() as u64;
        assert_eq!(planned.bytes_deleted, old);
        assert_eq!(gc(store, 1), Ok(planned));
        assert_holds_only(store, &["new"]);
    });
}

#[test]
fn grace_counts_from_when_a_version_was_replaced() {
    on_disk_and_s3(|store, dir| {
        build(store, &["replaced long ago"]).and(build(store, &["old but in use"])).unwrap();
        let_time_pass(store, dir, 100 * HOUR);
        build(store, &["new"]).unwrap();
        assert_eq!(gc_with(store, 24 * HOUR, false).versions_collected, [1]);
        assert_eq!(read(store, Some(2)).unwrap(), ["old but in use"]);
        let_time_pass(store, dir, 25 * HOUR);
        assert_eq!(gc_with(store, 24 * HOUR, false).versions_collected, [2]);
        assert_holds_only(store, &["new"]);
    });
}

#[test]
fn an_abandoned_upload_waits_out_the_grace_for_a_rerun_to_reuse() {
    on_disk_and_s3(|store, dir| {
        build(store, &["a"]).unwrap();
        ship(&begin(store).unwrap(), &["abandoned"]).unwrap();
        assert_eq!(gc_with(store, HOUR, false).shards_deleted, 0);
        let_time_pass(store, dir, 2 * HOUR);
        assert_eq!(gc_with(store, HOUR, false).shards_deleted, 1);
        assert_holds_only(store, &["a"]);
    });
}

#[test]
fn a_patch_goes_with_the_version_that_it_leads_to() {
    on_disk_and_s3(|store, dir| {
        build(store, &["a"]).unwrap();
        let (from, to) = (shard("a").id(), shard("b").id());
        let patch = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        fs::write(&patch, "patch").unwrap();
        let publisher = begin(store).unwrap();
        publisher.put_patch(from, to, patch).and(ship(&publisher, &["b"])).unwrap();
        gc(store, 1).unwrap();
        let patches = vec![PatchInfo { from, to, bytes: 5 }];
        publisher.commit(NewVersion { patches, ..version(&["b"]) }).unwrap();
        drop(publisher);

        gc(store, 1).unwrap();
        assert_eq!(fs::read(dir.join(paths::patch(from, to))).unwrap(), b"patch");
        build(store, &["c"]).unwrap();
        assert_eq!(gc(store, 1).unwrap().patches_deleted, 1);
        assert_holds_only(store, &["c"]);
    });
}

#[test]
fn codebooks_indexes_and_linked_tables_stay_with_their_version() {
    let (_dir, store) = local_table();
    let mut new = version(&["rows"]);
    new.manifest.plan.codebook = Some(shard("codebook"));
    new.manifest.indexes = vec![Attachment { column: 1, manifest: version(&["index"]).manifest }];
    new.manifest.links = vec![Attachment { column: 1, manifest: version(&["link"]).manifest }];
    let publisher = begin(&store).unwrap();
    ship(&publisher, &["rows", "codebook", "index"]).unwrap();
    refused(publisher.commit(new.clone()), &["missing"]);
    ship(&publisher, &["link", "stray"]).and(publisher.commit(new)).unwrap();
    drop(publisher);
    assert_eq!(gc(&store, 1).unwrap().shards_deleted, 1);
    assert!(!store.local_dir().unwrap().join(paths::shard(shard("stray").id())).exists());
}

#[test]
fn a_running_writer_keeps_its_base_its_uploads_and_what_it_reuses() {
    on_disk_and_s3(|store, _| {
        build(store, &["reused"]).and(build(store, &["base"])).unwrap();
        let writer = begin(store).unwrap();
        ship(&writer, &["reused", "uploaded"]).unwrap();
        let staged = writer.stage().unwrap();
        build(store, &["newest"]).unwrap();
        let report = gc(store, 1).unwrap();
        assert_eq!((report.versions_in_use, report.shards_deleted), (vec![2], 0));
        assert_eq!(read(store, Some(2)).unwrap(), ["base"]);
        assert!(staged.path().exists());
        drop((staged, writer));
        assert_eq!(gc(store, 1).unwrap().shards_deleted, 3);
        assert_holds_only(store, &["newest"]);
    });
}

#[test]
fn a_stalled_writer_cannot_take_the_number_of_a_collected_version() {
    on_disk_and_s3(|store, _| {
        build(store, &["1"]).unwrap();
        let stalled = begin(store).unwrap();
        build(store, &["2"]).and(build(store, &["3"])).unwrap();
        assert_eq!(gc(store, 1).unwrap().versions_collected, [2]);
        ship(&stalled, &["late"]).unwrap();
        let outcome = stalled.commit(version(&["late"])).unwrap();
        assert!(matches!(outcome, Outcome::LostRace(winner) if winner.version == Version(3)));
    });
}

#[test]
fn a_version_whose_manifest_a_reader_has_locked_stays_even_after_it_was_rebuilt() {
    let (_dir, store) = local_table();
    build(&store, &["open"]).unwrap();
    let manifest = paths::manifest(version(&["open"]).manifest.digest());
    let lock = File::open(store.local_dir().unwrap().join(manifest)).unwrap();
    lock.lock_shared().unwrap();
    for data in ["other", "open", "newest"] {
        build(&store, &[data]).unwrap();
    }
    let report = gc(&store, 1).unwrap();
    assert_eq!((report.versions_in_use, report.versions_collected), (vec![1, 3], vec![2]));
    assert_eq!(read(&store, Some(1)).unwrap(), ["open"]);
    drop(lock);
    gc(&store, 1).unwrap();
    assert_holds_only(&store, &["newest"]);
}

#[test]
fn nothing_is_deleted_while_a_kept_version_cannot_be_read() {
    on_disk_and_s3(|store, dir| {
        build(store, &["old"]).and(build(store, &["new"])).unwrap();
        let manifest = paths::manifest(version(&["new"]).manifest.digest());
        let before = files(store);
        for file in [&manifest, &paths::log_entry(Version(2))] {
            damage_byte(dir.join(file), 3);
            refused(gc(store, 1), &["cannot tell", file]);
            damage_byte(dir.join(file), 3);
        }
        fs::rename(dir.join(&manifest), dir.join("aside")).unwrap();
        refused(gc(store, 1), &["cannot tell", "missing"]);
        fs::rename(dir.join("aside"), dir.join(&manifest)).unwrap();
        assert_eq!(files(store), before);

        damage_byte(dir.join(paths::log_entry(Version(1))), 3);
        gc(store, 1).unwrap();
        assert_holds_only(store, &["new"]);
    });
}

#[test]
fn files_that_keyship_did_not_write_are_left_alone() {
    on_disk_and_s3(|store, dir| {
        build(store, &["old"]).and(build(store, &["new"])).unwrap();
        let in_old_shard = format!("{}/notes", paths::shard(shard("old").id()));
        let strangers =
            ["notes#1", "shards/notes", "manifests/a.json", "leases/a", "staging/a", &in_old_shard];
        for file in strangers.map(|file| dir.join(file)) {
            fs::create_dir_all(file.parent().unwrap()).and(fs::write(file, "mine")).unwrap();
        }
        assert_eq!(gc(store, 1).unwrap().versions_collected, [1]);
        assert!(strangers.iter().all(|file| dir.join(file).exists()));
    });
}
