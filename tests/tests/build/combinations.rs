//! A seeded walk over the options. Each combination reads back whole, by every way of reading,
//! before and after a change; or it is refused before any work, with the reason.

use std::collections::{BTreeMap, BTreeSet};

use keyship_reader::{Remote, Replica, Row, Table};
use keyship_store::block_on;
use keyship_tests::cluster::Hosts;
use keyship_tests::{Run, Sandbox};

const KEYS: u32 = 1500;
const OWNERS: u32 = 40;

/// The values of each choice: index, duplicates, keyless, compress, also-by, link, cluster, hot keys.
const CHOICES: [usize; 8] = [3, 4, 3, 3, 2, 2, 2, 2];

#[derive(Debug)]
struct Case {
    index: &'static str,
    duplicates: &'static str,
    keyless: Option<u8>,
    compress: &'static str,
    also_by: bool,
    link: bool,
    cluster: bool,
    hot_bytes: usize,
}

/// Random cases, each of which pairs two values that no earlier one did, until all pairs have met.
fn cases() -> Vec<Case> {
    let mut rng = fastrand::Rng::with_seed(8);
    let positions = || (0..CHOICES.len()).flat_map(|a| (0..a).map(move |b| (a, b)));
    let pairs = |picks: &[usize; 8]| {
        positions().map(|(a, b)| (a, picks[a], b, picks[b])).collect::<BTreeSet<_>>()
    };
    let (mut met, mut cases) = (BTreeSet::new(), Vec::new());
    while met.len() < positions().map(|(a, b)| CHOICES[a] * CHOICES[b]).sum() {
        let candidates = (0..50).map(|_| CHOICES.map(|count| rng.usize(..count)));
        let picks = candidates.max_by_key(|picks| pairs(picks).difference(&met).count()).unwrap();
        // A refused case proves nothing about its other choices.
        let is_refused = picks[0] == 2 && picks[2] > 0;
        met.extend(
            pairs(&picks).into_iter().filter(|&(a, _, b, _)| !is_refused || (a, b) == (2, 0)),
        );
        cases.push(Case {
            index: ["fast", "compact", "sparse"][picks[0]],
            duplicates: ["error", "first", "last", "list"][picks[1]],
            keyless: [None, Some(0), Some(48)][picks[2]],
            compress: ["", " --compress", " --compress-level max"][picks[3]],
            also_by: picks[4] == 1,
            link: picks[5] == 1,
            cluster: picks[6] == 1,
            hot_bytes: picks[7] << 20,
        });
    }
    cases
}

/// A group, an owner, and a note.
type Values = (Option<i32>, String, String);
type Model = BTreeMap<String, Vec<Values>>;

fn values(rng: &mut fastrand::Rng) -> Values {
    let group = Some(rng.i32(0..30)).filter(|&group| group > 0);
    (
        group,
        format!("owner-{}", rng.u32(..OWNERS)),
        format!("note number {}", rng.u64(..) >> rng.u32(..64)),
    )
}

fn csv<'a>(rows: impl IntoIterator<Item = (&'a String, &'a Values)>) -> String {
    let line = |(key, (group, owner, note)): (&String, &Values)| {
        format!(
            "{key},{},{owner},{note}\n",
            group.map(|group| group.to_string()).unwrap_or_default()
        )
    };
    format!("key,group,owner,note\n{}", rows.into_iter().map(line).collect::<String>())
}

fn rows(model: &Model) -> impl Iterator<Item = (&String, &Values)> {
    model.iter().flat_map(|(key, rows)| rows.iter().map(move |row| (key, row)))
}

impl Case {
    fn run(&self, sandbox: &Sandbox, line: &str) -> Run {
        if !self.cluster {
            return sandbox.run(line);
        }
        let runs = Hosts::new(sandbox, 2).run(&format!("{line} --workers 1"));
        assert_eq!(runs[0].status, runs[1].status, "{runs:?}");
        runs.into_iter().next().unwrap()
    }

    fn build(&self, sandbox: &Sandbox) -> Run {
        let Self { index, duplicates, .. } = self;
        let mut line = format!(
            "build in.csv --key key --type group=int32 --to t --shards 3 --index {index} --on-duplicate {duplicates}"
        );
        line.extend(self.keyless.map(|bits| format!(" --keyless {bits}")));
        line += self.compress;
        let flags = [(self.also_by, " --also-by group"), (self.link, " --link owner=owners")];
        line.extend(flags.iter().filter(|flag| flag.0).map(|flag| flag.1));
        self.run(sandbox, &line)
    }

    /// `linked` is the row that the owner column leads to, if it is a link.
    fn read(row: &Row<'_>, linked: Option<Row<'_>>) -> Values {
        let owner = linked.map_or_else(|| row.get("owner"), |owner| owner.get("name"));
        (row.get("group").unwrap(), owner.unwrap(), row.get("note").unwrap())
    }

    fn read_local(&self, row: &Row<'_>) -> Values {
        Self::read(row, self.link.then(|| row.follow("owner").unwrap().next().unwrap()))
    }

    fn check_table(&self, table: &Table, model: &Model) {
        let is_held = |key: &str| table.holds_shard(table.shard_of(key).unwrap().unwrap());
        // Twice, so that hot keys are answered from the cache too.
        for (key, expected) in model.iter().chain(model) {
            if !is_held(key) {
                assert!(table.get_all(key).is_err());
                continue;
            }
            assert_eq!(
                &table.get_all(key).unwrap().map(|row| self.read_local(&row)).collect::<Vec<_>>(),
                expected
            );
            if self.duplicates != "list" {
                assert_eq!(self.read_local(&table.get(key).unwrap().unwrap()), expected[0]);
            }
        }
        let absent = (0..2 * KEYS)
            .map(|nth| format!("key-{nth}"))
            .filter(|key| !model.contains_key(key) && is_held(key));
        assert!(
            self.keyless == Some(0)
                || absent.into_iter().all(|key| table.get_all(key).unwrap().len() == 0)
        );
        if self.also_by && (0..3).all(|shard| table.holds_shard(shard)) {
            let mut found: Vec<_> =
                table.get_by("group", 7).unwrap().map(|row| self.read_local(&row)).collect();
            found.sort();
            assert_eq!(found, in_group(model, 7));
        }
    }

    async fn check_remote(&self, location: &str, model: &Model) {
        let remote = Remote::options().hot_keys(self.hot_bytes).open(location).await.unwrap();
        let read_all = async |rows: keyship_reader::Rows<'_>| {
            let mut found = Vec::new();
            for row in rows {
                let linked = if self.link {
                    remote.follow(&row, "owner").await.unwrap().next()
                } else {
                    None
                };
                found.push(Self::read(&row, linked));
            }
            found
        };
        for (key, expected) in model.iter().step_by(9).chain(model.iter().step_by(27)) {
            assert_eq!(&read_all(remote.get_all(key).await.unwrap()).await, expected);
        }
        if self.also_by {
            let mut found = read_all(remote.get_by("group", 7).await.unwrap()).await;
            found.sort();
            assert_eq!(found, in_group(model, 7));
        }
    }

    fn walk(&self, rng: &mut fastrand::Rng) {
        let sandbox = Sandbox::new();
        sandbox.write(
            "owners.csv",
            (0..OWNERS).map(|nth| format!("owner-{nth}\n")).collect::<String>(),
        );
        sandbox.run("build owners.csv --columns name --key name --shards 2 --to owners").ok();
        let copies = |nth: u32| if self.duplicates == "error" { 1 } else { 1 + nth % 3 };
        let entry = |nth| (format!("key-{nth}"), (0..copies(nth)).map(|_| values(rng)).collect());
        let mut model: Model = (0..KEYS).map(entry).collect();
        sandbox.write("in.csv", csv(rows(&model)));
        for rows in model.values_mut().filter(|_| self.duplicates != "list") {
            *rows =
                vec![rows.swap_remove(if self.duplicates == "last" { rows.len() - 1 } else { 0 })];
        }
        let built = self.build(&sandbox);
        if self.keyless.is_some() && self.index == "sparse" {
            built.fails(&["--keyless", "--index sparse"]);
            return assert!(!sandbox.path("t").exists());
        }
        built.ok();

        let location = sandbox.path("t").display().to_string();
        let replica =
            |cache: &str| Replica::builder(&location, sandbox.path(cache)).hot_keys(self.hot_bytes);
        let replicas = [
            replica("whole").start().unwrap(),
            replica("part").shards(|shard| shard == 1).start().unwrap(),
        ];
        let check_all = |model: &Model| {
            self.check_table(
                &Table::options().hot_keys(self.hot_bytes).open(&location).unwrap(),
                model,
            );
            replicas
                .iter()
                .for_each(|replica| self.check_table(&replica.refresh().unwrap(), model));
            block_on(self.check_remote(&location, model));
        };
        check_all(&model);

        let changed: Model =
            (KEYS - 10..KEYS + 10).map(|nth| (format!("key-{nth}"), vec![values(rng)])).collect();
        let upserts = csv(rows(&changed)).replace('\n', ",u\n").replacen(",u\n", ",op\n", 1);
        sandbox.write("changes.csv", format!("{upserts}key-3,,,,d\n"));
        model.extend(changed);
        model.remove("key-3");
        let updated = self.run(&sandbox, "update t changes.csv --op-column op");
        if self.keyless.is_some() {
            updated.fails(&["keyless"]);
            sandbox.write("in.csv", csv(rows(&model)));
            self.build(&sandbox).ok();
        } else {
            updated.ok();
            assert!(!sandbox.files("t/patches").is_empty());
        }
        check_all(&model);
        for table in ["t", "whole", "part"] {
            sandbox.run(&format!("verify {table}")).ok();
        }
    }
}

fn in_group(model: &Model, group: i32) -> Vec<Values> {
    let mut found: Vec<_> =
        rows(model).map(|row| row.1.clone()).filter(|row| row.0 == Some(group)).collect();
    found.sort();
    found
}

#[test]
fn every_pair_of_options_reads_back_whole_or_is_refused() {
    let mut rng = fastrand::Rng::with_seed(9);
    for case in cases() {
        println!("{case:?}");
        case.walk(&mut rng);
    }
}
