//! Finds a file's packing, format and encoding, and opens it with that format's [`Decoder`].

pub(crate) mod arrow;
mod fuzz;
mod guard;
mod hadoop;
mod ipc;
pub(crate) mod json;
pub(crate) mod parquet;
mod text;
mod unpack;

use keyship_artifacts::{Error, Result};

pub use fuzz::check_input_file;
pub use guard::panic_is_expected;
pub use text::check_text_splitting;
pub(crate) use unpack::Unpacker;

use self::parquet::ParquetFile;
use crate::decoder::Decoder;
use crate::file_bytes::FileBytes;
use crate::options::{Format, Settings};
use ipc::IpcFile;
use json::JsonFile;
use text::TextFile;
use unpack::Codec;

/// How much of a file its format and dialect are judged by.
const HEAD_BYTES: usize = 256 << 10;

/// Opens `file`, or returns `None` if it has no rows and so says nothing about columns.
///
/// `key` names columns that a header must have. What is guessed goes into `notes`.
pub(crate) fn open(
    mut file: FileBytes,
    settings: &Settings,
    key: &[&str],
    unpacker: &mut Unpacker<'_>,
    notes: &mut Vec<String>,
) -> Result<Option<Box<dyn Decoder>>> {
    let named = settings.format.or_else(|| format_by_name(&file.name));
    let mut head = match named {
        Some(Format::Parquet) if file.name.ends_with(".parquet") => Default::default(),
        _ => file.head(HEAD_BYTES)?,
    };
    if let Some(codec) = Codec::of(&head, &file.name) {
        file = unpacker.unpack(&file, codec)?;
        head = file.head(HEAD_BYTES)?;
    }
    let is_debezium = settings.debezium.is_some();
    if is_debezium
        && (named.is_some_and(|format| format != Format::Jsonl)
            || head.starts_with(b"PAR1")
            || ipc::is_arrow(&head))
    {
        return Err(Error::call(format!(
            "{}: --changes debezium reads JSON; pass --format jsonl if this is that, or read flattened events with --op-column",
            file.name
        )));
    }
    if named == Some(Format::Arrow) || ipc::is_arrow(&head) {
        return Ok(Some(Box::new(IpcFile::open(file)?)));
    }
    // The byte after the magic number starts a page header or the footer.
    if named == Some(Format::Parquet) || head.starts_with(b"PAR1\x15") {
        let error = match ParquetFile::open(file.clone()) {
            Ok(parquet) => return Ok(Some(Box::new(parquet))),
            Err(error) => error,
        };
        // A sound file of another format, under the wrong name, is not damaged.
        let head = file.head(HEAD_BYTES)?;
        if ipc::is_arrow(&head) {
            return Ok(Some(Box::new(IpcFile::open(file)?)));
        }
        return refuse_foreign(&file, &head).and(Err(error));
    }
    refuse_foreign(&file, &head)?;
    if let Some(encoding) = text::foreign_encoding(&head, settings.encoding, notes) {
        file = unpacker.transcode(&file, encoding)?;
        head = file.head(HEAD_BYTES)?;
    }
    let Some(first) = json::first_mark(&head).or((head.len() == HEAD_BYTES).then_some(b' ')) else {
        return Ok(None);
    };
    let delimited = settings.delimiter.is_some() || settings.no_header;
    let sniffed = named.is_none() && !delimited && !is_debezium && json::looks_like_json(&head);
    if sniffed {
        notes.push("read as JSON; --format says otherwise".into());
    }
    if sniffed || is_debezium || named == Some(Format::Jsonl) {
        let json = JsonFile::open(file, &head, first, settings, key, &mut unpacker.spool)?;
        return Ok(Some(Box::new(json)));
    }
    Ok(TextFile::open(&file, head, named, settings, key, notes)?.map(|text| Box::new(text) as _))
}

fn format_by_name(name: &str) -> Option<Format> {
    let name = name.rsplit('/').next()?.to_ascii_lowercase();
    let mut extensions = name.split_once('.')?.1.rsplit('.');
    let codecs = ["gz", "gzip", "zst", "zstd", "deflate", "snappy", "lz4", "sz"];
    match extensions.find(|extension| !codecs.contains(extension))? {
        "parquet" | "parq" | "pq" => Some(Format::Parquet),
        "csv" => Some(Format::Csv),
        "tsv" | "tab" => Some(Format::Tsv),
        "jsonl" | "ndjson" | "json" => Some(Format::Jsonl),
        _ => None,
    }
}

fn refuse_foreign(file: &FileBytes, head: &[u8]) -> Result<()> {
    // A header may start with "ORCID", but no text ends as ORC does: with "ORC" and a length.
    let is_orc = head.starts_with(b"ORC")
        && matches!(
            file.open(0)?.bytes(file.len.saturating_sub(7)..file.len)?[..],
            [.., 3, b'O', b'R', b'C', _]
        );
    match if is_orc { Some("ORC; convert it to Parquet") } else { foreign_kind(head) } {
        Some(kind) => Err(Error::input(format!("{}: this is {kind}", file.name))),
        None => Ok(()),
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
        [0x82, b'S', b'N', b'A', b'P', b'P', b'Y', 0, ..] => {
            "snappy-java's stream format; unpack it"
        }
        [0x89, b'L', b'Z', b'O', 0, ..] => "LZO; unpack it, or pipe it to the input -",
        [b'S', b'E', b'Q', 4..=6, ..] => "a Hadoop SequenceFile; convert it to Parquet",
        [b'R', b'C', b'F', 1, ..] if head.contains(&0) => "a Hive RCFile; convert it to Parquet",
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => "UTF-32; save it as UTF-8",
        [b'O', b'b', b'j', 1, ..] => "Avro; convert it to Parquet",
        _ if head.starts_with(b"FEA1\0") => "Feather 1; write it as Feather 2, which is Arrow",
        _ if head.starts_with(b"SQLite format 3\0") => "a SQLite database; export it as CSV",
        _ if head.get(257..263).is_some_and(|magic| magic == b"ustar\0" || magic == b"ustar ")
            && head[..100].contains(&0) =>
        {
            "a tar archive; unpack it"
        }
        _ if Codec::of(head, "").is_some() => "compressed twice; unpack it once",
        _ => return None,
    })
}
