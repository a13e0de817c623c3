//! Damage to a table's history: each way out that a message names is taken, and must lead out.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use keyship_artifacts::{Version, paths};
use keyship_tests::faults::damage_byte;
use keyship_tests::s3::S3Server;
use keyship_tests::{Run, Sandbox};
use serde_json::json;

/// A table whose version `n`, up to 3, has the value `n`.
struct History {
    sandbox: Sandbox,
    table: String,
    dir: PathBuf,
}

impl History {
    fn run(&self, line: &str) -> Run {
        self.sandbox.run(&line.replace("TABLE", &self.table))
    }

    fn build(&self, value: u64, flags: &str) -> Run {
        let others: String = (0..200).map(|key| format!("{key},0\n")).collect();
        self.sandbox.write("in.csv", format!("k,v\na,{value}\n{others}"));
        self.run(&format!("build in.csv --key k --to TABLE --json {flags}"))
    }

    fn entry(&self, version: u64) -> PathBuf {
        self.dir.join(paths::log_entry(Version(version)))
    }

    fn assert_is_sound(&self, value: u64) {
        self.run("verify TABLE").ok();
        self.run("versions TABLE").ok();
        self.run("gc TABLE").ok();
        assert_eq!(self.run("get TABLE a").ok().json()["v"], value.to_string());
    }
}

fn on_disk_and_s3(test: impl Fn(&History)) {
    let server = S3Server::start();
    let (local, remote) = (Sandbox::new(), Sandbox::new().with_env(server.env()));
    for history in [
        History { dir: local.path("t"), table: "t".into(), sandbox: local },
        History { dir: server.file("t"), table: server.url("t"), sandbox: remote },
    ] {
        (1..=3).for_each(|value| _ = history.build(value, "").ok());
        test(&history);
    }
}

#[test]
fn a_repair_with_unchanged_rows_gets_verify_and_gc_past_an_old_entry() {
    type Harm = fn(&History);
    let harms: [Harm; 3] = [
        |it| damage_byte(it.entry(2), 70),
        |it| fs::remove_file(it.entry(2)).unwrap(),
        |it| {
            // A sound entry of the same number, from another table.
            for value in [7, 8] {
                it.sandbox.write("other.csv", format!("k\n{value}\n"));
                it.run("build other.csv --key k --to other").ok();
            }
            let other = it.sandbox.path("other").join(paths::log_entry(Version(2)));
            fs::rename(other, it.entry(2)).unwrap();
        },
    ];
    for harm in harms {
        on_disk_and_s3(|it| {
            harm(it);
            it.run("verify TABLE").fails(&["2.json", "--repair"]);
            assert_eq!(it.build(3, "--repair").ok().json()["version"], 3);
            it.assert_is_sound(3);
            it.run("rollback TABLE 2").fails(&["name another version"]);
            it.run("rollback TABLE 1").ok();
            it.assert_is_sound(1);

            // Later damage is news again.
            damage_byte(it.entry(1), 70);
            it.run("verify TABLE").fails(&["1.json", "--repair"]);
            it.run("gc TABLE").fails(&["1.json", "--repair"]);
            it.build(4, "--repair").ok();
            it.assert_is_sound(4);
        });
    }
}

#[test]
fn the_numbers_of_lost_newest_entries_are_never_given_to_other_rows() {
    for lost in [&[3][..], &[2, 3], &[1, 2, 3]] {
        on_disk_and_s3(|it| {
            lost.iter().for_each(|&version| fs::remove_file(it.entry(version)).unwrap());
            it.build(9, "").fails(&["3.json", "--repair"]);
            it.run("update TABLE in.csv --repair").fails(&["3.json", "--repair"]);
            if !lost.contains(&1) {
                it.build(9, "--repair --keyless 8").exits(3);
            }
            assert_eq!(it.build(9, "--repair").ok().json()["version"], 4);
            it.assert_is_sound(9);
            it.run("get TABLE a --version 3").fails(&["3.json"]);
        });
    }
}

#[test]
fn a_rollback_past_a_lost_newest_entry_takes_a_new_number() {
    on_disk_and_s3(|it| {
        fs::remove_file(it.entry(3)).unwrap();
        let report = it.run("rollback TABLE --json").ok().json();
        assert_eq!([&report["version"], &report["rows_of"]], [&json!(4), &json!(2)]);
        it.build(2, "--repair").ok();
        it.assert_is_sound(2);
    });
}

#[test]
fn a_hint_that_is_absurdly_far_ahead_is_mended_and_takes_no_numbers() {
    on_disk_and_s3(|it| {
        fs::write(it.dir.join(paths::LATEST), u64::MAX.to_string()).unwrap();
        it.run("verify TABLE").fails(&["--repair"]);
        assert_eq!(it.build(3, "--repair").ok().json()["version"], 3);
        it.assert_is_sound(3);
    });
}

#[test]
fn damage_that_no_repair_can_mend_names_the_way_out_that_works() {
    on_disk_and_s3(|it| {
        let info = |version| it.run(&format!("info TABLE --json --version {version}")).ok().json();
        let (first, second) = (info(1), info(2));
        let data = format!("shards/{}/data.bin", first["shards"][0]["id"].as_str().unwrap());
        let manifest = format!("manifests/{}.json", second["digest"].as_str().unwrap());
        [&data, &manifest].iter().for_each(|file| damage_byte(it.dir.join(file), 5));
        let verified = it.run("verify TABLE");
        verified.fails(&[&data, &manifest, "`keyship gc --keep 1 --grace 0s`"]);
        assert!(!verified.stderr.contains("--repair"), "{}", verified.stderr);
        it.run("gc TABLE").fails(&[&manifest, "--keep 1 --grace 0s"]);
        it.run("gc TABLE --keep 1 --grace 0s").ok();
        it.assert_is_sound(3);

        let patch = it.dir.join(paths::PATCHES).read_dir().unwrap().next().unwrap().unwrap().path();
        damage_byte(&patch, 5);
        it.run("verify TABLE").fails(&["the patch can be deleted"]);
        fs::remove_file(patch).unwrap();
        it.assert_is_sound(3);
    });
}

#[test]
fn a_local_table_is_published_read_only_but_for_its_hint_and_manifests() {
    let sandbox = Sandbox::new();
    let it = History { dir: sandbox.path("t"), table: "t".into(), sandbox };
    (1..=2).for_each(|value| _ = it.build(value, "--also-by v").ok());
    it.build(3, "--also-by v --compress").ok();
    it.run("rollback t").ok();
    assert!(!it.sandbox.files("t/patches").is_empty());
    for file in it.sandbox.files("t") {
        let is_writable = file.metadata().unwrap().permissions().mode() & 0o222 != 0;
        let may_be = file.ends_with(paths::LATEST) || file.starts_with(it.dir.join("manifests"));
        assert_eq!(is_writable, may_be, "{}", file.display());
    }
}
