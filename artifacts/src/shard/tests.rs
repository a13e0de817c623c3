use std::collections::BTreeMap;
use std::sync::Arc;

use super::*;
use crate::compress::{Codebook, ColumnCode, Dictionary, FieldCoding, Symbols};
use crate::cpu::AnyCpu;
use crate::manifest::{IndexCoding, ShardFile, ShardInfo};
use crate::row_data::RowData;
use crate::schema::DataType::{Binary, Int64, Text};
use crate::{Digest, ErrorKind, FileInfo, KeyHash, Quick, testing};

const CODINGS: [IndexCoding; 3] = [IndexCoding::Fast, IndexCoding::Compact, IndexCoding::Sparse];

/// Value records by hash and key. The tests choose the hashes, so that they can collide.
#[derive(Default)]
struct Model(BTreeMap<(KeyHash, Vec<u8>), Vec<Vec<u8>>>);

impl SortedRows for Model {
    fn for_each(&mut self, mut visit: impl FnMut(SortedRow<'_>) -> Result<bool>) -> Result<()> {
        for ((hash, key), values) in &self.0 {
            for (nth, value) in values.iter().enumerate() {
                if !visit(SortedRow { hash: *hash, key, value, repeats_key: nth > 0 })? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}

/// A binary key, and a number, a word and a text as values.
fn codec(index: IndexCoding, list: bool, keyless: Option<u8>, compress: bool) -> Arc<TableCodec> {
    let mut plan = testing::plan(&[Binary, Int64, Text, Text], 1);
    let symbols =
        || ColumnCode::Symbols(Arc::new(Symbols::new([&b"kk"[..], b"tttt", b"1"]).unwrap()));
    let words = ColumnCode::Dictionary(Dictionary::new([&b"red"[..], b"green"]).unwrap().into());
    let codebook = Codebook(vec![symbols(), ColumnCode::None, words, symbols()]).encode();
    let meta = FileInfo::of(&codebook);
    let stored = ShardInfo { rows: 0, keys: 0, meta, index: None, offsets: None, data: None };
    (plan.index, plan.list, plan.keyless) = (index, list, keyless);
    plan.codebook = compress.then_some(stored);
    Arc::new(TableCodec::new(plan, &codebook, &"codebook").unwrap())
}

fn value(codec: &TableCodec, number: Option<i64>, word: Option<&str>, text: &str) -> Vec<u8> {
    let number = number.map(i64::to_le_bytes);
    let cells =
        [None, number.as_ref().map(|n| &n[..]), word.map(str::as_bytes), Some(text.as_bytes())];
    let mut record = Vec::new();
    codec.shape.value.encode(&mut record, |column| cells[column]);
    record
}

fn random_model(codec: &TableCodec, keys: usize, rng: &mut fastrand::Rng) -> Model {
    let (even_keys, even_values, nulls, collide) = (rng.bool(), rng.bool(), rng.bool(), rng.bool());
    let mut model = Model::default();
    for nth in 0..keys {
        let key =
            if even_keys { format!("{nth:08}") } else { format!("{}{nth}", "k".repeat(nth % 150)) };
        let hash = KeyHash::of(if collide && nth % 50 < 4 { &[] } else { key.as_bytes() });
        let rows = if codec.plan.list { rng.usize(1..4) } else { 1 };
        let values = (0..rows).map(|_| {
            let number = Some(rng.i64(-300..300)).filter(|_| !nulls || rng.u8(..) > 20);
            if even_values {
                return value(codec, number, Some("red"), "ttt");
            }
            let word = rng.choice([Some("red"), Some("green"), Some("other"), None]).unwrap();
            value(codec, number, word, &"t".repeat(rng.usize(..200)))
        });
        model.0.insert((hash, key.into()), values.collect());
    }
    model
}

fn rows_of(shard: &Shard, entry: &Entry<'_>) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let directory = shard.directory();
    let plain = directory.values(entry).map(|stored| {
        let row = directory.row(entry, None, stored.ok_or_else(|| directory.malformed())?)?;
        let mut value = Vec::new();
        row.push_value(&directory.codec().shape.value, &mut value);
        Ok((row.key().to_vec(), value))
    });
    plain.collect()
}

/// What `get` gives, once every processor and both short paths have agreed with it.
fn get_each_way<'s>(shard: &'s Shard, hash: KeyHash, key: &[u8]) -> Result<Option<Entry<'s>>> {
    // Before its page is checked, and after.
    let mut quick = vec![shard.get_quickly(AnyCpu::best(), hash, key)];
    let general = shard.get(hash, key);
    for cpu in AnyCpu::all() {
        let mut probe = shard.rank(cpu, hash);
        shard.locate(cpu, &mut probe);
        assert_eq!(shard.get_on(cpu, hash, key), general);
        assert_eq!(shard.finish(&probe, key), general);
        if shard.locate_by_tag(hash, &mut probe) {
            assert_eq!(shard.finish(&probe, key), general);
        }
        quick.extend([shard.get_quickly(cpu, hash, key), shard.finish_quickly(&probe, key)]);
    }
    for answer in quick.into_iter().filter(|answer| *answer != Quick::Unsure) {
        let expected = general.clone().unwrap().map(|entry| {
            let row = shard.directory().row(&entry, None, entry.payload).unwrap();
            (row.key().to_vec(), <[_; 2]>::from(row.value()).map(<[u8]>::to_vec))
        });
        let answer = answer.map(RowData::from);
        let found =
            answer.map(|row| (row.key().to_vec(), <[_; 2]>::from(row.value()).map(<[u8]>::to_vec)));
        assert_eq!(found, expected.map_or(Quick::Absent, Quick::Found));
    }
    general
}

/// Writes the model, and reads it back by key, by rank and in order.
fn check(codec: &Arc<TableCodec>, model: &mut Model) -> (Shard, MemorySink, ShardInfo) {
    let mut files = MemorySink::default();
    let info = write_shard(codec, 0, model, &mut files).unwrap();
    assert_eq!(info.files().count(), files.0.len());
    let shard = files.open(codec, &info).unwrap();
    assert_eq!(shard.entries().count(), model.0.len());
    for (((hash, key), values), entry) in model.0.iter().zip(shard.entries()) {
        let entry = entry.unwrap();
        assert_eq!(get_each_way(&shard, *hash, key), Ok(Some(entry)));
        assert_eq!(shard.entry_at(entry.rank), Ok(entry));
        if entry.rank % 97 == 0 {
            assert_eq!(shard.entries_from(entry.rank).unwrap().next(), Some(Ok(entry)));
        }

        let stored_key = if codec.plan.keyless.is_some() { Vec::new() } else { key.clone() };
        let expected = values.iter().map(|value| (stored_key.clone(), value.clone())).collect();
        assert_eq!(rows_of(&shard, &entry), Ok(expected));
        if codec.plan.keyless.is_none_or(|bits| bits == 64) {
            let absent = [key, &b"?"[..]].concat();
            assert_eq!(get_each_way(&shard, *hash, &absent), Ok(None));
            assert_eq!(get_each_way(&shard, KeyHash::of(&absent), &absent), Ok(None));
        }
    }
    (shard, files, info)
}

#[test]
fn every_combination_of_options_reads_back() {
    let mut rng = fastrand::Rng::with_seed(6);
    for index in CODINGS {
        for keyless in [None, Some(0), Some(12), Some(64)] {
            for (list, compress) in [(false, false), (true, false), (false, true), (true, true)] {
                if index == IndexCoding::Sparse && keyless.is_some() {
                    continue;
                }
                let codec = codec(index, list, keyless, compress);
                for keys in [0, 1, 2, 3, 64, 161, 300, 700, 1500] {
                    check(&codec, &mut random_model(&codec, keys, &mut rng));
                }
            }
        }
    }
}

fn even_model(codec: &TableCodec, keys: u64) -> Model {
    let entry = |nth: u64| {
        let key = nth.to_le_bytes().to_vec();
        ((KeyHash::of(&key), key), vec![value(codec, Some(nth as i64), Some("red"), "t")])
    };
    Model((0..keys).map(entry).collect())
}

#[test]
fn rows_of_one_size_cost_nothing_beyond_their_cells() {
    let codec = codec(IndexCoding::Fast, false, None, false);
    let (_, _, info) = check(&codec, &mut even_model(&codec, 2000));
    assert_eq!((info.offsets, info.data.unwrap().bytes), (None, 2000 * (8 + 8 + 4 + 1)));
}

#[test]
fn nearly_every_plain_row_takes_the_short_path_once_its_page_is_checked() {
    let codec = codec(IndexCoding::Fast, false, None, false);
    let mut model = even_model(&codec, 2000);
    let (checked, files, info) = check(&codec, &mut model);
    let found = |shard: &Shard| {
        let answers =
            model.0.keys().map(|(hash, key)| shard.get_quickly(AnyCpu::best(), *hash, key));
        answers.filter(|answer| matches!(answer, Quick::Found(_))).count()
    };
    assert_eq!(found(&files.open(&codec, &info).unwrap()), 0);
    assert!(found(&checked) > 1950);
}

#[test]
fn a_null_or_a_longer_row_after_the_guess_changes_the_layout() {
    let codec = codec(IndexCoding::Fast, false, None, false);
    for (number, text, has_offsets) in [(None, "t", false), (Some(1), "longer", true)] {
        let mut model = even_model(&codec, 2000);
        *model.0.last_entry().unwrap().get_mut() = vec![value(&codec, number, Some("red"), text)];
        let (shard, _, info) = check(&codec, &mut model);
        assert_eq!(shard.directory().header().layout.has_nulls, number.is_none());
        assert_eq!(info.offsets.is_some(), has_offsets);
    }
}

#[test]
fn compression_narrows_integers_and_numbers_known_words() {
    let codec = codec(IndexCoding::Fast, false, None, true);
    let (shard, ..) = check(&codec, &mut even_model(&codec, 2000));
    let codings = &shard.directory().header().layout.codings;
    assert_eq!(codings[1..3], [FieldCoding::Narrow { least: 0, width: 2 }, FieldCoding::Code]);
}

#[test]
fn the_empty_key_and_megabyte_rows_read_back() {
    for index in CODINGS {
        let codec = codec(index, false, None, false);
        let mut model = even_model(&codec, 10);
        for (key, text) in [(vec![], 0), (vec![7; 3 << 20], 1), (vec![8], 5 << 20)] {
            let value = value(&codec, Some(1), None, &"t".repeat(text));
            model.0.insert((KeyHash::of(&key), key), vec![value]);
        }
        check(&codec, &mut model);
    }
}

#[test]
fn any_changed_byte_gives_the_right_answer_or_names_the_file() {
    let codec = codec(IndexCoding::Fast, false, None, false);
    let mut model = even_model(&codec, 250);
    model.0.insert((KeyHash(1), b"k".into()), vec![value(&codec, None, None, "")]);
    let (_, files, info) = check(&codec, &mut model);
    for (file, stored) in info.files() {
        for at in (0..stored.bytes as usize).step_by(3) {
            let mut damaged = files.clone();
            damaged.0.get_mut(&file).unwrap()[at] ^= 4;
            let read_all = damaged.open(&codec, &info).and_then(|shard| {
                model.0.iter().try_for_each(|((hash, key), values)| {
                    let entry = get_each_way(&shard, *hash, key)?.expect("a false miss");
                    assert_eq!(rows_of(&shard, &entry)?[0].1, values[0]);
                    Ok(())
                })
            });
            let error = read_all.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::FetchAgain);
            assert!(error.to_string().contains(file.name()), "{error}");
        }
    }
}

#[test]
fn a_header_that_claims_more_keys_than_its_files_can_hold_is_refused() {
    let codec = codec(IndexCoding::Compact, false, Some(0), false);
    let mut files = MemorySink::default();
    let honest = write_shard(&codec, 0, &mut Model::default(), &mut files).unwrap();
    let header = files.open(&codec, &honest).unwrap().directory().header().clone();
    let mut open = |keys: u32, rows: u64| {
        // An index of one bucket, which has all the keys and no bits.
        let anchors = [0, 0, u64::from(keys) * 32, 0].map(u64::to_le_bytes);
        let index = [anchors.as_flattened(), &keys.to_le_bytes(), &[0; 4]].concat();
        let header =
            Header { keys: keys.into(), rows, index: Some(FileInfo::of(&index)), ..header.clone() };
        let meta = meta::encode(&header, &[], &Vec::new());
        let (keys, index_info) = (header.keys, header.index);
        let info = ShardInfo {
            keys,
            rows,
            meta: FileInfo::of(&meta),
            index: index_info,
            ..honest.clone()
        };
        files.0.extend([(ShardFile::Meta, meta), (ShardFile::Index, index)]);
        files.open(&codec, &info).map(drop).map_err(|error| error.to_string())
    };
    assert_eq!(open(1, 1), Ok(()));
    for (keys, rows) in [(u32::MAX, u32::MAX.into()), (1, u64::MAX), (1, 0)] {
        assert!(open(keys, rows).unwrap_err().starts_with("s/meta.bin: damaged"));
    }
}

const ID: Digest = Digest(7);

fn tag_line_file(shard: &Shard) -> Vec<u8> {
    let mut file = vec![0; TagLines::file_bytes(shard)];
    TagLines::write(shard, ID, &mut file).unwrap();
    file
}

/// Rows under their real hashes, each with a text of `text_bytes`.
fn hashed_model(
    codec: &TableCodec,
    keys: impl Iterator<Item = u64>,
    mut text_bytes: impl FnMut() -> usize,
) -> Model {
    let entry = |nth: u64| {
        let (key, text) = (nth.to_le_bytes().to_vec(), "t".repeat(text_bytes()));
        let rows = if codec.plan.list { 2 } else { 1 };
        ((KeyHash::of(&key), key), vec![value(codec, Some(1), Some("red"), &text); rows])
    };
    Model(keys.map(entry).collect())
}

/// Checks that tag lines change no answer. Returns their bytes for each key, the share of keys that
/// they locate alone, and the share of absent keys that they rule out alone.
fn check_tag_lines(codec: &Arc<TableCodec>, model: &mut Model) -> (f64, f64, f64) {
    let mut files = MemorySink::default();
    let info = write_shard(codec, 0, model, &mut files).unwrap();
    let (by_trie, by_lines) =
        (files.open(codec, &info).unwrap(), files.open(codec, &info).unwrap());
    let file = tag_line_file(&by_lines);
    assert!(file.len() as u64 <= TagLines::most_bytes(&info) + 48);
    assert!(by_lines.use_tag_lines(ID, file.clone().into()));
    let (mut located, mut ruled_out) = (0, 0);
    for (hash, key) in model.0.keys() {
        let expected = by_trie.get(*hash, key).unwrap().expect("it was written");
        assert_eq!(get_each_way(&by_lines, *hash, key), Ok(Some(expected)));
        located += usize::from(by_lines.locate_by_tag(*hash, &mut Probe::default()));
        let absent = [key, &b"?"[..]].concat();
        assert_eq!(get_each_way(&by_lines, *hash, &absent), Ok(None));
        assert_eq!(get_each_way(&by_lines, KeyHash::of(&absent), &absent), Ok(None));
        let answer = by_lines.tag_lines().unwrap().find(KeyHash::of(&absent));
        ruled_out += usize::from(matches!(answer, Quick::Absent));
    }
    assert_eq!(get_each_way(&by_lines, KeyHash::of(b"none"), b"none"), Ok(None));
    let share = |count: usize| count as f64 / model.0.len() as f64;
    (share(file.len()), share(located), share(ruled_out))
}

#[test]
fn tag_lines_change_no_answer_in_any_table_that_they_suit() {
    let mut rng = fastrand::Rng::with_seed(8);
    for index in [IndexCoding::Fast, IndexCoding::Compact] {
        for (list, compress) in [(false, false), (true, false), (false, true), (true, true)] {
            let codec = codec(index, list, None, compress);
            for (keys, longest) in [(0, 1), (1, 1), (19, 90), (700, 1), (700, 90), (700, 3000)] {
                check_tag_lines(
                    &codec,
                    &mut hashed_model(&codec, 0..keys, || rng.usize(..longest)),
                );
            }
        }
    }
}

#[test]
fn tag_lines_are_small_and_answer_nearly_every_lookup_alone() {
    let (codec, mut rng) =
        (codec(IndexCoding::Fast, false, None, false), fastrand::Rng::with_seed(9));
    let check = |text_bytes: &mut dyn FnMut() -> usize| {
        check_tag_lines(&codec, &mut hashed_model(&codec, 0..10_000, text_bytes))
    };
    let (bytes, located, ruled_out) = check(&mut || 5);
    assert!(bytes < 1.8 && located > 0.995 && ruled_out > 0.9, "{bytes} {located} {ruled_out}");
    // Rows that are all long still differ by less than a byte holds, but for a few.
    let (bytes, located, ruled_out) =
        check(&mut || 900 + rng.usize(..200) + 5000 * usize::from(rng.u16(..) < 60));
    assert!(bytes < 3.5 && located > 0.97 && ruled_out > 0.87, "{bytes} {located} {ruled_out}");
    let (bytes, _, ruled_out) = check(&mut || rng.usize(..2000));
    assert!(bytes < 1.8 && ruled_out > 0.9, "{bytes} {ruled_out}");
}

#[test]
fn keys_that_crowd_one_line_take_the_trie_and_spoil_no_other_line() {
    let codec = codec(IndexCoding::Fast, false, None, false);
    let crowded = (1 << 32..).filter(|nth: &u64| KeyHash::of(&nth.to_le_bytes()).0 >> 54 == 500);
    for crowd in [15, 300] {
        let mut model = hashed_model(&codec, crowded.clone().take(crowd).chain(0..3000), || 1);
        let (_, located, _) = check_tag_lines(&codec, &mut model);
        assert!((0.89..1.0).contains(&located), "{located}");
    }
}

#[test]
fn a_changed_cut_or_foreign_file_of_tag_lines_is_not_used() {
    let codec = codec(IndexCoding::Fast, false, None, false);
    let (shard, ..) = check(&codec, &mut hashed_model(&codec, 0..100, || 1));
    let file = tag_line_file(&shard);
    assert!(!shard.use_tag_lines(Digest(8), file.clone().into()));
    for at in 0..file.len() {
        let mut damaged = file.clone();
        damaged[at] ^= 1;
        assert!(!shard.use_tag_lines(ID, damaged.into()));
        assert!(!shard.use_tag_lines(ID, file[..at].to_vec().into()));
    }
    assert!(shard.tag_lines().is_none() && shard.use_tag_lines(ID, file.into()));
}
