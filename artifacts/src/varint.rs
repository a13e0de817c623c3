//! LEB128 integers: seven bits a byte, low bits first, the high bit set on all but the last.

/// Appends `value`.
#[inline]
pub fn push(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// The bytes that [`push`] appends, and how many they are.
#[inline]
pub(crate) fn to_array(mut value: u64) -> ([u8; 10], usize) {
    let (mut bytes, mut used) = ([0; 10], 0);
    while value >= 0x80 {
        bytes[used] = value as u8 | 0x80;
        (value, used) = (value >> 7, used + 1);
    }
    bytes[used] = value as u8;
    (bytes, used + 1)
}

/// Takes one integer off the front of `bytes`.
#[inline(always)]
pub fn take(bytes: &mut &[u8]) -> Option<u64> {
    let (&first, rest) = bytes.split_first()?;
    if first < 0x80 {
        *bytes = rest;
        return Some(u64::from(first));
    }
    let (value, rest) = read_long(bytes)?;
    *bytes = rest;
    Some(value)
}

fn read_long(bytes: &[u8]) -> Option<(u64, &[u8])> {
    let mut value = 0;
    for (at, &byte) in bytes.iter().enumerate().take(10) {
        value |= u64::from(byte & 0x7f) << (7 * at);
        if byte < 0x80 {
            return Some((value, &bytes[at + 1..]));
        }
    }
    None
}

/// Appends `field` behind its length.
#[inline]
pub fn push_field(out: &mut Vec<u8>, field: &[u8]) {
    push(out, field.len() as u64);
    out.extend_from_slice(field);
}

/// Takes what [`push_field`] wrote off the front of `bytes`.
#[inline(always)]
pub fn take_field<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = take(bytes)?;
    bytes.split_off(..usize::try_from(length).ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_read_back_and_cut_ones_do_not() {
        for value in [0, 127, 128, 300, u64::from(u32::MAX), u64::MAX] {
            let mut bytes = Vec::new();
            push(&mut bytes, value);
            assert_eq!(take(&mut &bytes[..]), Some(value));
            assert_eq!(take(&mut &bytes[..bytes.len() - 1]), None);
        }
    }
}
