//! Each command, on each kind of damage to each file.

use std::fs;

use keyship_artifacts::{Version, paths};
use keyship_tests::Run;
use serde_json::{Value, json};

use crate::fixture::{BUILD, Damage, Fixture, KEYS, row};

const READING: [&str; 6] = [
    "get t id0 id1 id2 id3 absent",
    "get t --by town Aachen Bremen Coburg",
    "scan t",
    "info t --json",
    "versions t --json",
    "diff t 1 2",
];

fn rows(version: u64) -> Vec<Value> {
    let json = |[id, town, boss, note]: [String; 4]| json!({"id": id, "town": town, "boss": boss, "note": note});
    (0..KEYS).map(|nth| json(row(version, nth))).collect()
}

fn holds(run: &Run, rows: &[Value]) -> bool {
    let found = run.json_lines();
    run.status == Some(0) && found.len() == rows.len() && rows.iter().all(|row| found.contains(row))
}

/// Whether `versions` ends at the newest, and says nothing false of any that it calls available.
fn lists_truly(run: &Run, sound: &Run) -> bool {
    let list = |run: &Run| serde_json::from_str::<Vec<Value>>(&run.stdout).unwrap_or_default();
    let (listed, sound) = (list(run), list(sound));
    listed.last().is_some_and(|newest| newest["version"] == 2)
        && listed.iter().all(|version| version["state"] != "available" || sound.contains(version))
}

/// What `gc` leaves behind as well, or what no answer rests on.
fn is_harmless(fixture: &Fixture, file: &str, damage: Damage) -> bool {
    let collected = [paths::manifest(fixture.entries[0].manifest), fixture.patch()];
    file == paths::LATEST || damage == Damage::Remove && collected.iter().any(|it| it == file)
}

/// Every command, on each kind of file with `damage`. Returns what went wrong.
fn faults(damage: Damage) -> Vec<String> {
    let (fixture, mut faults) = (Fixture::new(), Vec::new());
    let sandbox = &fixture.sandbox;
    let sound = READING.map(|line| sandbox.run(line));
    assert_eq!(sound.each_ref().map(|run| run.status), [1, 0, 0, 0, 0, 1].map(Some));
    assert!(holds(&sound[2], &rows(2)));
    sandbox.write("changes.csv", format!("id,town,boss,note\n{}\n", row(3, 0).join(",")));
    let repair = format!("{BUILD} --repair");

    for file in fixture.one_of_each() {
        let is_harmless = is_harmless(&fixture, &file, damage);
        let names_file = |run: &Run| {
            let is_named =
                run.stderr.contains(&file) || is_harmless && run.stderr.contains("collected");
            run.status == Some(2) && is_named
        };
        let mut check = |line: &str, run: &Run, is_right: bool| {
            faults.extend((!is_right).then(|| format!("{damage:?} {file}: {line}: {run:?}")));
        };
        fixture.damage(&file, damage);
        for (line, sound) in READING.iter().zip(&sound) {
            let run = sandbox.run(line);
            let is_same = (run.status, &run.stdout) == (sound.status, &sound.stdout);
            let stopped = names_file(&run) && sound.stdout.starts_with(&run.stdout);
            let shows = line.starts_with("versions") && lists_truly(&run, sound);
            check(line, &run, is_same || stopped || shows);
        }
        let run = sandbox.run("verify t");
        check("verify t", &run, names_file(&run) || is_harmless && run.status == Some(0));

        for (line, result, version) in [
            ("sync t replica", "replica", 2),
            ("update t changes.csv", "t", 3),
            ("rollback t 1", "t", 1),
            (&repair, "t", 2),
        ] {
            fixture.restore();
            fixture.damage(&file, damage);
            let run = sandbox.run(line);
            if run.status == Some(0) {
                // A new version may share the damaged file, unless it was copied or repaired.
                let scan = sandbox.run(&format!("scan {result}"));
                let may_share = result == "t" && line != repair;
                check(line, &scan, holds(&scan, &rows(version)) || may_share && names_file(&scan));
            } else {
                let is_published = sandbox.path("t").join(paths::log_entry(Version(3))).exists();
                check(line, &run, names_file(&run) && !is_published && line != repair);
            }
        }
        fs::remove_dir_all(sandbox.path("replica")).ok();
        fixture.restore();
    }
    faults
}

#[track_caller]
fn assert_no_faults(damage: Damage) {
    let faults = faults(damage);
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn a_flipped_byte_misleads_no_command() {
    assert_no_faults(Damage::Flip);
}

#[test]
fn a_truncated_file_misleads_no_command() {
    assert_no_faults(Damage::Truncate);
}

#[test]
fn an_extended_file_misleads_no_command() {
    assert_no_faults(Damage::Extend);
}

#[test]
fn a_swapped_file_misleads_no_command() {
    assert_no_faults(Damage::Swap);
}

#[test]
fn a_removed_file_misleads_no_command() {
    assert_no_faults(Damage::Remove);
}

#[test]
fn verify_reports_all_damage_at_once() {
    let fixture = Fixture::new();
    let files = fixture.files.iter().map(|it| it.0.as_str());
    let files: Vec<_> =
        files.filter(|it| it.starts_with("shards") || it.starts_with("patches")).collect();
    let damages = [Damage::Flip, Damage::Truncate, Damage::Extend, Damage::Swap];
    files
        .iter()
        .zip(damages.iter().cycle())
        .for_each(|(file, &damage)| fixture.damage(file, damage));
    fixture.sandbox.run("verify t").fails(&files);

    // Damage to one version's log entry does not hide that to another's files.
    let (entry, manifest) =
        (paths::log_entry(Version(2)), paths::manifest(fixture.entries[0].manifest));
    fixture.damage(&entry, Damage::Flip);
    fixture.damage(&manifest, Damage::Flip);
    fixture.sandbox.run("verify t").fails(&[&entry, &manifest]);
}
