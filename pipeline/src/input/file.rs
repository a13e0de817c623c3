//! Opens one file: finds its packing, format and encoding, and cuts it into splits.

use std::ops::Range;

use keyship_artifacts::{Error, Result};

use super::json::{self, JsonFile};
use super::listing::{Found, ListedFile};
use super::options::{Format, Settings};
use super::parquet::ParquetFile;
use super::partition::{self, Partition};
use super::source::Source;
use super::spool::{Codec, Spool};
use super::text::{self, TextFile};

/// How much of a file its format and dialect are judged by.
pub(super) const HEAD_BYTES: usize = 256 << 10;

pub(super) struct File {
    pub(super) listed: ListedFile,
    /// The file as it was listed, unless it is a stream.
    pub(super) original: Option<Source>,
    /// Its bytes, unpacked and in UTF-8.
    pub(super) source: Source,
    pub(super) body: Body,
    pub(super) partitions: Vec<Partition>,
    /// What was guessed about it.
    pub(super) notes: Vec<String>,
    /// The origin of its first byte or row.
    pub(super) base: u64,
    /// Where each wanted column comes from.
    pub(super) feeds: Vec<Feed>,
}

pub(super) enum Body {
    /// No rows, and so no word on columns.
    Empty,
    Text(TextFile),
    Json(JsonFile),
    Parquet(ParquetFile),
}

#[derive(Clone)]
pub(super) enum Feed {
    /// The file's own column at this position.
    Field(usize),
    /// The same cell in every row.
    Constant(Option<Box<[u8]>>),
}

/// A part of a file that one reader reads.
#[derive(Clone)]
pub(super) struct Split {
    pub(super) file: usize,
    /// Which of the file's splits or row groups it is.
    pub(super) index: usize,
    /// Bytes of text, or rows of Parquet.
    pub(super) range: Range<u64>,
    /// About how many bytes its wanted cells have.
    pub(super) bytes: u64,
}

impl File {
    pub(super) fn open(
        found: &Found,
        settings: &Settings,
        key: &[String],
        spool: &mut Spool<'_>,
    ) -> Result<Self> {
        let mut listed = found.listed.clone();
        let source = match &found.source {
            Some(source) => source.clone(),
            None => {
                let (source, hash) = spool.stream(&listed.name)?;
                listed.identity = format!("{} bytes, hash {hash:032x}", source.len);
                source
            }
        };
        let mut file = Self {
            partitions: partition::of(&keyship_store::display_location(&listed.name), found.given),
            listed,
            original: found.source.clone(),
            source,
            body: Body::Empty,
            notes: Vec::new(),
            base: 0,
            feeds: Vec::new(),
        };
        file.body = file.open_body(settings, key, spool).map_err(|error| file.explain(error))?;
        if !settings.columns.is_empty() && matches!(file.body, Body::Json(_) | Body::Parquet(_)) {
            file.notes.push("names its own columns, so --columns is not used; see --values".into());
        }
        Ok(file)
    }

    fn open_body(
        &mut self,
        settings: &Settings,
        key: &[String],
        spool: &mut Spool<'_>,
    ) -> Result<Body> {
        let named = settings.format.or_else(|| format_by_name(&self.source.name));
        let mut head = match named {
            Some(Format::Parquet) if self.source.name.ends_with(".parquet") => Default::default(),
            _ => self.source.head(HEAD_BYTES)?,
        };
        if let Some(codec) = Codec::of(&head) {
            self.source = spool.unpack(&self.source, codec)?;
            head = self.source.head(HEAD_BYTES)?;
        }
        // The byte after the magic number starts a page header or the footer.
        if named == Some(Format::Parquet) || head.starts_with(b"PAR1\x15") {
            return ParquetFile::open(&self.source).map(Body::Parquet);
        }
        let name = self.source.name.clone();
        if let Some(kind) = foreign_kind(&head) {
            return Err(Error::input(format!("{name}: this is {kind}")));
        }
        if let Some(encoding) = text::foreign_encoding(&head, settings.encoding, &mut self.notes) {
            self.source = spool.transcode(&self.source, encoding)?;
            head = self.source.head(HEAD_BYTES)?;
        }
        let Some(first) = json::first_mark(&head).or((head.len() == HEAD_BYTES).then_some(b' '))
        else {
            return Ok(Body::Empty);
        };
        let delimited = settings.delimiter.is_some() || settings.no_header;
        let sniffed = named.is_none() && !delimited && json::looks_like_json(&head);
        if sniffed {
            self.notes.push("read as JSON; --format says otherwise".into());
        }
        if sniffed || named == Some(Format::Jsonl) {
            return JsonFile::open(&mut self.source, &head, first, settings, spool).map(Body::Json);
        }
        let in_header = key.iter().filter(|key| self.partitions.iter().all(|p| p.name != **key));
        let key: Vec<&str> = in_header.map(String::as_str).collect();
        let text = TextFile::open(&self.source, head, named, settings, &key, &mut self.notes)?;
        Ok(text.map_or(Body::Empty, Body::Text))
    }

    /// How many origins the file takes.
    pub(super) fn extent(&self) -> u64 {
        match &self.body {
            Body::Parquet(parquet) => parquet.rows(),
            _ => self.source.len,
        }
    }

    /// The splits of the file, which is the input's `file`th.
    pub(super) fn splits(&self, file: usize) -> Vec<Split> {
        let (lines, wanted, width) = match &self.body {
            Body::Empty => return Vec::new(),
            Body::Parquet(parquet) => return parquet.splits(file, &self.feeds),
            Body::Json(json) => (&json.lines, 1, 1),
            Body::Text(text) if self.feeds.is_empty() => (&text.lines, 1, 1),
            Body::Text(text) => (&text.lines, self.feeds.len(), text.names.len()),
        };
        let split = |index| {
            let range = lines.split(index);
            let bytes =
                ((range.end - range.start) * wanted as u64).div_ceil(width.max(wanted) as u64);
            Split { file, index, range, bytes }
        };
        (0..lines.split_count()).map(split).collect()
    }

    /// `file:line` or `file: row N`, for the byte or row `at`.
    pub(super) fn describe(&self, at: u64) -> String {
        match &self.body {
            Body::Text(text) => text::place(&self.source, text.lines.dialect.newline, at),
            Body::Json(_) => text::place(&self.source, b'\n', at),
            Body::Parquet(_) | Body::Empty => format!("{}: row {}", self.source.name, at + 1),
        }
    }

    /// A file that changes under a reader looks malformed, but the change is the cause.
    pub(super) fn explain(&self, error: Error) -> Error {
        self.original.as_ref().and_then(|file| file.check_unchanged().err()).unwrap_or(error)
    }
}

fn format_by_name(name: &str) -> Option<Format> {
    let name = name.rsplit('/').next()?.to_ascii_lowercase();
    let mut extensions = name.split_once('.')?.1.rsplit('.');
    match extensions.find(|extension| !matches!(*extension, "gz" | "gzip" | "zst" | "zstd"))? {
        "parquet" | "parq" | "pq" => Some(Format::Parquet),
        "csv" => Some(Format::Csv),
        "tsv" | "tab" => Some(Format::Tsv),
        "jsonl" | "ndjson" | "json" => Some(Format::Jsonl),
        _ => None,
    }
}

/// What a file is that is no format of ours, and what to do with it.
fn foreign_kind(head: &[u8]) -> Option<&'static str> {
    Some(match head {
        [b'P', b'K', 3, 4, ..] => {
            "a ZIP archive or an Excel workbook; unpack it, or save it as CSV"
        }
        [0xd0, 0xcf, 0x11, 0xe0, ..] => "an Excel workbook; save it as CSV",
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => {
            "bzip2; unpack it, or pipe it to the input -"
        }
        [0xfd, b'7', b'z', b'X', b'Z', ..] => "xz; unpack it, or pipe it to the input -",
        [4, 0x22, 0x4d, 0x18, ..] => "LZ4; unpack it, or pipe it to the input -",
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => "UTF-32; save it as UTF-8",
        [b'O', b'b', b'j', 1, ..] => "Avro; convert it to Parquet",
        _ if head.starts_with(b"ARROW1\0") => "an Arrow file; convert it to Parquet",
        _ if head.starts_with(b"SQLite format 3\0") => "a SQLite database; export it as CSV",
        _ if head.get(257..263).is_some_and(|magic| magic == b"ustar\0" || magic == b"ustar ")
            && head[..100].contains(&0) =>
        {
            "a tar archive; unpack it"
        }
        _ if Codec::of(head).is_some() => "compressed twice; unpack it once",
        _ => return None,
    })
}
