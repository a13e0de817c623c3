//! `docs/format.md` is enough to write a reader from: one that was, reads every golden table.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use keyship_artifacts::compress::Pieces;
use keyship_tests::Sandbox;
use serde_json::Value;

use crate::page_reader::{Table, digest, from_pieces, log};
use crate::recipes::{Recipe, grouped, large_recipes, recipes, sorted};

fn check_rows(recipe: &Recipe, root: &Path) {
    let log = log(root);
    assert_eq!(log.len(), recipe.versions.len(), "{}", recipe.name);
    for (entry, step) in log.iter().zip(&recipe.versions) {
        let table = Table::open(root, &entry["manifest"]);
        table.check_overlay();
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
    let (sandbox, mut overlay_shards) = (Sandbox::new(), Vec::new());
    for (recipe, digest) in large_recipes() {
        recipe.run(&sandbox);
        let root = sandbox.path(recipe.name);
        check_rows(&recipe, &root);
        assert_eq!(log(&root).pop().unwrap()["manifest"], digest);
        let table = Table::open(&root, &digest.into());
        overlay_shards.extend(table.patched_tables().skip(1).map(|half| half.shards.len()));
    }
    assert_eq!(overlay_shards, [2, 2], "one has an overlay of several shards");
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

/// Only large tables learn enough pieces for the wider codes. A consumer that applies a patch must
/// choose the same pieces and copies as the builder, so those choices are frozen too.
#[test]
fn pieces_of_every_width_have_their_frozen_codes_and_follow_the_page() {
    let piece = |nth: usize| format!("<{nth:x}{}>", "=".repeat(nth % 27)).into_bytes();
    let mut all_codes = Vec::new();
    for width in 9..=16 {
        // The fewest and the most that have this width.
        for count in [(1_usize << (width - 1)).saturating_sub(383), (1 << width) - 384] {
            let learned = Vec::from_iter((0..count).map(piece));
            let pieces = Pieces::new(learned.iter().map(Vec::as_slice)).unwrap();
            let short = [piece(0), b"\0\xff".into(), piece(count.saturating_sub(1))].concat();
            let phrase = b"what no piece has, and what comes again 60,000 bytes on";
            let long = [&short[..], phrase, &[b'-'; 60_000], phrase, &short].concat();
            for text in [short, long] {
                let mut codes = Vec::new();
                pieces.encode(&text, &mut codes);
                assert!(from_pieces(&codes, &learned) == text, "{count} pieces");
                assert!(codes.len() < 3000, "a long text is mostly copies");
                all_codes.extend(codes);
            }
        }
    }
    assert_eq!(digest(&all_codes), "30358cbbe2e49073e16bb5c03085474d");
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
        ("max", plan["compress_level"] == "max"),
        ("list", plan["list"] == true),
        ("link to max", each(&manifest["links"]).iter().any(|it| it["manifest"]["format"] == 2)),
    ];
    let options = Vec::from_iter(choices.iter().filter(|it| it.1).map(|it| it.0).chain([index]));
    if plan["compress_level"] == "max" {
        seen.extend(options.iter().map(|option| format!("max with {option}")));
    }
    if let [_, set, deleted] = Vec::from_iter(table.patched_tables())[..] {
        seen.extend(options.iter().map(|option| format!("overlay with {option}")));
        let [sets, deletes] = [set, deleted].map(|half| !half.scan().is_empty());
        choices.extend([
            ("overlay of rows alone", sets && !deletes),
            ("overlay of tombstones alone", deletes && !sets),
            ("overlay of both", sets && deletes),
        ]);
        note_choices(set, seen);
    }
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
        for coding in each(&layout["codings"]) {
            seen.insert(format!("format {} field {}", header["format"], name(&coding)));
        }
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
        ("format 1 field ", "plain|narrow|symbols|code|code_or_cell"),
        ("format 2 field ", "plain|narrow|symbols|code_or_cell|pieces|bits|code_bits"),
        ("max with ", "fast|compact|sparse|composite key|list|keyless|also-by"),
        (
            "overlay with ",
            "fast|compact|sparse|composite key|list|also-by|link|learned routing|max",
        ),
        ("overlay of ", "rows alone|tombstones alone|both"),
        ("dense ", "even value|varied value|even list|varied list"),
        ("sparse ", "even value|varied value|even list|in the dense form"),
        ("even key, ", "even value|varied value"),
        ("varied key, ", "even value|varied value"),
        ("several ", "marks|groups|anchors"),
        ("reason ", "build|update|rollback|release"),
        ("entry ", "routing|patches|sequence"),
        (
            "",
            "composite key|learned routing|keyless|also-by|link|link to max|empty shard|nulls|overflow|wide line",
        ),
    ];
    let wanted =
        wanted.iter().flat_map(|(kind, all)| all.split('|').map(move |one| format!("{kind}{one}")));
    assert_eq!(Vec::from_iter(wanted.filter(|label| !seen.contains(label))), [""; 0]);
}
