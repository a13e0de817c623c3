//! Answers cluster clients as a cluster of one node, which has every slot.

use super::client::unknown_subcommand;
use super::parse::Words;
use super::session::Session;

const SLOTS: u16 = 16384;

pub(super) fn cluster(session: &mut Session, words: Words<'_>) {
    // The node is wherever this client reached it.
    let (ip, port) = (session.address.ip().to_canonical().to_string(), session.address.port());
    let id = blake3::hash(format!("{ip}:{port}").as_bytes()).to_hex();
    let (id, out, last) = (&id[..40], &mut session.out, SLOTS - 1);
    match (words.shown(1).to_lowercase().as_str(), words.len()) {
        ("slots", 2) => {
            out.array(1);
            out.array(3);
            [0, last].into_iter().for_each(|slot| out.integer(slot));
            out.array(4);
            out.string(&ip);
            out.integer(port);
            out.string(id);
            out.map(0);
        }
        ("shards", 2) => {
            out.array(1);
            out.map(2);
            out.string("slots");
            out.array(2);
            [0, last].into_iter().for_each(|slot| out.integer(slot));
            out.string("nodes");
            out.array(1);
            out.map(7);
            ["id", id, "port"].iter().for_each(|word| out.string(word));
            out.integer(port);
            ["ip", &ip, "endpoint", &ip, "role", "master", "replication-offset"].iter().for_each(|word| out.string(word));
            out.integer(0);
            ["health", "online"].iter().for_each(|word| out.string(word));
        }
        ("nodes", 2) => out.text(&format!("{id} {ip}:{port}@0 myself,master - 0 0 1 connected 0-{last}\n")),
        ("info", 2) => out.text(&format!(
            "cluster_state:ok\r\ncluster_slots_assigned:{SLOTS}\r\ncluster_slots_ok:{SLOTS}\r\n\
             cluster_slots_pfail:0\r\ncluster_slots_fail:0\r\ncluster_known_nodes:1\r\ncluster_size:1\r\n\
             cluster_current_epoch:1\r\ncluster_my_epoch:1\r\n"
        )),
        ("myid", 2) => out.string(id),
        ("keyslot", 3) => out.integer(slot(words.at(2))),
        _ => out.error(unknown_subcommand(words)),
    }
}

/// `READONLY`, `READWRITE` and `ASKING` change nothing where one node has everything.
pub(super) fn accept(session: &mut Session, _: Words<'_>) {
    session.out.ok();
}

/// The CRC-16 (XMODEM) of `key`, or of what it has between its first pair of braces.
fn slot(key: &[u8]) -> u16 {
    let opened = memchr::memchr(b'{', key).map(|open| &key[open + 1..]);
    let tag = opened.and_then(|rest| Some(&rest[..memchr::memchr(b'}', rest)?]));
    let shift = |crc: u16, _| (crc << 1) ^ if crc >> 15 == 1 { 0x1021 } else { 0 };
    let hashed = tag.filter(|tag| !tag.is_empty()).unwrap_or(key);
    hashed.iter().fold(0, |crc, &byte| (0..8).fold(crc ^ (u16::from(byte) << 8), shift)) % SLOTS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_those_of_the_cluster_specification() {
        assert_eq!(slot(b"123456789"), 0x31c3);
        assert_eq!(slot(b"a{123456789}b{c}"), 0x31c3);
        assert_ne!(slot(b"{}123456789"), slot(b""));
    }
}
