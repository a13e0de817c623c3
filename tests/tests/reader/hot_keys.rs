//! Hot keys on real tables: the cache changes no answer, whatever the table's options.

use std::fmt::Write;
use std::thread;

use fastrand::Rng;
use keyship_reader::{ErrorKind, Row, Table};
use keyship_tests::Sandbox;

const KEYS: usize = 3_000;

fn key(number: usize) -> String {
    format!("customer/{number}")
}

/// Mostly short rows, some far too long for a bucket, and so few nulls that some shards have none.
fn rows(edition: u32) -> String {
    let mut csv = String::from("id,score,note\n");
    for number in 0..KEYS {
        let score = if number == 3 { String::new() } else { number.to_string() };
        let note =
            format!("edition {edition} ").repeat(if number % 50 == 7 { 60 } else { number % 4 });
        writeln!(csv, "{},{score},{note}", key(number)).unwrap();
    }
    csv
}

fn build(sandbox: &Sandbox, csv: &str, flags: &str) {
    sandbox.write("rows.csv", csv);
    sandbox
        .run(&format!("build rows.csv --key id --type score=int64 --shards 4 --to t {flags}"))
        .ok();
}

fn open(sandbox: &Sandbox, budget: usize) -> Table {
    Table::options().hot_keys(budget).open(sandbox.path("t")).unwrap()
}

/// Skewed, and with absent keys.
fn traffic(seed: u64) -> Vec<String> {
    let mut rng = Rng::with_seed(seed);
    (0..6_000).map(|_| key((2.0 * KEYS as f64).powf(rng.f64()) as usize)).collect()
}

type Cells = (Option<String>, Option<i64>, String, Vec<u8>);
type Way<'a> = &'a dyn Fn(&Table) -> Vec<Option<Cells>>;

fn cells(row: Row) -> Cells {
    let id = row.get::<&str>("id").ok().map(str::to_owned);
    (
        id,
        row.get("score").unwrap(),
        row.get::<&str>("note").unwrap().to_owned(),
        row.as_bytes().to_vec(),
    )
}

fn get(table: &Table, key: &str) -> Option<Cells> {
    table.get(key).unwrap().map(cells)
}

fn get_all(table: &Table, key: &str) -> Vec<Cells> {
    table.get_all(key).unwrap().map(cells).collect()
}

#[test]
fn every_way_to_look_up_gives_what_the_plain_table_gives() {
    for flags in ["", "--compress", "--keyless 2", "--index sparse"] {
        let sandbox = Sandbox::new();
        build(&sandbox, &rows(1), flags);
        let (plain, keys) = (open(&sandbox, 0), traffic(1));
        let expected: Vec<_> = keys.iter().map(|key| get(&plain, key)).collect();
        let ways: [Way; 3] = [
            &|table| keys.iter().map(|key| get(table, key)).collect(),
            &|table| table.get_many(&keys).map(|found| found.unwrap().map(cells)).collect(),
            &|table| keys.iter().map(|key| get_all(table, key).pop()).collect(),
        ];
        for (at, fill) in ways.iter().enumerate() {
            // What one way cached, the next reads.
            let table = open(&sandbox, 64 << 10);
            assert!(fill(&table) == expected && ways[(at + 1) % 3](&table) == expected, "{flags}");
            let stats = table.hot_stats().unwrap();
            assert_eq!(stats.hits + stats.misses, 2 * keys.len() as u64);
            assert!(stats.hit_rate() > 0.4 && stats.bytes <= 64 << 10, "{flags}: {stats:?}");
        }
    }
}

#[test]
fn a_list_comes_from_the_cache_whole_and_in_order() {
    let sandbox = Sandbox::new();
    let more = rows(2);
    let more = more.lines().skip(1).step_by(2).collect::<Vec<_>>().join("\n");
    build(&sandbox, &(rows(1) + &more), "--on-duplicate list");
    let (plain, table) = (open(&sandbox, 0), open(&sandbox, 1 << 20));
    assert_eq!(get_all(&plain, &key(2)).len(), 2);
    assert!(traffic(2).iter().all(|key| get_all(&table, key) == get_all(&plain, key)));
    assert!(table.hot_stats().unwrap().hit_rate() > 0.5);
    assert_eq!(table.get(key(2)).unwrap_err().kind(), ErrorKind::FixCall);
    assert!(table.get_many([key(2)]).all(|found| found.is_err()));
}

#[test]
fn preloaded_keys_hit_on_their_first_lookup() {
    let sandbox = Sandbox::new();
    build(&sandbox, &rows(1), "");
    let (plain, table) = (open(&sandbox, 0), open(&sandbox, usize::MAX));
    table.preload((0..KEYS + 10).map(key)).unwrap();
    assert!((0..KEYS).map(key).all(|key| get(&table, &key) == get(&plain, &key)));
    let stats = table.hot_stats().unwrap();
    assert_eq!((stats.entries, stats.hits, stats.misses), (KEYS as u64, KEYS as u64, 0));
    assert!(stats.bytes < 16 << 20, "a small table takes only the memory that it can use");

    assert_eq!(table.preload([42]).unwrap_err().kind(), ErrorKind::FixCall);
    assert!(plain.preload([key(1)]).unwrap_err().to_string().contains("hot_keys"));
    assert_eq!(plain.hot_stats(), None);
}

#[test]
fn a_new_version_inherits_the_hot_keys_but_not_their_rows() {
    let sandbox = Sandbox::new();
    build(&sandbox, &rows(1), "");
    let old = open(&sandbox, 1 << 20);
    old.preload((0..100).map(key)).unwrap();
    build(&sandbox, &rows(2).replace("customer/5,", "another/5,"), "");
    let new = old.reopen().unwrap().unwrap();

    assert_eq!(get(&new, &key(1)).unwrap().2, "edition 2 ");
    assert_eq!(get(&old, &key(1)).unwrap().2, "edition 1 ");
    assert!(get(&new, &key(5)).is_none() && get(&old, &key(5)).is_some());
    let stats = new.hot_stats().unwrap();
    assert_eq!((stats.entries, stats.hits, stats.misses), (99, 1, 1));
}

#[test]
fn threads_sharing_a_cache_of_any_size_get_the_right_rows() {
    let sandbox = Sandbox::new();
    build(&sandbox, &rows(1), "");
    let plain = open(&sandbox, 0);
    for budget in [1, 4 << 10, 32 << 10] {
        let table = open(&sandbox, budget);
        thread::scope(|scope| {
            for seed in 0..4 {
                let (table, plain) = (table.clone(), &plain);
                scope.spawn(move || {
                    assert!(traffic(seed).iter().all(|key| get(&table, key) == get(plain, key)))
                });
            }
        });
        let stats = table.hot_stats().unwrap();
        assert_eq!((stats.hits + stats.misses, stats.hits > 0), (24_000, budget > 1));
    }
}
