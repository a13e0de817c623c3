//! Redis's patterns: `*`, `?`, `[a-c]`, `[^a]`, and a backslash before any of them.

/// Takes at most the product of the two lengths in steps, whatever the pattern.
pub(super) fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    // Only the last star ever needs to take more.
    let mut after_star = None;
    loop {
        if let [b'*', rest @ ..] = pattern {
            (pattern, after_star) = (rest, Some((rest, text)));
            continue;
        }
        let Some((&byte, more)) = text.split_first() else { return pattern.is_empty() };
        if take_one(&mut pattern, byte) {
            text = more;
        } else if let Some((rest, [_, more @ ..])) = after_star {
            (pattern, text, after_star) = (rest, more, Some((rest, more)));
        } else {
            return false;
        }
    }
}

/// Takes what stands for one byte off `pattern`, and returns whether `byte` is one of those.
fn take_one(pattern: &mut &[u8], byte: u8) -> bool {
    let is_match;
    (is_match, *pattern) = match *pattern {
        [] => return false,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (is_in, rest) = take_class(class, byte);
            (!is_in, rest)
        }
        [b'[', class @ ..] => take_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    is_match
}

fn take_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut is_in = false;
    loop {
        let (from, to);
        (from, to, class) = match class {
            [] => return (is_in, class),
            [b']', rest @ ..] => return (is_in, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from, to, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        is_in |= (from.min(to)..=from.max(to)).contains(&&byte);
    }
}

/// The bytes that every match of `pattern` starts with.
pub(super) fn literal_start(pattern: &[u8]) -> &[u8] {
    pattern.split(|byte| b"*?[\\".contains(byte)).next().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_in_redis() {
        let check = |pattern: &str, text: &str| matches(pattern.as_bytes(), text.as_bytes());
        for (pattern, yes, no) in [
            ("h?llo", "hallo", "hllo"),
            ("h*llo", "hllo", "hellox"),
            ("*a*b", "aabab", "aaba"),
            ("h[ae]llo", "hello", "hillo"),
            ("h[^e]llo", "hallo", "hello"),
            ("[c-a]", "b", "d"),
            ("a\\*", "a*", "ab"),
            ("[\\]]", "]", "\\"),
            ("a[bc", "ab", "a["),
            ("", "", "a"),
        ] {
            assert!(check(pattern, yes) && !check(pattern, no), "{pattern}");
        }
        assert!(!check(&("a*".repeat(200) + "b"), &"a".repeat(1000)));
    }
}
