//! Changes an input at random, mostly in ways that leave its sections and its JSON whole.

use fastrand::Rng;

use crate::forge::{MARK, Sections};

/// Words of the format that can stand in for one another.
const ALIKE: [&[&str]; 5] = [
    &["true", "false"],
    &["\"fast\"", "\"compact\"", "\"sparse\""],
    &[
        "\"plain\"",
        "\"symbols\"",
        "\"code\"",
        "\"code_or_cell\"",
        r#"{"narrow":{"least":1,"width":9}}"#,
    ],
    &[
        "\"none\"",
        r#"{"array":{"width":8}}"#,
        r#"{"lines":{"per_line":6,"low_bits":56}}"#,
        r#"{"select":{"low_bits":0}}"#,
    ],
    &[
        "\"text\"",
        "\"null\"",
        "\"int64\"",
        "\"uint8\"",
        "\"uint32\"",
        r#"{"list":"null"}"#,
        r#"{"fixedbinary":0}"#,
        r#"{"struct":[]}"#,
    ],
];

/// A number at which something is likely to overflow or to end.
fn edge(random: &mut Rng) -> u64 {
    let power = if random.bool() { random.u32(..10) } else { random.u32(..=64) };
    1_u64.unbounded_shl(power).wrapping_sub(random.u64(..2))
}

fn change_json(json: &mut String, random: &mut Rng) -> Option<()> {
    if random.u8(..3) == 0 {
        let words = random.choice(ALIKE)?;
        let found = Vec::from_iter(words.iter().flat_map(|word| json.match_indices(word)));
        let (at, length) = random.choice(found).map(|(at, word)| (at, word.len()))?;
        json.replace_range(at..at + length, random.choice(words)?);
        return Some(());
    }
    let starts = json.match_indices([':', '[', ',']).map(|(at, _)| at + 1);
    let starts =
        starts.filter(|&at| json[at..].starts_with(|c: char| c.is_ascii_digit() || c == 'n'));
    let start = random.choice(Vec::from_iter(starts))?;
    let end = start + json[start..].find([',', ']', '}'])?;
    let near = json[start..end].parse::<u64>().ok().filter(|_| random.bool());
    let number =
        near.map(|it| it.wrapping_add_signed(random.i64(-2..=2))).unwrap_or_else(|| edge(random));
    json.replace_range(start..end, &number.to_string());
    Some(())
}

fn change_bytes(bytes: &mut Vec<u8>, random: &mut Rng) {
    // Files keep what describes them at their ends.
    let near = random.usize(..=bytes.len().min(48));
    let at = [near, bytes.len() - near, random.usize(..=bytes.len())][random.usize(..3)];
    let end = bytes.len().min(at + (1 << random.u8(..4)));
    match random.u8(..8) {
        0 => drop(bytes.drain(at..end)),
        1 => bytes.insert(at, random.choice(*b"\0\x01\x80\xff\",\n\r").unwrap_or(0)),
        2 => bytes.truncate(at),
        3 | 4 => bytes[at..end].copy_from_slice(&edge(random).to_le_bytes()[..end - at]),
        _ => bytes.get_mut(at).into_iter().for_each(|byte| *byte ^= 1 << random.u8(..8)),
    }
}

/// `input` with a few changes.
pub fn mutate(input: &[u8], random: &mut Rng) -> Vec<u8> {
    let (mut rest, mut sections) = (Sections(input), Vec::new());
    while sections.is_empty() || !rest.0.is_empty() {
        sections.push(rest.take().to_vec());
    }
    for _ in 0..random.usize(1..=3) {
        let nth = random.usize(..sections.len());
        let section = &mut sections[nth];
        match str::from_utf8(section)
            .ok()
            .filter(|text| text.starts_with('{') && random.u8(..10) > 0)
        {
            Some(json) => {
                let mut json = json.to_owned();
                change_json(&mut json, random);
                *section = json.into();
            }
            None => change_bytes(section, random),
        }
    }
    sections.join(MARK)
}
