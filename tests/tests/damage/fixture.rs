//! A small table with a file of every kind, and the ways in which a file gets damaged.

use std::fs;
use std::path::Path;

use keyship_artifacts::log::LogEntry;
use keyship_artifacts::manifest::{Manifest, ShardFile, ShardInfo};
use keyship_artifacts::{Version, paths};
use keyship_tests::Sandbox;
use keyship_tests::faults::overwrite;

pub(crate) const KEYS: usize = 24;
pub(crate) const BUILD: &str =
    "build in.csv --key id --to t --shards 2 --compress --also-by town --link boss=bosses";

/// The id, town, boss and note of a row. Version 2 differs from version 1 in row 0.
pub(crate) fn row(version: u64, nth: usize) -> [String; 4] {
    let note = if nth == 0 {
        format!("version {version}")
    } else {
        "ab".repeat(nth % 5 + 1) + &nth.to_string()
    };
    [
        format!("id{nth}"),
        ["Aachen", "Bremen", "Coburg"][nth % 3].into(),
        format!("b{}", nth % 2),
        note,
    ]
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Damage {
    Flip,
    Empty,
    Truncate,
    Extend,
    /// Puts another file of the same kind in its place.
    Swap,
    Remove,
}

pub(crate) const DAMAGES: [Damage; 6] =
    [Damage::Flip, Damage::Empty, Damage::Truncate, Damage::Extend, Damage::Swap, Damage::Remove];

/// The table `t`, in two versions.
pub(crate) struct Fixture {
    pub sandbox: Sandbox,
    pub entries: [LogEntry; 2],
    pub manifests: [Manifest; 2],
    /// Each file's path in the table, and its bytes before any damage.
    pub files: Vec<(String, Vec<u8>)>,
}

impl Fixture {
    pub(crate) fn new() -> Self {
        let sandbox = Sandbox::new();
        sandbox.write("bosses.csv", "boss,name\nb0,Ada\nb1,Grace\n");
        sandbox.run("build bosses.csv --key boss --to bosses").ok();
        for version in [1, 2] {
            let rows = (0..KEYS).map(|nth| row(version, nth).join(",") + "\n");
            sandbox.write("in.csv", format!("id,town,boss,note\n{}", String::from_iter(rows)));
            sandbox.run(BUILD).ok();
        }
        // The linked table's files are hard links to those in `t`, and must not share their damage.
        for path in sandbox.files("bosses/shards") {
            let bytes = fs::read(&path).unwrap();
            fs::remove_file(&path).and_then(|()| fs::write(&path, bytes)).unwrap();
        }
        let root = sandbox.path("t");
        let read = |path: &str| fs::read(root.join(path)).unwrap();
        let entries = [1, 2]
            .map(Version)
            .map(|it| LogEntry::decode(&read(&paths::log_entry(it)), it, &"").unwrap());
        let manifests = entries.each_ref().map(|it| {
            Manifest::decode(&read(&paths::manifest(it.manifest)), it.manifest, &"").unwrap()
        });
        let mut names = vec![paths::LATEST.to_owned()];
        for (entry, manifest) in entries.iter().zip(&manifests) {
            names.extend([paths::log_entry(entry.version), paths::manifest(entry.manifest)]);
            names.extend(entry.patches.iter().map(|patch| paths::patch(patch.from, patch.to)));
            names.extend(manifest.parts().into_iter().flat_map(files_of));
        }
        names.sort();
        names.dedup();
        let files = names.into_iter().map(|name| (name.clone(), read(&name))).collect();
        Self { sandbox, entries, manifests, files }
    }

    /// The number of the shard that the two versions differ in.
    pub(crate) fn changed(&self) -> usize {
        self.manifests[1]
            .shards
            .iter()
            .position(|it| it.id() == self.entries[1].patches[0].to)
            .unwrap()
    }

    pub(crate) fn patch(&self) -> String {
        paths::patch(self.entries[1].patches[0].from, self.entries[1].patches[0].to)
    }

    /// One file of each kind.
    pub(crate) fn one_of_each(&self) -> Vec<String> {
        let ([old, new], changed) = (&self.manifests, self.changed());
        let data = |shard: &ShardInfo| paths::shard_file(shard.id(), ShardFile::Data);
        let indexed = new.indexes[0].manifest.shards.iter().find(|it| it.keys > 0).unwrap();
        let mut files = files_of(&new.shards[changed]);
        assert_eq!(files.len(), ShardFile::ALL.len());
        files.extend(files_of(new.plan.codebook.as_ref().unwrap()));
        files.extend([&old.shards[changed], indexed, &new.links[0].manifest.shards[0]].map(data));
        files.extend(
            self.entries
                .iter()
                .flat_map(|it| [paths::log_entry(it.version), paths::manifest(it.manifest)]),
        );
        files.extend([paths::LATEST.to_owned(), self.patch()]);
        files
    }

    pub(crate) fn damage(&self, file: &str, damage: Damage) {
        let mut bytes = self.files.iter().find(|it| it.0 == file).unwrap().1.clone();
        let (path, middle) = (self.sandbox.path("t").join(file), bytes.len() / 2);
        match damage {
            Damage::Flip => bytes[middle] ^= 4,
            Damage::Empty => bytes.clear(),
            Damage::Truncate => bytes.truncate(bytes.len() - 1),
            Damage::Extend => bytes.push(b'0'),
            Damage::Swap if file == paths::LATEST => bytes = b"7\n".into(),
            Damage::Swap => {
                let kind = |name: &str| match name.split_once('/') {
                    Some(("shards", rest)) => Path::new(rest).file_name().unwrap().to_owned(),
                    split => split.unwrap_or_default().0.into(),
                };
                // The likest file is the hardest to tell from the right one.
                let others = self.files.iter().filter(|it| it.1 != bytes);
                let likeness = |it: &&(String, Vec<u8>)| {
                    (kind(&it.0) != kind(file), it.1.len().abs_diff(bytes.len()))
                };
                bytes = others.min_by_key(likeness).unwrap().1.clone();
            }
            Damage::Remove => return fs::remove_file(path).unwrap(),
        }
        overwrite(path, bytes);
    }

    /// Makes `t` what it was before any damage and any command.
    pub(crate) fn restore(&self) {
        let root = self.sandbox.path("t");
        for path in self.sandbox.files("t") {
            if self.files.iter().all(|it| root.join(&it.0) != path) {
                fs::remove_file(&path).unwrap();
                fs::remove_dir(path.parent().unwrap()).ok();
            }
        }
        for (name, bytes) in &self.files {
            if fs::read(root.join(name)).ok().as_ref() != Some(bytes) {
                fs::remove_file(root.join(name)).ok();
                self.sandbox.write(&format!("t/{name}"), bytes);
            }
        }
    }
}

fn files_of(shard: &ShardInfo) -> Vec<String> {
    shard.files().map(|(file, _)| paths::shard_file(shard.id(), file)).collect()
}
