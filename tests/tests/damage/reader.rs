//! Each call of the reader, on each kind of damage to each file.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use keyship_artifacts::log::LogEntry;
use keyship_artifacts::{Digest, Version, paths};
use keyship_reader::{Error, ErrorKind, Remote, Result, Row, Table};
use keyship_store::folder::{Access, MappedShard, load_codec, patch};
use keyship_tests::Sandbox;
use keyship_tests::faults::{force_open, overwrite};

use crate::fixture::{DAMAGES, Fixture, KEYS, row};

/// Judges answers while `file` is damaged, and counts the errors.
pub(crate) struct Judge<'a> {
    pub file: &'a str,
    pub errors: usize,
}

impl Judge<'_> {
    #[track_caller]
    fn passes<T>(&mut self, answer: Result<T>) -> Option<T> {
        let note = |error: &Error| {
            assert!(error.to_string().contains(self.file), "{} is not named: {error}", self.file);
            assert_eq!(error.kind(), ErrorKind::FetchAgain, "{error}");
            self.errors += 1;
        };
        answer.inspect_err(note).ok()
    }

    #[track_caller]
    pub(crate) fn expects<T: PartialEq + std::fmt::Debug>(&mut self, answer: Result<T>, right: T) {
        if let Some(answer) = self.passes(answer) {
            assert_eq!(answer, right, "with {} damaged", self.file);
        }
    }
}

fn cells(row: &Row, boss: &Row) -> Result<[String; 4]> {
    Ok([row.get("id")?, row.get("town")?, boss.get("boss")?, row.get("note")?])
}

fn followed(row: Row) -> Result<[String; 4]> {
    cells(&row, &row.follow("boss")?.next().unwrap())
}

fn sorted(rows: impl Iterator<Item = Result<[String; 4]>>) -> Result<Vec<[String; 4]>> {
    let mut rows = rows.collect::<Result<Vec<_>>>()?;
    rows.sort();
    Ok(rows)
}

/// What the newest version has for the key `id{nth}`.
fn right(nth: usize) -> Option<[String; 4]> {
    (nth < KEYS).then(|| row(2, nth))
}

fn right_rows(step: usize) -> Vec<[String; 4]> {
    sorted((0..KEYS).step_by(step).map(|nth| Ok(row(2, nth)))).unwrap()
}

/// Asks a [`Table`] in every way, and says whether it noticed the damage.
fn ask_table(root: &Path, file: &str) -> bool {
    let mut judge = Judge { file, errors: 0 };
    let Some(table) = judge.passes(Table::open(root)) else { return true };
    let keys = (0..KEYS + 2).map(|nth| format!("id{nth}"));
    for (nth, (key, batched)) in keys.clone().zip(table.get_many(keys)).enumerate() {
        for found in [table.get(&key), batched] {
            judge.expects(found.and_then(|row| row.map(followed).transpose()), right(nth));
        }
    }
    for (nth, town) in ["Aachen", "Bremen", "Coburg"].into_iter().enumerate() {
        let found = table.get_by("town", town).and_then(|rows| sorted(rows.map(followed)));
        let mut rows = right_rows(1);
        rows.retain(|it| it[1] == row(2, nth)[1]);
        judge.expects(found, rows);
    }
    judge.expects(sorted(table.scan().map(|row| followed(row?))), right_rows(1));
    let is_warm = judge.passes(table.warm()).is_some();
    assert!(!is_warm || judge.errors == 0, "warm() missed the damage to {file}");
    !is_warm
}

async fn ask_remote(root: &Path, file: &str) {
    let mut judge = Judge { file, errors: 0 };
    let Some(remote) = judge.passes(Remote::open(root.to_str().unwrap()).await) else { return };
    let followed =
        async |row: Row<'_>| cells(&row, &remote.follow(&row, "boss").await?.next().unwrap());
    for nth in [0, 1, 2, 3, KEYS] {
        let found = async {
            let Some(row) = remote.get(format!("id{nth}")).await? else { return Ok(None) };
            followed(row).await.map(Some)
        };
        judge.expects(found.await, right(nth));
    }
    let found = remote.get_by("town", "Aachen").await;
    judge.expects(found.map(|rows| rows.len()), right_rows(3).len());
}

/// Calls `check` with each byte of the file at `path` changed in turn.
pub(crate) fn flip_each(
    path: &Path,
    positions: impl Iterator<Item = usize>,
    mut check: impl FnMut(usize),
) {
    let (bytes, file) = (fs::read(path).unwrap(), force_open(path));
    for at in positions {
        file.write_all_at(&[bytes[at] ^ 1 << (at % 8)], at as u64).unwrap();
        check(at);
        file.write_all_at(&bytes[at..=at], at as u64).unwrap();
    }
}

#[test]
fn every_flipped_byte_of_a_version_is_noticed_and_never_changes_an_answer() {
    let fixture = Fixture::new();
    let (root, entry) = (fixture.sandbox.path("t"), &fixture.entries[1]);
    assert!(!ask_table(&root, "nothing"));
    let mut needed = vec![paths::log_entry(entry.version), paths::manifest(entry.manifest)];
    needed.extend(fixture.manifests[1].parts().iter().map(|shard| paths::shard(shard.id())));
    for (file, bytes) in &fixture.files {
        if needed.iter().any(|path| file.starts_with(path)) {
            flip_each(&root.join(file), 0..bytes.len(), |at| {
                assert!(ask_table(&root, file), "{file} at {at}")
            });
        }
    }
}

#[test]
fn a_file_that_is_cut_extended_swapped_or_removed_never_changes_an_answer() {
    let (fixture, runtime) = (Fixture::new(), tokio::runtime::Runtime::new().unwrap());
    let root = fixture.sandbox.path("t");
    for (file, _) in &fixture.files {
        for damage in DAMAGES {
            fixture.damage(file, damage);
            ask_table(&root, file);
            runtime.block_on(ask_remote(&root, file));
            fixture.restore();
        }
    }
}

#[test]
fn a_damaged_page_fails_only_the_lookups_that_need_it() {
    let sandbox = Sandbox::new();
    let value = |nth: usize| format!("{nth}.").repeat(40 + nth % 50);
    sandbox
        .write("in.csv", String::from_iter((0..300).map(|nth| format!("{nth},{}\n", value(nth)))));
    for index in ["fast", "compact", "sparse"] {
        sandbox
            .run(&format!("build in.csv --columns k,v --key k --index {index} --to {index}"))
            .ok();
        let data =
            sandbox.files(index).into_iter().find(|path| path.ends_with("data.bin")).unwrap();
        // Large enough to be mapped. The last and the first byte of neighbouring pages are flipped.
        let size = fs::metadata(&data).unwrap().len() as usize;
        assert!(size > 64 << 10);
        flip_each(
            &data,
            (4096..size).step_by(8192).flat_map(|at| [at - 1, at]).chain([0, size - 1]),
            |at| {
                let (table, mut judge) = (
                    Table::open(sandbox.path(index)).unwrap(),
                    Judge { file: "data.bin", errors: 0 },
                );
                for nth in 0..300 {
                    let found =
                        table.get(nth.to_string()).map(|row| row.map(|row| row.get("v").unwrap()));
                    judge.expects(found, Some(value(nth)));
                }
                assert!(
                    (1..75).contains(&judge.errors),
                    "{index} at {at}: {} errors",
                    judge.errors
                );
            },
        );
    }
}

#[test]
fn a_patch_with_any_flipped_byte_makes_the_right_shard_or_none() {
    let fixture = Fixture::new();
    let (root, number, file) = (fixture.sandbox.path("t"), fixture.changed(), fixture.patch());
    let [(old_codec, old), (codec, new)] = fixture.manifests.each_ref().map(|manifest| {
        let codebook = root.join(paths::shard(manifest.plan.codebook.as_ref().unwrap().id()));
        (load_codec(manifest.plan.clone(), Some(&codebook)).unwrap(), &manifest.shards[number])
    });
    let (number, folder) = (number as u32, root.join(paths::shard(old.id())));
    let old = MappedShard::open(old_codec, number, old, &folder, Access::Paged).unwrap();
    let path = root.join(&file);
    let apply = || patch::apply(&old, &path, &codec, number, tempfile::tempdir().unwrap().path());
    assert_eq!(apply().as_ref(), Ok(new));
    flip_each(&path, 0..fs::read(&path).unwrap().len(), |at| match apply() {
        Ok(made) => assert_eq!(made, *new, "at {at}"),
        Err(error) => assert!(error.to_string().contains(&file), "at {at}: {error}"),
    });
}

#[test]
fn a_forged_name_cannot_lead_a_reader_outside_the_folder() {
    let fixture = Fixture::new();
    let (sandbox, entry, manifest) = (&fixture.sandbox, &fixture.entries[1], &fixture.manifests[1]);
    let id = manifest.shards[0].id().to_string();
    // A sound shard waits where each path leads, so that following it would succeed.
    let padded = format!("../../{}", "o".repeat(id.len() - 6));
    for path in [padded, format!("../../{id}"), sandbox.path(&id).display().to_string()] {
        for file in sandbox.files(&format!("t/shards/{id}")) {
            let name = Path::new(path.trim_start_matches("../../")).join(file.file_name().unwrap());
            sandbox.write(name.to_str().unwrap(), fs::read(&file).unwrap());
        }
        let forged = String::from_utf8(manifest.encode()).unwrap().replace(&id, &path);
        let entry = LogEntry { manifest: Digest::of(forged.as_bytes()), ..entry.clone() };
        let file = paths::manifest(entry.manifest);
        sandbox.write(&format!("t/{file}"), forged);
        overwrite(sandbox.path("t").join(paths::log_entry(Version(2))), entry.encode());
        assert!(Table::open(sandbox.path("t")).unwrap_err().to_string().contains(&file));
        for line in ["scan t", "verify t", "sync t replica"] {
            sandbox.run(line).fails(&[&file, "damaged"]);
        }
    }
}

#[test]
fn a_file_that_has_grown_huge_is_refused_without_being_read() {
    let fixture = Fixture::new();
    let root = fixture.sandbox.path("t");
    for file in fixture.one_of_each() {
        // A hole, which takes no room on disk but more memory than there is.
        force_open(root.join(&file)).set_len(1 << 40).unwrap();
        ask_table(&root, &file);
        let run = fixture.sandbox.run("verify t");
        if file != paths::LATEST {
            run.fails(&[&file]);
        }
        fs::remove_file(root.join(&file)).unwrap();
        fixture.restore();
    }
}
