//! `docs/format.md` is enough to write a reader from: one that was, reads every golden table.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use keyship_tests::Sandbox;
use serde_json::Value;

use crate::page_reader::{Table, log};
use crate::recipes::{Recipe, grouped, large_recipes, recipes, sorted};

fn check_rows(recipe: &Recipe, root: &Path) {
    let log = log(root);
    assert_eq!(log.len(), recipe.versions.len(), "{}", recipe.name);
    for (entry, step) in log.iter().zip(&recipe.versions) {
        let table = Table::open(root, &entry["manifest"]);
        table.check_counts();
        let json =
            |rows: Vec<_>| recipe.stored(&Vec::from_iter(rows.iter().map(|row| table.json(row))));
        assert_eq!(
            sorted(json(table.scan())),
            sorted(recipe.stored(&step.rows)),
            "{}",
            recipe.name
        );
        for (key, rows) in recipe.lookups(&step.rows) {
            assert_eq!(json(table.get(&key)), recipe.stored(&rows), "{}: {key:?}", recipe.name);
        }
        for column in recipe.flag("--also-by") {
            for (value, rows) in grouped(&step.rows, &[column]) {
                assert_eq!(sorted(json(table.get_by(column, &value[0]))), sorted(rows));
            }
        }
    }
}

#[test]
fn a_reader_written_from_the_page_reads_every_golden_table() {
    recipes().iter().for_each(|recipe| check_rows(recipe, &recipe.path()));
}

#[test]
fn tables_too_large_to_keep_have_their_frozen_digests_and_follow_the_page() {
    let sandbox = Sandbox::new();
    for (recipe, digest) in large_recipes() {
        recipe.run(&sandbox);
        let root = sandbox.path(recipe.name);
        check_rows(&recipe, &root);
        assert_eq!(log(&root)[0]["manifest"], digest);
    }
}

#[test]
fn golden_patches_mean_what_the_page_says() {
    let mut kinds = BTreeSet::new();
    for root in recipes().iter().map(Recipe::path) {
        for pair in log(&root).windows(2) {
            let [old, new] = [0, 1].map(|nth| Table::open(&root, &pair[nth]["manifest"]));
            for patch in pair[1]["patches"].as_array().into_iter().flatten() {
                let [from, to] = ["from", "to"].map(|end| patch[end].as_str().unwrap());
                let mut tables = old.patched_tables().zip(new.patched_tables());
                let found = tables.find_map(|(old, new)| {
                    let mut shards = new.manifest["shards"].as_array().unwrap().iter();
                    Some((old, new, shards.position(|shard| shard["meta"]["digest"] == to)?))
                });
                let (old, new, number) = found.unwrap();
                let file = fs::read(root.join(format!("patches/{from}-{to}"))).unwrap();
                kinds.extend(old.check_patch(new, number, &file));
            }
        }
    }
    assert_eq!(Vec::from_iter(kinds), [0, 1, 2, 3], "every kind of edit is among them");
}

/// The name of a type, a coding or a reason.
fn name(json: &Value) -> &str {
    json.as_str().unwrap_or_else(|| json.as_object().unwrap().keys().next().unwrap())
}

/// Adds a label for each choice that the writer of `table` made.
fn note_choices(table: &Table, seen: &mut BTreeSet<String>) {
    let (manifest, plan) = (&table.manifest, &table.manifest["plan"]);
    let each = |json: &Value| json.as_array().cloned().unwrap_or_default();
    let index = name(&plan["index"]);
    seen.extend(each(&plan["columns"]).iter().map(|it| format!("type {}", name(&it["type"]))));
    let mut choices = vec![
        ("composite key", each(&plan["key"]).len() > 1),
        ("learned routing", !each(&plan["routing"]["words"]).is_empty()),
        ("keyless", !plan["keyless"].is_null()),
        ("also-by", !manifest["indexes"].is_null()),
        ("link", !manifest["links"].is_null()),
        ("overlay", !manifest["overlay"].is_null()),
    ];
    for shard in &table.shards {
        let (header, layout) = (&shard.header, &shard.header["layout"]);
        let (coding, keys) = (&header["spacing"]["coding"], header["keys"].as_u64().unwrap());
        let lines = coding["lines"]["per_line"].as_u64().map(|per_line| keys.div_ceil(per_line));
        let size = |field: &str| if layout[field].is_null() { "varied" } else { "even" };
        let (family, list) =
            (if index == "sparse" { index } else { "dense" }, plan["list"] == true);
        seen.extend([
            format!("index {index}"),
            format!("offsets {}", name(coding)),
            format!("{family} {} {}", size("value_bytes"), if list { "list" } else { "value" }),
            format!("{} key, {} value", size("key_bytes"), size("value_bytes")),
        ]);
        seen.extend(
            each(&layout["codings"]).iter().map(|coding| format!("field {}", name(coding))),
        );
        choices.extend([
            ("empty shard", keys == 0),
            ("nulls", layout["has_nulls"] == true),
            ("overflow", !shard.overflow.is_empty()),
            ("wide line", lines.is_some_and(|lines| shard.offsets.len() as u64 > 64 * lines)),
            ("several marks", name(coding) == "select" && keys > 256),
            ("several groups", index == "fast" && keys > 160 * 256),
            ("several anchors", index == "compact" && keys > 144 * 32),
            ("sparse in the dense form", index == "sparse" && header["block_keys"] == 1),
        ]);
        if keys > 100 && shard.index.len() as u64 > 8 * keys {
            seen.insert(format!("whole hashes in {index}"));
        }
    }
    seen.extend(choices.iter().filter(|choice| choice.1).map(|choice| choice.0.to_owned()));
}

#[test]
fn the_golden_tables_have_every_coding_and_option() {
    let mut seen = BTreeSet::new();
    for root in recipes().iter().map(Recipe::path) {
        for entry in log(&root) {
            seen.insert(format!("reason {}", name(&entry["reason"])));
            seen.extend(entry.as_object().unwrap().keys().map(|field| format!("entry {field}")));
            note_choices(&Table::open(&root, &entry["manifest"]), &mut seen);
        }
    }
    let types = "null|bool|int8|int16|int32|int64|uint8|uint16|uint32|uint64|float16|float32|float64|\
                 decimal|date|time|duration|timestamp|interval|fixedbinary|text|binary|list|struct|map";
    let wanted = [
        ("type ", types),
        ("index ", "fast|compact|sparse"),
        ("whole hashes in ", "fast|compact"),
        ("offsets ", "none|array|lines|select"),
        ("field ", "plain|narrow|symbols|code|code_or_cell|pieces|bits|code_bits"),
        ("dense ", "even value|varied value|even list|varied list"),
        ("sparse ", "even value|varied value|even list|in the dense form"),
        ("even key, ", "even value|varied value"),
        ("varied key, ", "even value|varied value"),
        ("several ", "marks|groups|anchors"),
        ("reason ", "build|update|rollback|release"),
        ("entry ", "routing|patches|sequence"),
        (
            "",
            "composite key|learned routing|keyless|also-by|link|overlay|empty shard|nulls|overflow|wide line",
        ),
    ];
    let wanted =
        wanted.iter().flat_map(|(kind, all)| all.split('|').map(move |one| format!("{kind}{one}")));
    assert_eq!(Vec::from_iter(wanted.filter(|label| !seen.contains(label))), [""; 0]);
}
