//! `NaN`, `Infinity` and `-Infinity`, which are not JSON, but which Python writes all the same.
//!
//! A row that does not parse is tried again with stand-ins for them: valid numbers so large that
//! they would otherwise be refused.

const STAND_INS: [(&str, &str); 2] = [("NaN", "1e999990001"), ("Infinity", "1e999990002")];
const SHARED_PREFIX: &str = "1e99999000";

/// `row` with stand-ins, if it needs any.
pub(super) fn disguise(row: &str) -> Option<String> {
    replace_outside_strings(row, STAND_INS)
}

/// `json` as it was written, if it has any stand-ins.
#[inline]
pub(super) fn restore(json: &str) -> Option<String> {
    if json.len() <= SHARED_PREFIX.len() || !json.contains(SHARED_PREFIX) {
        return None;
    }
    replace_outside_strings(json, STAND_INS.map(|(word, number)| (number, word)))
}

fn replace_outside_strings(json: &str, pairs: [(&str, &str); 2]) -> Option<String> {
    let (mut replaced, mut from) = (String::new(), 0);
    let (mut in_string, mut escaping, mut previous) = (false, false, b' ');
    for (at, byte) in json.bytes().enumerate() {
        if in_string {
            in_string = escaping || byte != b'"';
            escaping = !escaping && byte == b'\\';
        } else if byte == b'"' {
            in_string = true;
        } else if b" \t\r\n:,[-".contains(&previous)
            && let Some((old, new)) = pairs.iter().find(|(old, _)| json[at..].starts_with(old))
            && !json[at + old.len()..].starts_with(char::is_alphanumeric)
        {
            replaced.extend([&json[from..at], new]);
            from = at + old.len();
        }
        previous = byte;
    }
    (from > 0).then(|| replaced + &json[from..])
}
