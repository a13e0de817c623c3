//! Patches: a build writes them, and applying one makes the very shard that was published.

use std::fs;
use std::path::{Path, PathBuf};

use keyship_artifacts::manifest::ShardInfo;
use keyship_artifacts::patch::{ENCODER, Header};
use keyship_artifacts::{ErrorKind, Result, Version, paths};
use keyship_store::folder::{Access, MappedShard, load_codec, patch};
use keyship_store::{Published, Store, block_on};
use keyship_tests::Sandbox;
use keyship_tests::faults::damage_byte;

const BUILD: &str = "build in.csv --key id --to t --type n=int64 --shards 2";

fn published(sandbox: &Sandbox, version: u64) -> Published {
    let store = Store::open_with(sandbox.path("t").to_str().unwrap(), &[]).unwrap();
    block_on(store.published(Some(Version(version)))).unwrap()
}

fn shard_folder(sandbox: &Sandbox, shard: &ShardInfo) -> PathBuf {
    sandbox.path("t").join(paths::shard(shard.id()))
}

/// The patch of shard `number` from version 1 to version 2.
fn patch_file(sandbox: &Sandbox, number: usize) -> PathBuf {
    let [from, to] = [1, 2].map(|v| published(sandbox, v).manifest.shards[number].id());
    sandbox.path("t").join(paths::patch(from, to))
}

/// Applies `file` to shard `number` of version 1. A success must be that of version 2, to the byte.
fn apply(sandbox: &Sandbox, number: usize, file: &Path) -> Result<()> {
    let [(old, old_codec), (new, new_codec)] = [1, 2].map(|version| {
        let manifest = published(sandbox, version).manifest;
        let codebook = manifest.plan.codebook.as_ref().map(|info| shard_folder(sandbox, info));
        (manifest.shards[number].clone(), load_codec(manifest.plan, codebook.as_deref()).unwrap())
    });
    let (folder, number) = (shard_folder(sandbox, &old), number as u32);
    let old = MappedShard::open(old_codec, number, &old, &folder, Access::Sequential).unwrap();
    let made = tempfile::tempdir().unwrap();
    assert_eq!(patch::apply(&old, file, &new_codec, number, made.path())?, new);
    for (file, _) in new.files() {
        let [made, stored] = [made.path(), &shard_folder(sandbox, &new)]
            .map(|folder| fs::read(folder.join(file.name())).unwrap());
        assert!(made == stored, "{} differs", file.name());
    }
    Ok(())
}

fn rows(count: u64, row: impl Fn(u64) -> Option<String>) -> String {
    (0..count).filter_map(row).fold("id,n,word\n".into(), |all, row| all + &row + "\n")
}

fn plain(id: u64) -> Option<String> {
    Some(format!("key-{id:05},{},word{}", id % 200, id % 7))
}

/// Drops, changes and adds a few rows, among them the first null and a far greater number.
fn edited(id: u64) -> Option<String> {
    match id % 500 {
        _ if id >= 3000 => plain(id),
        0 | 1 => None,
        2 => Some(format!("key-{id:05},,word1")),
        3 => Some(format!("key-{id:05},99999999999,a word that no dictionary has")),
        _ => plain(id),
    }
}

fn two_versions(first_flags: &str, second_flags: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", rows(3000, plain));
    sandbox.run(&format!("{BUILD} {first_flags}")).ok();
    sandbox.write("in.csv", rows(3010, edited));
    sandbox.run(&format!("{BUILD} {second_flags}")).ok();
    sandbox
}

#[test]
fn a_few_changed_rows_make_tiny_patches_even_when_every_stored_byte_changes() {
    let list = "--on-duplicate list";
    for (first, second) in [
        ("", ""),
        ("--compress", "--compress"),
        ("--compress-level max", "--compress-level max"),
        ("--compress", "--compress-level max"),
        ("--compress-level max", ""),
        ("--index sparse", "--index compact"),
        ("", "--compress --index sparse"),
        ("--compress", "--on-duplicate list --force"),
        (list, "--on-duplicate list --index sparse"),
    ] {
        let sandbox = two_versions(first, second);
        let patches = published(&sandbox, 2).entry.patches;
        assert_eq!(patches.len(), 2, "{first} then {second}");
        for (number, patch) in patches.iter().enumerate() {
            let stored = sandbox.path("t").join(paths::patch(patch.from, patch.to));
            assert_eq!(stored.metadata().unwrap().len(), patch.bytes);
            assert!(patch.bytes < 400, "{first} then {second}: {} bytes", patch.bytes);
            apply(&sandbox, number, &patch_file(&sandbox, number)).unwrap();
        }
        sandbox.run("verify t").ok();
    }
}

#[test]
fn a_list_that_grows_shrinks_or_changes_ships_only_its_new_end() {
    let sandbox = Sandbox::new();
    let row = |nth: u64| Some(format!("list-{},{nth},w", nth % 8));
    for contents in [
        rows(8000, row),
        rows(8003, |nth| match nth {
            7996 | 7997 => None,
            7990 => Some("list-6,1,changed".into()),
            _ => row(nth),
        }),
    ] {
        sandbox.write("in.csv", contents);
        sandbox.run(&format!("{BUILD} --on-duplicate list")).ok();
    }
    for number in 0..2 {
        assert!(patch_file(&sandbox, number).metadata().unwrap().len() < 200);
        apply(&sandbox, number, &patch_file(&sandbox, number)).unwrap();
    }
}

#[test]
fn shards_ship_whole_where_a_patch_cannot_or_would_not_help() {
    for (first, second) in
        [("", "--no-patches"), ("--keyless 16", "--keyless 16"), ("--values n", "")]
    {
        let sandbox = two_versions(first, second);
        assert_eq!(published(&sandbox, 2).entry.patches, [], "{first} then {second}");
        assert_eq!(sandbox.files("t/patches"), [""; 0].map(PathBuf::from));
    }
    let sandbox = two_versions("", "--no-patches");
    sandbox.write("in.csv", rows(3000, |id| plain(id + 2500)));
    sandbox.run(BUILD).ok();
    assert_eq!(published(&sandbox, 3).entry.patches, []);
    assert_eq!(sandbox.files("tmp"), [""; 0].map(PathBuf::from));
}

#[test]
fn a_damaged_base_costs_its_patch_and_not_the_build() {
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", rows(3000, plain));
    sandbox.run(BUILD).ok();
    let damaged = shard_folder(&sandbox, &published(&sandbox, 1).manifest.shards[0]);
    damage_byte(damaged.join("data.bin"), 9000);
    sandbox.write("in.csv", rows(3010, edited));
    sandbox.run(BUILD).ok().says(&["a patch is left out", "data.bin"]);
    assert_eq!(published(&sandbox, 2).entry.patches.len(), 1);
    apply(&sandbox, 1, &patch_file(&sandbox, 1)).unwrap();
}

#[test]
fn no_damage_to_a_patch_makes_a_wrong_shard() {
    let sandbox = two_versions("", "");
    let sound = fs::read(patch_file(&sandbox, 0)).unwrap();
    let mut refused = 0;
    for at in (0..sound.len()).step_by(5) {
        let mut flipped = sound.clone();
        flipped[at] ^= 1 << (at % 8);
        refused += usize::from(apply(&sandbox, 0, &sandbox.write("p", flipped)).is_err());
        let error = apply(&sandbox, 0, &sandbox.write("p", &sound[..at])).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::FetchAgain, "{error}");
    }
    assert!(refused > sound.len() / 8);
    assert!(apply(&sandbox, 0, &patch_file(&sandbox, 1)).is_err());

    let mut newer = sound.clone();
    newer[8..12].copy_from_slice(&(ENCODER + 1).to_le_bytes());
    let error = apply(&sandbox, 0, &sandbox.write("p", newer)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Upgrade);
}

#[test]
fn any_edits_in_a_sound_frame_are_refused_without_a_panic() {
    let mut rng = fastrand::Rng::with_seed(7);
    for flags in ["", "--compress --on-duplicate list --index sparse"] {
        let sandbox = two_versions(flags, flags);
        let sound = fs::read(patch_file(&sandbox, 0)).unwrap();
        let (header, frame) = sound.split_at(Header::BYTES);
        let edits = zstd::decode_all(frame).unwrap();
        for _ in 0..40 {
            let mut made_up = edits.clone();
            made_up[rng.usize(..edits.len())] ^= rng.u8(1..);
            let frame = zstd::bulk::compress(&made_up, 1).unwrap();
            // `apply` asserts that what it accepts is the right shard.
            apply(&sandbox, 0, &sandbox.write("p", [header, &frame].concat())).ok();
        }
    }
}

#[test]
fn verify_names_a_damaged_patch_and_passes_over_a_missing_one() {
    let sandbox = two_versions("", "");
    let file = patch_file(&sandbox, 0);
    damage_byte(&file, Header::BYTES + 20);
    sandbox.run("verify t").fails(&[file.file_name().unwrap().to_str().unwrap(), "damaged"]);
    fs::remove_file(file).unwrap();
    sandbox.run("verify t").ok();
}
