//! Users' text in messages: escaped, shortened, and matched to the name that was meant.

/// A message shows this many characters of a value.
const SHOWN_CHARS: usize = 80;

/// The name in `among` that `name` is most likely a slip for.
pub fn nearest<'a>(name: &str, among: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let fold = |text: &str| -> String {
        text.trim().chars().take(SHOWN_CHARS).flat_map(char::to_lowercase).collect()
    };
    let name = fold(name);
    let length = name.chars().count();
    let allowed = length.div_ceil(3);
    let scored = among.into_iter().filter_map(|candidate| {
        let folded = fold(candidate);
        let edits = strsim::osa_distance(&name, &folded);
        let overlaps = length.min(folded.len()) >= 3
            && (folded.contains(name.as_str()) || name.contains(folded.as_str()));
        ((edits <= allowed && edits < length) || overlaps).then_some((edits, candidate))
    });
    scored.min_by_key(|&(edits, _)| edits).map(|(_, candidate)| candidate)
}

/// `text` in quotation marks, with control characters escaped, and cut short if it is long.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(SHOWN_CHARS) {
        Some((end, _)) => format!("{:?}... ({} bytes)", &text[..end], text.len()),
        None => format!("{text:?}"),
    }
}

/// `text` with control characters escaped, so that it cannot steer a terminal.
pub fn escaped(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            shown.extend(character.escape_debug());
        } else {
            shown.push(character);
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slip_finds_its_name_and_a_stranger_finds_none() {
        let names = ["id", "zip_code", "price"];
        let found = ["pirce", "ID", "zip", "di", "colour", "x"].map(|name| nearest(name, names));
        assert_eq!(found, [Some("price"), Some("id"), Some("zip_code"), Some("id"), None, None]);
    }

    #[test]
    fn control_characters_are_escaped_and_long_text_is_cut() {
        assert_eq!(quoted("a\x1b[2J\n"), r#""a\u{1b}[2J\n""#);
        assert_eq!(escaped("é\x07"), r"é\u{7}");
        assert!(quoted(&"é".repeat(500)).ends_with("é\"... (1000 bytes)"));
    }
}
