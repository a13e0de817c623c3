//! Finds the longest piece at the start of a text, in a trie that is laid out as a double array:
//! the child of a node for a byte is at the node's `base` plus that byte.

use super::FIRST_LEARNED;

/// A node that ends no piece.
const NO_CODE: u32 = u32::MAX;
/// How far back a node with several children looks for room. Beyond, gaps stay empty.
const SEARCHED_SLOTS: usize = 512;

#[derive(Clone, Copy)]
struct Node {
    /// The base in the high 23 bits. In the low 9, the byte that leads here, or 256 in a free slot.
    /// No two nodes with children share a base, so the byte tells whose child this is.
    link: u32,
    /// The longest piece on the way here: its code in the high 24 bits, and its length.
    longest: u32,
}

const FREE: Node = Node { link: 256, longest: NO_CODE };

/// The trie of a set of pieces, in which every single byte is its own code.
pub(super) struct Matcher(Vec<Node>);

/// The root's base. A leaf has the base 0, where no node is.
const ROOT: usize = 256;

impl Matcher {
    /// `learned` are in the order of their codes. Of equal pieces the first is found.
    pub(super) fn new<'a>(learned: impl Iterator<Item = &'a [u8]>) -> Self {
        let bytes: [u8; 256] = std::array::from_fn(|byte| byte as u8);
        let mut sorted: Vec<(&[u8], u32)> = bytes.chunks(1).zip(0..).collect();
        learned.zip(FIRST_LEARNED as u32..).for_each(|(piece, code)| sorted.push((piece, code)));
        sorted.sort_unstable();
        sorted.dedup_by_key(|&mut (piece, _)| piece);
        let mut builder = Builder { nodes: Vec::new(), is_base: Vec::new(), first_free: ROOT };
        builder.add_children(&sorted, 0, NO_CODE);
        Self(builder.nodes)
    }

    /// The code and the length of the longest piece at the start of `text`, which is not empty.
    #[inline(always)]
    pub(super) fn longest(&self, text: &[u8]) -> (u32, usize) {
        let (mut base, mut longest) = (ROOT, NO_CODE);
        for &byte in text {
            let node = self.0[base + usize::from(byte)];
            if node.link & 0x1ff != u32::from(byte) {
                break;
            }
            (base, longest) = ((node.link >> 9) as usize, node.longest);
        }
        (longest >> 8, longest as usize & 0xff)
    }
}

struct Builder {
    nodes: Vec<Node>,
    is_base: Vec<bool>,
    first_free: usize,
}

impl Builder {
    /// Places the children of the node that all of `pieces` pass at `depth`, and returns its base.
    /// Going depth first keeps the nodes of one piece in few cache lines.
    fn add_children(&mut self, pieces: &[(&[u8], u32)], depth: usize, longest: u32) -> u32 {
        let children = || pieces.chunk_by(|a, b| a.0[depth] == b.0[depth]);
        let byte_of = |child: &[(&[u8], u32)]| usize::from(child[0].0[depth]);
        if pieces.is_empty() {
            return 0;
        }
        let base = self.take_room(&children().map(byte_of).collect::<Vec<_>>());
        for child in children() {
            let (longest, longer) = match child {
                [(piece, code), rest @ ..] if piece.len() == depth + 1 => {
                    (code << 8 | piece.len() as u32, rest)
                }
                _ => (longest, child),
            };
            let link = self.add_children(longer, depth + 1, longest) << 9 | byte_of(child) as u32;
            self.nodes[base + byte_of(child)] = Node { link, longest };
        }
        base as u32
    }

    /// An unused base at which the slots of the ascending `bytes` were free.
    fn take_room(&mut self, bytes: &[usize]) -> usize {
        let is_free = |nodes: &[Node], at: usize| nodes.get(at).is_none_or(|node| node.link == 256);
        self.first_free = self.first_free.max(self.nodes.len().saturating_sub(SEARCHED_SLOTS));
        while !is_free(&self.nodes, self.first_free) {
            self.first_free += 1;
        }
        let mut base = self.first_free.saturating_sub(bytes[0]).max(ROOT);
        while self.is_base.get(base) == Some(&true)
            || !bytes.iter().all(|byte| is_free(&self.nodes, base + byte))
        {
            base += 1;
        }
        let size = self.nodes.len().max(base + 256);
        self.nodes.resize(size, FREE);
        self.is_base.resize(size, false);
        self.is_base[base] = true;
        bytes.iter().for_each(|&byte| self.nodes[base + byte].link = byte as u32);
        base
    }
}
