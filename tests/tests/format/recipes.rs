//! The recipes of the tables in `tests/golden/`: the commands that made each, and the rows that it
//! must hold. The rows come from formulas and files, never from keyship. A recipe never changes.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use keyship_tests::Sandbox;
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

pub(crate) fn golden(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("golden").join(name)
}

/// One version of a table.
#[derive(Clone)]
pub(crate) struct Step {
    /// The command that publishes it, where `TABLE` is the table and `in.jsonl` holds `input`.
    line: String,
    input: Vec<Value>,
    /// Its rows, with times as counts, binaries as lists of bytes, and maps as lists of pairs.
    pub rows: Vec<Value>,
    /// Its rows as the command line prints them.
    pub printed: Vec<Value>,
}

pub(crate) struct Recipe {
    pub name: &'static str,
    pub key: Vec<&'static str>,
    flags: &'static str,
    pub versions: Vec<Step>,
}

impl Recipe {
    fn new(name: &'static str, key: &'static str, flags: &'static str) -> Self {
        Self { name, key: key.split(',').collect(), flags, versions: vec![] }
    }

    fn step(mut self, line: &str, input: Vec<Value>, rows: Vec<Value>) -> Self {
        self.versions.push(Step { line: line.into(), input, printed: rows.clone(), rows });
        self
    }

    fn build_line(&self, input: &str) -> String {
        format!("build {input} --to TABLE --key {} {}", self.key.join(","), self.flags)
    }

    fn build(self, rows: impl IntoIterator<Item = Value>) -> Self {
        let (line, rows) = (self.build_line("in.jsonl"), Vec::from_iter(rows));
        self.step(&line, rows.clone(), rows)
    }

    /// A layered update that deletes the keys of `deleted`, and sets those of `set`.
    fn layer(self, deleted: &[Value], set: &[Value]) -> Self {
        let mut rows = self.versions.last().unwrap().rows.clone();
        let has_key_of =
            |row: &Value, other: &Value| self.key.iter().all(|&it| row[it] == other[it]);
        rows.retain(|row| !deleted.iter().chain(set).any(|change| has_key_of(row, change)));
        rows.extend_from_slice(set);
        let with_op = |(row, op): (&Value, &str)| {
            let mut change = row.clone();
            change["op"] = json!(op);
            change
        };
        let changes = deleted.iter().map(|row| (row, "d")).chain(set.iter().map(|row| (row, "u")));
        self.step(
            "update TABLE in.jsonl --op-column op --layered",
            changes.map(with_op).collect(),
            rows,
        )
    }

    fn parquet(mut self, name: &str) -> Self {
        let [rows, printed] = ["plain", "printed"].map(|form| {
            let text = fs::read_to_string(golden(&format!("inputs/{name}.{form}.jsonl"))).unwrap();
            text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
        });
        let line = self.build_line(&format!("{name}.parquet"));
        self.versions.push(Step { line, input: vec![], rows, printed });
        self
    }

    /// Publishes every version with today's binary, to the folder `self.name`.
    pub(crate) fn run(&self, sandbox: &Sandbox) {
        for name in ["types.parquet", "intervals.parquet"] {
            sandbox.write(name, fs::read(golden("inputs").join(name)).unwrap());
        }
        for step in &self.versions {
            // Columns in the order of their names, whichever map serde_json is built with.
            let line = |row: &Value| {
                serde_json::to_string(&BTreeMap::from_iter(row.as_object().unwrap())).unwrap()
                    + "\n"
            };
            sandbox.write("in.jsonl", step.input.iter().map(line).collect::<String>());
            sandbox.run(&step.line.replace("TABLE", self.name)).ok();
        }
    }

    pub(crate) fn path(&self) -> PathBuf {
        let is_layered = self.versions.iter().any(|step| step.line.contains("--layered"));
        let is_packed = self.flag("--compress-level") == ["max"];
        let links_to_packed = self.flag("--link").iter().any(|link| link.contains("=max-"));
        let is_newer = is_layered || is_packed || links_to_packed;
        let format = if is_newer { "format-2" } else { "format-1" };
        golden(format).join(self.name)
    }

    /// What follows each use of `flag`.
    pub(crate) fn flag(&self, flag: &str) -> Vec<&'static str> {
        let words: Vec<_> = self.flags.split_whitespace().collect();
        words.windows(2).filter(|pair| pair[0] == flag).map(|pair| pair[1]).collect()
    }

    /// `rows` as they are stored: in a keyless table, without the key's columns.
    pub(crate) fn stored(&self, rows: &[Value]) -> Vec<Value> {
        let mut rows = rows.to_vec();
        for row in rows.iter_mut().filter(|_| !self.flag("--keyless").is_empty()) {
            row.as_object_mut().unwrap().retain(|name, _| !self.key.contains(&name.as_str()));
        }
        rows
    }

    /// Each key with its rows, or a sample of very many; and then some absent keys with none.
    pub(crate) fn lookups(&self, rows: &[Value]) -> Vec<Lookup> {
        let lookups = grouped(rows, &self.key);
        let other = |part: &Value| match part.as_str() {
            Some(text) => json!(format!("{text}?")),
            None => json!(part.as_i64().unwrap_or(0) ^ 1 << 14),
        };
        let absent = lookups.iter().take(100).map(|(key, _)| {
            let (last, first) = key.split_last().unwrap();
            ([first, &[other(last)]].concat(), vec![])
        });
        // A signature of no bits cannot tell that a key is absent.
        let mut absent: Vec<_> = absent.filter(|_| self.flag("--keyless") != ["0"]).collect();
        let present: HashSet<_> = lookups.iter().map(|(key, _)| key).collect();
        absent.retain(|(key, _)| !present.contains(key));
        let step = lookups.len().div_ceil(2500);
        lookups.into_iter().step_by(step).chain(absent).collect()
    }
}

/// The parts of a key, and its rows.
pub(crate) type Lookup = (Vec<Value>, Vec<Value>);

/// `rows` by their values in `columns`, leaving out those with a null there.
pub(crate) fn grouped(rows: &[Value], columns: &[&str]) -> Vec<Lookup> {
    let mut groups = BTreeMap::<String, Lookup>::new();
    for row in rows.iter().filter(|row| columns.iter().all(|&name| !row[name].is_null())) {
        let key: Vec<_> = columns.iter().map(|&name| row[name].clone()).collect();
        groups.entry(format!("{key:?}")).or_insert((key, vec![])).1.push(row.clone());
    }
    groups.into_values().collect()
}

/// `rows` in an order that depends on nothing but what they hold.
pub(crate) fn sorted(rows: impl IntoIterator<Item = Value>) -> Vec<Value> {
    let mut rows = Vec::from_iter(rows);
    rows.iter_mut().for_each(Value::sort_all_objects);
    rows.sort_by_cached_key(Value::to_string);
    rows
}

/// A number below `bound` that looks random.
fn mix(i: u64, bound: u64) -> u64 {
    xxh3_64(&(!i).to_le_bytes()) % bound
}

fn letters(i: u64, below: u64) -> String {
    "abcdefg".chars().cycle().skip(i as usize % 7).take(mix(i, below) as usize).collect()
}

/// Rows with a value of a few bytes, whose keys are the `uint16` that `wanted` picks by their hash.
fn by_hash(count: usize, wanted: fn(u64) -> bool) -> impl Iterator<Item = Value> {
    let keys = (0..=u16::MAX).filter(move |key| wanted(xxh3_64(&key.to_le_bytes())));
    keys.take(count).map(|key| json!({"k": key, "v": mix(key.into(), 256)}))
}

/// Rows of which half have one hash. XXH3 multiplies the second word of a 32-byte key by the
/// difference between the first word and its own secret.
fn colliding() -> impl Iterator<Item = Value> {
    let first = |i: u64| if i < 70 { 0xbe4b_a423_396c_feb8 } else { i };
    (0..140).map(move |i| json!({"a": first(i), "b": i, "c": 1, "d": 2, "v": i}))
}

fn texts(count: u64, below: u64) -> impl Iterator<Item = Value> {
    (0..count).map(move |i| json!({"k": format!("k{i}"), "v": letters(i, below)}))
}

fn person(i: u64) -> Value {
    let teams = ["engineering", "accounting", "warehouse"];
    json!({
        "age": (!i.is_multiple_of(9)).then(|| mix(i, 300) as i64 - 100),
        "constant": 7,
        "email": format!("person.{i}@example.com"),
        "note": (!i.is_multiple_of(5)).then(|| format!("ordered {} boxes of paper clips", mix(i, 9999))),
        "score": i as f64 / 4.0,
        "team": (!i.is_multiple_of(11)).then(|| teams[mix(i, 3) as usize]),
        "weight": if i.is_multiple_of(2) { 0.5 } else { 2.25 },
    })
}

/// Rows that share 40 keys.
fn visits(count: u64, value: fn(u64) -> Value) -> impl Iterator<Item = Value> {
    (0..count).map(move |i| json!({"k": format!("k{}", mix(i, 40)), "v": value(i)}))
}

/// A row of which `--compress-level max` packs several columns into bits.
fn member(i: u64) -> Value {
    let mut row = person(i);
    (row["active"], row["floor"]) = (json!(mix(i, 2) == 1), json!(mix(i + 1, 6)));
    row
}

/// A row whose text is long enough for copies, near and far.
fn document(i: u64) -> Value {
    let line = |nth: u64| {
        format!(r#"{{"serial":"{:x}","part":"{}"}}"#, mix(i, 1 << 60), letters(i + nth, 9))
    };
    let text =
        Vec::from_iter((0..mix(i, 12)).map(line)).join(",") + &"-".repeat(mix(i, 3) as usize * 90);
    json!({"box": i % 4, "row": i / 4 % 10, "size": mix(i, 900), "text": (!i.is_multiple_of(8)).then_some(text)})
}

/// Build, build with every kind of edit, update, roll back with a hold, and release.
fn history() -> Recipe {
    let first: Vec<_> = visits(200, |i| json!(letters(i, 20))).collect();
    let mut second = first.clone();
    second.retain(|row| row["k"] != "k3");
    second.extend([json!({"k": "k5", "v": null}), json!({"k": "new", "v": "row"})]);
    let mut third = second.clone();
    third.retain(|row| row["k"] != "k7");
    let changes = vec![json!({"k": "k7", "op": "delete", "lsn": 12})];
    Recipe::new("history", "k", "--on-duplicate list --shards 2")
        .build(first.clone())
        .build(second)
        .step("update TABLE in.jsonl --op-column op --sequence lsn", changes, third)
        .step("rollback TABLE 1 --hold", vec![], first.clone())
        .step("release TABLE", vec![], first)
}

/// Two overlays, the second reached by patches, and then their fold.
fn layered() -> Recipe {
    let people = |numbers: std::ops::Range<u64>| Vec::from_iter(numbers.map(person));
    let moved = |i| {
        let mut row = person(i);
        row["team"] = json!("legal");
        row
    };
    let recipe = Recipe::new("layered", "email", "--compress --shards 2 --also-by team")
        .build(people(0..150))
        .layer(&people(0..30), &[people(150..190), Vec::from_iter((30..40).map(moved))].concat())
        .layer(&[person(40), person(150)], &[person(0), person(30), moved(151)]);
    let rows = recipe.versions[2].rows.clone();
    recipe.step("compact TABLE", vec![], rows)
}

/// Overlays over packed rows: of tombstones alone, and then with values that the codebook lacks.
/// After their fold, a rollback returns to the first.
fn layered_max() -> Recipe {
    let changed = |i, team: &str| {
        let mut row = member(i);
        (row["team"], row["note"]) = (json!(team), json!("ÿ, which no piece has"));
        row
    };
    let set = (20..50).map(|i| changed(i, "legal")).chain((400..420).map(member));
    let flags = "--compress-level max --index compact --shards 2 --routing full --also-by floor";
    let recipe = Recipe::new("layered-max", "email", flags)
        .build((0..400).map(member))
        .layer(&[member(0), member(1)], &[])
        .layer(&[member(2)], &Vec::from_iter(set))
        .layer(&[member(400)], &[member(0), changed(21, "warehouse")]);
    let [first, last] = [1, 3].map(|nth| recipe.versions[nth].rows.clone());
    recipe.step("compact TABLE", vec![], last).step("rollback TABLE 2", vec![], first)
}

/// A row whose nested cells `--compress-level max` codes, beside an integer too wide for bits.
fn parcel(i: u64) -> Value {
    let stops =
        Vec::from_iter((0..mix(i, 4)).map(|nth| format!("depot number {}", mix(i + nth, 9))));
    json!({
        "id": i as i64 - 150,
        "serial": mix(i, 1 << 60),
        "size": {"unit": "centimetres", "width": mix(i, 3)},
        "stops": (!i.is_multiple_of(7)).then_some(stops),
    })
}

/// Every golden table. One that links to another comes after it.
pub(crate) fn recipes() -> Vec<Recipe> {
    let new = Recipe::new;
    let low = |hash| hash < u64::MAX / 20;
    let url = |i| match i % 50 {
        0 => json!({"url": format!("/{i}")}),
        _ => json!({"url": format!("/item/{:08x}.htm", mix(i, 1 << 32))}),
    };
    let with_a_long_row =
        |i| json!({"k": i, "v": if i == 9 { "long ".repeat(4000) } else { letters(i, 24) }});
    let stranger = json!({"email": "Ω@example.org", "note": "ÿ", "team": "legal", "weight": 9.5});
    let mut stranger_row = person(1);
    stranger_row.as_object_mut().unwrap().extend(stranger.as_object().unwrap().clone());
    let mut new_member = member(1);
    new_member.as_object_mut().unwrap().extend(stranger.as_object().unwrap().clone());
    let order = |i: u64| {
        let email = |i| person(mix(i, 150))["email"].clone();
        let buyer = if i.is_multiple_of(7) { Value::Null } else { email(i) };
        let copies =
            [json!([]), json!([email(i + 1), email(i + 2)]), json!([null, email(i)]), json!(null)];
        let code = (!i.is_multiple_of(6)).then(|| format!("c{}", mix(i, 20)));
        json!({"buyer": buyer, "code": code, "copies": copies[i as usize % 4], "day": i / 3, "shop": format!("s{}", i % 3)})
    };
    vec![
        new("types", "id", "").parquet("types"),
        new("types-compressed", "id", "--compress").parquet("types"),
        new("intervals", "id", "--shards 4").parquet("intervals"),
        new("fast-groups", "k", "--type k=uint16 --type v=uint8 --keyless 0")
            .build(by_hash(41_200, |_| true)),
        new("fast-skewed", "k", "--type k=uint16 --type v=uint8").build(by_hash(2400, low)),
        new("compact", "k", "--type k=uint16 --type v=uint8 --index compact")
            .build(by_hash(5000, |_| true)),
        new("compact-skewed", "k", "--type k=uint16 --type v=uint8 --index compact")
            .build(by_hash(800, low)),
        new("sparse", "k", "--index sparse").build(texts(260, 200)),
        new("sparse-one-size", "k", "--type k=uint16 --type v=uint8 --index sparse")
            .build(by_hash(2500, |_| true)),
        new("sparse-long-rows", "k", "--index sparse")
            .build((0..3).map(|i| json!({"k": i, "v": "ab".repeat(1100 + i)}))),
        new("sparse-list", "k", "--index sparse --on-duplicate list --also-by v")
            .build(visits(600, |i| json!(mix(i, 50)))),
        new("collisions-fast", "a,b,c,d", "--type a=uint64 --type v=uint8").build(colliding()),
        new("collisions-sparse", "a,b,c,d", "--type a=uint64 --type v=uint8 --index sparse")
            .build(colliding()),
        new(
            "collisions-keyless",
            "a,b,c,d",
            "--type a=uint64 --type v=uint8 --index compact --keyless 20",
        )
        .build(colliding()),
        new("offsets-lines", "k", "--type k=uint16").build((0..900).map(with_a_long_row)),
        new("offsets-select", "k", "").build(texts(600, 4)),
        new("routed", "url", "--shards 2").build((0..1200).map(url)),
        new("list-one-size", "k", "--on-duplicate list")
            .build(visits(90, |i| json!((!i.is_multiple_of(4)).then_some(i)))),
        new("list-no-values", "k", "--on-duplicate list")
            .build((0..20).map(|i| json!({"k": mix(i, 8)}))),
        new("keyless", "email", "--keyless 64 --compress").build((0..40).map(person)),
        new("people", "email", "--compress --shards 2 --routing full")
            .build((0..150).map(person))
            .build((0..150).map(person).chain([stranger_row])),
        new(
            "orders",
            "shop,day",
            "--shards 3 --also-by code --also-by day --link buyer=people --link copies=people",
        )
        .build((0..60).map(order)),
        history(),
        layered(),
        new("layered-lists", "shop,day", "--on-duplicate list --index sparse --link buyer=people")
            .build((0..30).chain(0..9).map(order))
            .layer(&[order(1), order(20)], &[order(2), order(40), order(40)]),
        new("max-members", "email", "--compress-level max --shards 2 --routing full")
            .build((0..400).map(member))
            .build((0..400).map(member).chain([new_member])),
        new("max-documents", "box,row", "--compress-level max --on-duplicate list --index sparse")
            .build((0..60).map(document)),
        new("max-keyless", "k", "--compress-level max --keyless 32").build(texts(300, 40)),
        new("max-nested", "id", "--compress-level max").build((0..300).map(parcel)),
        new("link-to-max", "shop,day", "--link buyer=max-members --link copies=max-members")
            .build((0..30).map(order)),
        layered_max(),
        new("layered-routed", "url", "--shards 2")
            .build((0..1200).map(url))
            .layer(&[], &[url(1201), url(1250)])
            .layer(&[url(0), url(1), url(1201)], &[]),
    ]
}

/// Tables that are too large to keep, each with the digest of its last manifest.
pub(crate) fn large_recipes() -> Vec<(Recipe, &'static str)> {
    let (deleted, set) = (Vec::from_iter(texts(20, 9)), Vec::from_iter(texts(320, 5).skip(280)));
    vec![
        (
            Recipe::new("sparse-buckets", "k", "--index sparse").build(texts(3000, 2400)),
            "2b917bb877a07f9fffb84ade140d6971",
        ),
        // The fewest shards whose overlay has two.
        (
            Recipe::new("layered-shards", "k", "--shards 128")
                .build(texts(300, 9))
                .layer(&deleted, &set),
            "8a508eb252de366e60ec3792359c54aa",
        ),
    ]
}
