//! Rows that are functions of their number. Keys are distinct because [`mix`] is a bijection.

use std::io::Write;

use fastrand::Rng;

use super::{ITEM_BYTES, Record};

/// Where each of eight clusters starts among twelve items: 1.5 items a hash. The post gives no
/// sizes; at 2 a hash, the reverse table would pass cdb's limit of 4 GiB.
const CLUSTER_STARTS: [u64; 9] = [0, 1, 2, 3, 4, 5, 7, 9, 12];

/// A random-looking bijection for each `stream`, by the finaliser of SplitMix64.
pub fn mix(number: u64, stream: u64) -> u64 {
    let mut x = number.wrapping_add((stream + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    x = (x ^ x >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ x >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ x >> 31
}

/// A random id and a random value, both unique.
pub fn id(number: u64, record: &mut Record) {
    record.key.extend(mix(number, 0).to_le_bytes());
    record.value.extend(mix(number, 1).to_le_bytes());
}

/// A random id, and `COUNT` random floats below 1.
pub fn floats<const COUNT: usize>(number: u64, record: &mut Record) {
    record.key.extend(mix(number, 0).to_le_bytes());
    let mut random = Rng::with_seed(mix(number, 9));
    (0..COUNT).for_each(|_| record.value.extend(random.f32().to_le_bytes()));
}

/// An address of about 63 bytes on one of 50,000 sites, and a title of 40 to 80.
pub fn url(number: u64, Record { key, value }: &mut Record) {
    let mut random = Rng::with_seed(mix(number, 2));
    key.extend(b"https://www.");
    word(&mut Rng::with_seed(mix(random.u64(..50_000), 3)), key);
    key.extend(b".example");
    for separator in *b"//-" {
        key.push(separator);
        word(&mut random, key);
    }
    key.push(b'/');
    // An odd multiplier permutes the 40-bit numbers.
    hexadecimal(number.wrapping_mul(0x9e_3779_b97f), 10, key);
    let length = random.usize(40..=80);
    while value.len() < length {
        word(&mut random, value);
        value.push(b' ');
    }
    value.truncate(length - 1);
    value.push(b'.');
}

/// An order's id, and the order as about 550 bytes of JSON. Names, towns and products come from
/// long lists of which a few are common; ids, times and amounts are random.
pub fn document(number: u64, Record { key, value }: &mut Record) {
    let mut random = Rng::with_seed(mix(number, 10));
    key.extend(b"order-");
    hexadecimal(number.wrapping_mul(0x9e_3779_b97f), 10, key);
    // Each doubling of a list's length is drawn equally often, which is Zipf's law.
    let mut draws = random.fork();
    let mut one_of = |length: f64| length.powf(draws.f64()) as u64;
    let name = |list: u64, nth: u64| {
        let mut letters = Vec::new();
        word(&mut Rng::with_seed(mix(nth, list)), &mut letters);
        String::from_utf8_lossy(&letters).into_owned()
    };
    let (first, last, town) = (name(11, one_of(2e3)), name(12, one_of(5e4)), one_of(1e4));
    let status =
        ["", "delivered", "shipped", "paid", "returned", "cancelled"][one_of(6.0) as usize];
    let _ = write!(
        value,
        r#"{{"status":"{status}","created_at":"2026-{:02}-{:02}T{:02}:{:02}:{:02}Z","customer":{{"id":{},"name":"{first} {last}","email":"{first}.{last}@{}.example","newsletter":{}}},"shipping_address":{{"street":"{} {} Street","city":"{}","postcode":"{:05}"}},"items":["#,
        random.u8(1..=12),
        random.u8(1..=28),
        random.u8(..24),
        random.u8(..60),
        random.u8(..60),
        random.u32(..10_000_000),
        name(13, one_of(200.0)),
        random.bool(),
        one_of(400.0),
        name(14, one_of(2e4)),
        name(15, town),
        mix(town, 16) % 100_000,
    );
    let mut cents = 0;
    for nth in 0..one_of(8.0) {
        let (product, quantity) = (one_of(1e5), one_of(5.0));
        let price = mix(product, 17) % 200 * 100 + 99;
        cents += quantity * price;
        let _ = write!(
            value,
            r#"{}{{"sku":"SKU-{:06}","title":"{} {}","quantity":{quantity},"unit_price":{}.99}}"#,
            if nth > 0 { "," } else { "" },
            mix(product, 18) % 1_000_000,
            name(19, mix(product, 19) % 500),
            name(20, mix(product, 20) % 5000),
            price / 100,
        );
    }
    let method = ["", "card", "wallet", "transfer"][one_of(4.0) as usize];
    let _ = write!(
        value,
        r#"],"total":{}.{:02},"currency":"EUR","payment":{{"method":"{method}","reference":"{:016x}"}}}}"#,
        cents / 100,
        cents % 100,
        random.u64(..),
    );
}

fn word(random: &mut Rng, out: &mut Vec<u8>) {
    let bits = random.u64(..).to_le_bytes();
    for &byte in &bits[..[2, 3, 3, 4, 4, 4, 4, 5][usize::from(bits[7] & 7)]] {
        out.push(b"bcdfghklmnprstvz"[usize::from(byte & 15)]);
        out.push(b"aaeeiiou"[usize::from(byte >> 5)]);
    }
}

/// A hash and the items of its cluster.
pub fn cluster(number: u64, record: &mut Record) {
    record.key.extend(mix(number, 4).to_le_bytes());
    let (first, place) = (number / 8 * 12, (number % 8) as usize);
    for member in CLUSTER_STARTS[place]..CLUSTER_STARTS[place + 1] {
        item(first + member, &mut record.value);
    }
}

/// An item and the hash of its cluster.
pub fn member(number: u64, record: &mut Record) {
    item(number, &mut record.key);
    let place = CLUSTER_STARTS.partition_point(|&start| start <= number % 12) as u64 - 1;
    record.value.extend(mix(number / 12 * 8 + place, 4).to_le_bytes());
}

fn item(number: u64, out: &mut Vec<u8>) {
    out.extend(mix(number, 5).to_le_bytes());
    out.extend((mix(number, 6) as u16).to_le_bytes());
}

pub fn cluster_as_text(number: u64, record: &mut Record) {
    cluster(number, record);
    record.value = base32(&record.value);
}

pub fn member_as_text(number: u64, record: &mut Record) {
    member(number, record);
    record.key = base32(&record.key);
}

fn base32(items: &[u8]) -> Vec<u8> {
    let digits = |item: &[u8]| {
        let number = item.iter().fold(0, |number, &byte| number << 8 | u128::from(byte));
        (0..16).map(move |digit| {
            b"0123456789abcdefghijklmnopqrstuv"[(number >> (5 * digit)) as usize & 31]
        })
    };
    items.chunks(ITEM_BYTES).flat_map(digits).collect()
}

/// A key of random hexadecimal digits, and a short value.
pub fn long_key<const LENGTH: usize>(number: u64, Record { key, value }: &mut Record) {
    for part in 0..LENGTH as u64 / 16 {
        hexadecimal(mix(number, 100 + part), 16, key);
    }
    hexadecimal(mix(number, 1), 8, value);
}

fn hexadecimal(number: u64, digits: u32, out: &mut Vec<u8>) {
    out.extend((0..digits).map(|digit| b"0123456789abcdef"[(number >> (4 * digit)) as usize & 15]));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows(count: u64, row: fn(u64, &mut Record)) -> impl Iterator<Item = Record> {
        (0..count).map(move |number| {
            let mut record = Record::default();
            row(number, &mut record);
            record
        })
    }

    #[test]
    fn the_posts_two_tables_are_each_others_reverse() {
        let mut members = rows(1500, member);
        for cluster in rows(1000, cluster) {
            for item in cluster.value.chunks(ITEM_BYTES) {
                let member = members.next().unwrap();
                assert_eq!((&member.key[..], &member.value), (item, &cluster.key));
            }
        }
        assert!(members.next().is_none());
    }

    #[test]
    fn documents_are_json() {
        for record in rows(1000, document) {
            let order: serde_json::Value = serde_json::from_slice(&record.value).unwrap();
            assert!(order["items"][0]["sku"].is_string());
        }
    }

    #[test]
    fn urls_average_63_bytes_and_their_values_60() {
        let mean = |length: fn(Record) -> usize| {
            (rows(10_000, url).map(length).sum::<usize>() + 5000) / 10_000
        };
        assert_eq!((mean(|record| record.key.len()), mean(|record| record.value.len())), (63, 60));
    }
}
