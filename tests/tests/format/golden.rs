//! A format is frozen: today's code reads what it was then, and still writes the same bytes.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use keyship_artifacts::log::LogEntry;
use keyship_artifacts::manifest::Manifest;
use keyship_artifacts::{Digest, FORMAT, Version, paths};
use keyship_reader::{ErrorKind, Remote, Replica, Row, Table, Value as Cell};
use keyship_store::folder::{Access, MappedShard, load_codec, patch};
use keyship_tests::Sandbox;
use serde_json::{Value, json};

use crate::recipes::{Lookup, Recipe, grouped, recipes, sorted};

/// Every file of a table, by its path there.
fn files(root: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let read = |path: PathBuf| (path.strip_prefix(root).unwrap().into(), fs::read(&path).unwrap());
    Sandbox::new().files(root.to_str().unwrap()).into_iter().map(read).collect()
}

/// A sandbox with a copy of the golden table in `t`.
fn copy(recipe: &Recipe) -> Sandbox {
    let sandbox = Sandbox::new();
    for (path, bytes) in files(&recipe.path()) {
        sandbox.write(&format!("t/{}", path.display()), bytes);
    }
    sandbox
}

fn entry(root: &Path, version: u64) -> LogEntry {
    let bytes = fs::read(root.join(paths::log_entry(Version(version)))).unwrap();
    LogEntry::decode(&bytes, Version(version), &root.display()).unwrap()
}

#[test]
#[ignore = "writes the golden tables that are missing"]
fn new_recipes_get_their_tables() {
    let sandbox = Sandbox::new();
    for recipe in recipes() {
        recipe.run(&sandbox);
        if recipe.path().exists() {
            continue;
        }
        for (path, bytes) in files(&sandbox.path(recipe.name)) {
            if ["log", "latest", "manifests", "shards", "patches"]
                .iter()
                .any(|it| path.starts_with(it))
            {
                sandbox.write(recipe.path().join(path).to_str().unwrap(), bytes);
            }
        }
    }
}

fn plain(cell: Cell) -> Value {
    match cell {
        Cell::Null => Value::Null,
        Cell::Bool(it) => json!(it),
        Cell::Int(it) | Cell::Time(it, _) | Cell::Timestamp(it, ..) | Cell::Duration(it, _) => {
            json!(it)
        }
        Cell::UInt(it) => json!(it),
        Cell::Float32(it) => json!(it),
        Cell::Float64(it) => json!(it),
        Cell::Decimal(it) => json!(it.to_string()),
        Cell::Date(it) => json!(it),
        Cell::Interval(months, days, nanos) => json!([months, days, nanos]),
        Cell::Text(it) => json!(it),
        Cell::Binary(it) => json!(it),
        Cell::List(items) => items.map(|item| plain(item.unwrap())).collect(),
        Cell::Struct(fields) => {
            fields.map(Result::unwrap).map(|(name, it)| (name, plain(it))).collect()
        }
        Cell::Map(pairs) => {
            pairs.map(Result::unwrap).map(|(a, b)| json!([plain(a), plain(b)])).collect()
        }
        other => panic!("no format has {other:?}"),
    }
}

fn cell(json: &Value) -> Cell<'_> {
    let number = || json.as_i64().map_or_else(|| Cell::UInt(json.as_u64().unwrap()), Cell::Int);
    json.as_str().map_or_else(number, Cell::Text)
}

/// A row as [`Recipe::stored`] has it. The one table that is linked to has the key `email`.
fn row_json(recipe: &Recipe, row: &Row) -> Value {
    let is_keyless = !recipe.flag("--keyless").is_empty();
    let columns =
        row.columns().iter().filter(|it| !is_keyless || !recipe.key.contains(&it.name.as_str()));
    let with_link_keys = row.clone().with_link_keys().unwrap();
    let field = |name: &str| {
        let value = plain(with_link_keys.get(name).unwrap());
        if let Ok(linked) = row.follow(name) {
            let keys = value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice);
            let followed = linked.map(|linked| plain(linked.get("email").unwrap()));
            assert!(followed.eq(keys.iter().filter(|key| !key.is_null()).cloned()));
        }
        value
    };
    columns.map(|it| (it.name.as_str(), field(&it.name))).collect()
}

#[test]
fn the_reader_reads_every_golden_table() {
    for recipe in recipes() {
        for (version, step) in (1..).zip(&recipe.versions) {
            let table = Table::options().version(version).open(recipe.path()).unwrap();
            let json = |row: Row| row_json(&recipe, &row);
            let scanned = table.scan().map(|row| json(row.unwrap()));
            assert_eq!(sorted(scanned), sorted(recipe.stored(&step.rows)), "{}", recipe.name);
            for (key, rows) in recipe.lookups(&step.rows) {
                let found = table.get_all(&Vec::from_iter(key.iter().map(cell))[..]).unwrap();
                assert_eq!(
                    Vec::from_iter(found.map(json)),
                    recipe.stored(&rows),
                    "{}",
                    recipe.name
                );
            }
            for column in recipe.flag("--also-by") {
                for (value, rows) in grouped(&step.rows, &[column]) {
                    assert_eq!(
                        sorted(table.get_by(column, cell(&value[0])).unwrap().map(json)),
                        sorted(rows)
                    );
                }
            }
        }
    }
}

/// The rows that `keyship get` prints for each of `lookups`.
fn get(sandbox: &Sandbox, flags: &str, lookups: &[Lookup]) -> Vec<Vec<Value>> {
    let line = |(key, _): &Lookup| match &key[..] {
        [Value::String(text)] => format!("{text}\n"),
        [number] => format!("{number}\n"),
        parts => format!("{}\n", json!(parts)),
    };
    let run = sandbox
        .run_with_input(&format!("get t - {flags}"), String::from_iter(lookups.iter().map(line)));
    run.exits(lookups.iter().any(|(_, rows)| rows.is_empty()).into());
    let rows = |answer| match answer {
        Value::Null => vec![],
        Value::Array(rows) => rows,
        row => vec![row],
    };
    assert_eq!(run.stdout.lines().count(), lookups.len());
    run.json_lines().into_iter().map(rows).collect()
}

#[test]
fn the_command_line_reads_and_verifies_every_golden_table() {
    for recipe in recipes() {
        let sandbox = copy(&recipe);
        sandbox.run("verify t").ok();
        for (version, step) in (1..).zip(&recipe.versions) {
            let flags = format!("--version {version}");
            let scanned = sandbox.run(&format!("scan t {flags}")).ok().json_lines();
            assert_eq!(sorted(scanned), sorted(recipe.stored(&step.printed)), "{}", recipe.name);
            let lookups = recipe.lookups(&step.printed);
            for (found, (key, rows)) in get(&sandbox, &flags, &lookups).iter().zip(&lookups) {
                assert_eq!(found, rows, "{}: {key:?}", recipe.name);
            }
            for column in recipe.flag("--also-by") {
                let lookups = grouped(&step.printed, &[column]);
                let found = get(&sandbox, &format!("{flags} --by {column}"), &lookups);
                for (found, (_, rows)) in found.into_iter().zip(lookups) {
                    assert_eq!(sorted(found), sorted(rows), "{}", recipe.name);
                }
            }
        }
    }
}

#[test]
fn the_writer_has_not_changed_a_byte() {
    let sandbox = Sandbox::new();
    for recipe in recipes() {
        recipe.run(&sandbox);
        let roots = [sandbox.path(recipe.name), recipe.path()];
        // Log entries have a time and random ids, and a patch has whichever frame zstd makes.
        let [today, frozen] = roots.each_ref().map(|root| {
            let mut files = files(root);
            files.retain(|path, _| path.starts_with("shards") || path.starts_with("manifests"));
            files
        });
        assert!(today == frozen, "{} has other bytes; see CONTRIBUTING.md", recipe.name);
        for version in 1..=recipe.versions.len() as u64 {
            let [today, frozen] = roots.each_ref().map(|root| entry(root, version));
            assert_eq!(today.manifest, frozen.manifest, "{}", recipe.name);
            // The next entry holds the digest of these bytes.
            assert_eq!(
                frozen.encode(),
                fs::read(roots[1].join(paths::log_entry(frozen.version))).unwrap()
            );
        }
    }
}

#[test]
fn every_golden_patch_still_makes_its_shard() {
    let mut applied = 0;
    for recipe in recipes() {
        let root = recipe.path();
        // The table, or the half of its overlay, that has the shard `id`.
        let open = |version, id| {
            let digest = entry(&root, version).manifest;
            let bytes = fs::read(root.join(paths::manifest(digest))).unwrap();
            let manifest = Manifest::decode(&bytes, digest, &"").unwrap();
            let mut overlay = manifest.overlay.iter().flat_map(|overlay| overlay.tables());
            let half = overlay.find(|table| table.shards.iter().any(|shard| shard.id() == id));
            let Manifest { plan, shards, .. } = half.unwrap_or(&manifest).clone();
            let codebook = plan.codebook.as_ref().map(|info| root.join(paths::shard(info.id())));
            (load_codec(plan, codebook.as_deref()).unwrap(), shards)
        };
        for version in 2..=recipe.versions.len() as u64 {
            for info in entry(&root, version).patches {
                let ((old_codec, shards), (codec, _)) =
                    (open(version - 1, info.from), open(version, info.to));
                let (number, old) =
                    (0..).zip(&shards).find(|(_, it)| it.id() == info.from).unwrap();
                let folder = root.join(paths::shard(info.from));
                let old =
                    MappedShard::open(old_codec, number, old, &folder, Access::Paged).unwrap();
                let (file, made) =
                    (root.join(paths::patch(info.from, info.to)), tempfile::tempdir().unwrap());
                patch::apply(&old, &file, &codec, number, made.path()).unwrap();
                assert!(files(made.path()) == files(&root.join(paths::shard(info.to))));
                applied += 1;
            }
        }
    }
    assert!(applied >= 3, "only {applied} patches are among the golden tables");
}

/// Publishes `entry` as version 2, whatever it holds.
fn publish(sandbox: &Sandbox, entry: &Value) -> String {
    let (entry, path) = (entry.to_string(), paths::log_entry(Version(2)));
    let checksum = Digest::of(entry.as_bytes());
    sandbox.write(
        &format!("t/{path}"),
        format!("{{\"checksum\":\"{checksum}\",\"entry\":{entry}}}\n"),
    );
    sandbox.write("t/latest", "2");
    path
}

#[test]
fn the_record_of_a_delta_source_is_read_as_the_page_spells_it() {
    let recipe = recipes().into_iter().find(|recipe| recipe.name == "offsets-select").unwrap();
    let (sandbox, first) = (copy(&recipe), entry(&recipe.path(), 1));
    let record = r#"source {"delta":{"location":"/lake/users","id":"a-b","version":7},"some_columns":false,"drops_duplicates":false}"#;
    let (previous, applied) = (Some(first.digest()), vec![record.into()]);
    publish(&sandbox, &json!(LogEntry { version: Version(2), previous, applied, ..first }));
    let info = sandbox.run("info t --json").ok().json();
    assert_eq!(info["source"], json!({"location": "/lake/users", "version": 7}));
}

#[test]
fn a_newer_format_is_refused_everywhere_with_a_message_to_upgrade() {
    let recipe = recipes().into_iter().find(|recipe| recipe.name == "offsets-select").unwrap();
    let first = entry(&recipe.path(), 1);
    let next =
        json!(LogEntry { version: Version(2), previous: Some(first.digest()), ..first.clone() });
    let manifest = fs::read(recipe.path().join(paths::manifest(first.manifest))).unwrap();
    let manifest: Value = serde_json::from_slice(&manifest).unwrap();
    // A later format may keep today's fields, or none of them.
    for (in_manifest, keeps_fields) in [(false, true), (false, false), (true, true), (true, false)]
    {
        let (sandbox, mut next) = (copy(&recipe), next.clone());
        let mut newer = if !keeps_fields {
            json!({})
        } else if in_manifest {
            manifest.clone()
        } else {
            next.clone()
        };
        newer["format"] = json!(FORMAT + 1);
        let file = if in_manifest {
            let digest = Digest::of(newer.to_string().as_bytes());
            sandbox.write(&format!("t/{}", paths::manifest(digest)), newer.to_string());
            next["manifest"] = json!(digest);
            publish(&sandbox, &next);
            paths::manifest(digest)
        } else {
            publish(&sandbox, &newer)
        };
        sandbox.write("in.csv", "k,v\nk1,x\n");
        let before = files(&sandbox.path("t"));
        for line in [
            "get t k1",
            "scan t",
            "info t",
            "verify t",
            "versions t",
            "diff t 1 2",
            "sync t replica",
            "update t in.csv",
            "build in.csv --key k --to t --force",
            "build in.csv --key k --to t --force --repair",
            "rollback t 1",
            "release t",
            "gc t",
        ] {
            let run = sandbox.run(line);
            let asks = run.stderr.contains(&file) && run.stderr.contains("upgrade keyship");
            assert!(run.status == Some(2) && asks, "{line}, with a newer {file}: {run:?}");
        }
        let after = files(&sandbox.path("t"));
        assert!(before.iter().all(|(path, bytes)| after.get(path) == Some(bytes)));
        assert!(!sandbox.path("t").join(paths::log_entry(Version(3))).exists());
        let (root, replica) = (sandbox.path("t"), sandbox.path("replica"));
        for error in [
            Table::open(&root).err(),
            keyship_store::block_on(Remote::open(root.to_str().unwrap())).err(),
            Replica::builder(root.to_str().unwrap(), replica).start().err(),
        ] {
            assert_eq!(error.unwrap().kind(), ErrorKind::Upgrade);
        }
        assert!(Table::options().version(1).open(&root).unwrap().get("k1").unwrap().is_some());
    }
}
