//! Finds the longest piece at the start of a text, in a trie that is laid out as a double array:
//! the child of a node for a byte is at the node's *base* plus that byte.
//!
//! Each step waits for the one before, so what counts is how many of them miss the processor's
//! cache. A node is therefore small, and those of the most used pieces lie together.
//!
//! ```text
//! node   | base: 23 bits | whether a piece ends here | the byte that leads here: 8 bits |
//! ```

use std::hint::select_unpredictable;
use std::ops::Range;

use super::FIRST_LEARNED;

const ENDS_PIECE: u32 = 1 << 8;
const BASE_SHIFT: u32 = 9;
/// The base of the root. That of a leaf is lower, where no node is.
const ROOT: usize = 257;
const LEAF: u32 = 1;
/// How far back a node looks for room for its children. Beyond, gaps stay empty.
const SEARCHED_SLOTS: usize = 512;

/// The trie of a set of pieces, in which every single byte is its own code.
///
/// No two nodes with children share a base, so a node's byte tells whose child it is. No base is a
/// multiple of 256, so a free slot, whose byte is the low byte of its position, is nobody's.
#[derive(Default)]
pub(super) struct Matcher {
    nodes: Vec<u32>,
    /// By node, the code of the piece that ends there.
    codes: Vec<u32>,
}

impl Matcher {
    /// `learned` are in the order of their codes, the most used first. Of equal pieces the first
    /// is found.
    pub(super) fn new<'a>(learned: impl Iterator<Item = &'a [u8]>) -> Self {
        let bytes: [u8; 256] = std::array::from_fn(|byte| byte as u8);
        let mut sorted: Vec<(&[u8], u32)> = bytes.chunks(1).zip(0..).collect();
        learned.zip(FIRST_LEARNED as u32..).for_each(|(piece, code)| sorted.push((piece, code)));
        // By the lowest code below them, the nodes whose children are still to be placed.
        let mut waiting = vec![Vec::new(); FIRST_LEARNED + sorted.len()];
        sorted.sort_unstable();
        sorted.dedup_by_key(|&mut (piece, _)| piece);
        waiting[0].push(Parent { node: 0, depth: 0, below: 0..sorted.len() });
        let mut builder = Builder::default();
        for code in 0..waiting.len() {
            while let Some(parent) = waiting[code].pop() {
                builder.add_children(&sorted, parent, |lowest, child| waiting[lowest].push(child));
            }
            waiting[code] = Vec::new();
        }
        builder.matcher
    }

    /// The code and the length of the longest piece at the start of `text`, which is not empty.
    #[inline(always)]
    pub(super) fn longest(&self, text: &[u8]) -> (u32, usize) {
        let (mut base, mut last_end, mut longest) = (ROOT, 0, 0);
        for (length, &byte) in (1..).zip(text) {
            let at = base + usize::from(byte);
            let node = self.nodes[at];
            if node as u8 != byte {
                break;
            }
            last_end = select_unpredictable(node & ENDS_PIECE != 0, at, last_end);
            longest = select_unpredictable(node & ENDS_PIECE != 0, length, longest);
            base = (node >> BASE_SHIFT) as usize;
        }
        (self.codes[last_end], longest)
    }
}

/// A node that has children.
#[derive(Clone)]
struct Parent {
    node: usize,
    depth: usize,
    /// Which of the sorted pieces go on past it.
    below: Range<usize>,
}

#[derive(Default)]
struct Builder {
    matcher: Matcher,
    is_taken: Vec<bool>,
    is_base: Vec<bool>,
    first_free: usize,
    /// The bytes of the children that are being placed, in ascending order.
    bytes: Vec<usize>,
}

impl Builder {
    /// Places the children of a node, and hands those that have their own to `later`, each with the
    /// lowest code below it.
    fn add_children(
        &mut self,
        sorted: &[(&[u8], u32)],
        Parent { node, depth, below }: Parent,
        mut later: impl FnMut(usize, Parent),
    ) {
        let children = || sorted[below.clone()].chunk_by(|a, b| a.0[depth] == b.0[depth]);
        self.bytes.clear();
        self.bytes.extend(children().map(|child| usize::from(child[0].0[depth])));
        let base = self.take_room();
        let Matcher { nodes, codes } = &mut self.matcher;
        if depth > 0 {
            nodes[node] = nodes[node] % (1 << BASE_SHIFT) + ((base as u32) << BASE_SHIFT);
        }
        let mut start = below.start;
        for child in children() {
            let (piece, code) = child[0];
            let (node, ends) = (base + usize::from(piece[depth]), piece.len() == depth + 1);
            nodes[node] =
                LEAF << BASE_SHIFT | (ENDS_PIECE * u32::from(ends)) | u32::from(piece[depth]);
            codes[node] = code;
            let below = start + usize::from(ends)..start + child.len();
            if let Some(lowest) = sorted[below.clone()].iter().map(|&(_, code)| code).min() {
                later(lowest as usize, Parent { node, depth: depth + 1, below });
            }
            start += child.len();
        }
    }

    /// An unused base at which the slots of `self.bytes` were free.
    fn take_room(&mut self) -> usize {
        let is_set = |flags: &[bool], at: usize| flags.get(at) == Some(&true);
        let earliest = self.is_taken.len().saturating_sub(SEARCHED_SLOTS).max(ROOT);
        self.first_free = self.first_free.max(earliest);
        while is_set(&self.is_taken, self.first_free) {
            self.first_free += 1;
        }
        let mut base = (self.first_free - self.bytes[0]).max(ROOT);
        while is_set(&self.is_base, base)
            || self.bytes.iter().any(|byte| is_set(&self.is_taken, base + byte))
            || base.is_multiple_of(256)
        {
            base += 1;
        }
        let Matcher { nodes, codes } = &mut self.matcher;
        nodes.extend((nodes.len()..base + 256).map(|at| u32::from(at as u8)));
        codes.resize(nodes.len(), 0);
        self.is_taken.resize(nodes.len(), false);
        self.is_base.resize(nodes.len(), false);
        self.is_base[base] = true;
        self.bytes.iter().for_each(|&byte| self.is_taken[base + byte] = true);
        base
    }
}
