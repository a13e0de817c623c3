//! The input flags, and their checked form.

use std::fmt::Debug;

use encoding_rs::Encoding;
use keyship_artifacts::schema::Column;
use keyship_artifacts::text::quoted;
use keyship_artifacts::{Error, Result};

use crate::spelling::{DateOrder, DecimalMark, Spelling};
use crate::type_name::{parse_type, split_outside_brackets};

/// The format of an input file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Format {
    /// Apache Parquet, with any codec
    Parquet,
    /// Delimited text in which quotation marks enclose a field
    Csv,
    /// Tab-separated text in which quotation marks are ordinary characters
    Tsv,
    /// One JSON object a line, or one JSON array of objects
    #[value(alias = "json", alias = "ndjson")]
    Jsonl,
    /// An Arrow IPC file or stream, or Feather
    #[value(alias = "feather")]
    Arrow,
}

/// What a backslash means in CSV and TSV.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Escape {
    /// It is an ordinary character
    None,
    /// Spark's: inside quotes, \" and \\ stand for their second character
    Backslash,
    /// COPY's text form, and MySQL's: no quotes, \N is null, \t is a tab and \n a line break
    Postgres,
}

/// Says that the files hold Debezium's events, and names the columns that their envelopes give.
#[derive(Clone, Debug)]
pub struct DebeziumColumns {
    /// A column of the rows, or a field of the envelope such as `source.lsn`.
    pub sequence: Option<String>,
}

impl DebeziumColumns {
    /// The column that has `d` for a delete, and otherwise `u`.
    pub const OP: &str = "__op";
}

/// How to read the input files. What is left out is found from each file.
#[derive(clap::Args, Default, Clone, Debug)]
#[command(about = None, long_about = None)]
#[non_exhaustive]
pub struct InputOptions {
    /// The format of the files [default: from each file's name and first bytes]
    #[arg(long, ignore_case = true, help_heading = "Input")]
    pub format: Option<Format>,

    /// The character between fields, "tab", or a code such as \001 [default: comma, semicolon,
    /// tab, bar or \001, whichever fits]
    #[arg(long, value_name = "C", help_heading = "Input")]
    pub delimiter: Option<String>,

    /// The character that encloses a field, or "none" [default: " in CSV; none in TSV, unless a
    /// spreadsheet wrote it]
    #[arg(long, value_name = "C", help_heading = "Input")]
    pub quote: Option<String>,

    /// What a backslash means in CSV and TSV [default: nothing, but a file that plainly has escapes
    /// is refused]
    #[arg(long, value_name = "STYLE", ignore_case = true, help_heading = "Input")]
    pub escape: Option<Escape>,

    /// The text encoding, such as utf-8, utf-16le, windows-1252 or shift_jis [default: UTF-8,
    /// UTF-16 or Windows-1252, whichever fits]
    #[arg(long, value_name = "NAME", help_heading = "Input")]
    pub encoding: Option<String>,

    /// Set by an update for `--changes debezium`.
    #[arg(skip)]
    #[doc(hidden)]
    pub debezium: Option<DebeziumColumns>,

    /// The first line is data; call the columns column_1, column_2 and so on
    #[arg(long, help_heading = "Input")]
    pub no_header: bool,

    /// The first line is data; give the columns these names
    #[arg(long, value_name = "A,B,..", value_delimiter = ',', help_heading = "Input")]
    pub columns: Vec<String>,

    /// Pass over this many lines at the top of each CSV or TSV file [default: a title above the
    /// header]
    #[arg(long, value_name = "N", help_heading = "Input")]
    pub skip_lines: Option<u32>,

    /// Drop spaces around CSV and TSV fields that are not quoted, keys included
    #[arg(long, help_heading = "Input")]
    pub trim: bool,

    /// Store a column as a type, as in --type price=float64; may be repeated
    ///
    /// CSV and TSV columns are text otherwise, so 00501 stays 00501. The types are text, bool,
    /// int8 to int64, uint8 to uint64, float16 to float64, decimal(P,S), date, time, timestamp,
    /// duration and binary (in base64); `list<T>`, `struct<a:T>` and `map<K,V>` are read from JSON.
    /// A value that does not fit is an error; an empty cell is null.
    #[arg(long = "type", value_name = "COL=TYPE", help_heading = "Input")]
    pub types: Vec<String>,

    /// Give each CSV or TSV column the type that all its values have
    ///
    /// This reads the input once more. Numbers with leading zeros stay text. A column's type can
    /// then change with its data, so prefer --type in a scheduled build.
    #[arg(long, help_heading = "Input")]
    pub infer_types: bool,

    /// The decimal mark of typed numbers; the other mark may then separate thousands
    #[arg(long, value_name = "MARK", help_heading = "Input")]
    pub decimal: Option<DecimalMark>,

    /// How to read a typed date such as 01/02/2024
    #[arg(long, value_name = "ORDER", help_heading = "Input")]
    pub date_order: Option<DateOrder>,

    /// A CSV or TSV cell that means null when it is not quoted, such as NA or \N, or that value
    /// in a Hive-style folder; may be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, help_heading = "Input")]
    pub null: Vec<String>,

    /// Read a Delta table as of this version, or its changes up to it [default: the newest]
    #[arg(long, value_name = "N", help_heading = "Input")]
    pub source_version: Option<u64>,

    /// Read every file as it lies, whatever a lake table's log or a manifest says
    ///
    /// The files of a Delta, Iceberg or Hudi table also hold deleted and overwritten rows.
    #[arg(long, help_heading = "Input")]
    pub bare_files: bool,
}

impl InputOptions {
    /// Each flag's name with each of its values, for hosts to compare.
    #[doc(hidden)]
    pub fn flags(&self) -> Vec<(&'static str, String)> {
        fn flag<T: Debug>(name: &str, values: impl IntoIterator<Item = T>) -> Vec<(&str, String)> {
            values.into_iter().map(|value| (name, format!("{value:?}"))).collect()
        }
        // Taken apart, so that a new option cannot be forgotten.
        let Self {
            format,
            delimiter,
            quote,
            escape,
            encoding,
            debezium: _,
            no_header,
            columns,
            skip_lines,
            trim,
            types,
            infer_types,
            decimal,
            date_order,
            null,
            source_version,
            bare_files,
        } = self;
        [
            flag("format", format),
            flag("delimiter", delimiter),
            flag("quote", quote),
            flag("escape", escape),
            flag("encoding", encoding),
            flag("no-header", [no_header]),
            flag("columns", columns),
            flag("skip-lines", skip_lines),
            flag("trim", [trim]),
            flag("type", types),
            flag("infer-types", [infer_types]),
            flag("decimal", decimal),
            flag("date-order", date_order),
            flag("null", null),
            flag("source-version", source_version),
            flag("bare-files", [bare_files]),
        ]
        .concat()
    }
}

/// The options, checked once.
#[derive(Default)]
pub(crate) struct Settings {
    pub(crate) format: Option<Format>,
    pub(crate) delimiter: Option<u8>,
    /// `Some(None)` for `--quote none`.
    pub(crate) quote: Option<Option<u8>>,
    pub(crate) escape: Option<Escape>,
    pub(crate) debezium: Option<DebeziumColumns>,
    pub(crate) encoding: Option<&'static Encoding>,
    pub(crate) no_header: bool,
    pub(crate) columns: Vec<String>,
    pub(crate) skip_lines: Option<u32>,
    pub(crate) types: Vec<Column>,
    pub(crate) infer_types: bool,
    pub(crate) trim: bool,
    pub(crate) spelling: Spelling,
    pub(crate) nulls: Vec<String>,
}

impl Settings {
    pub(crate) fn new(options: &InputOptions) -> Result<Self> {
        let delimiter = options.delimiter.as_deref().map(|c| character("delimiter", c));
        let quote = options.quote.as_deref().map(|quote| match quote {
            "" | "none" => Ok(None),
            quote => character("quote", quote).map(Some),
        });
        let (delimiter, quote) = (delimiter.transpose()?, quote.transpose()?);
        let has_escapes = options.escape.is_some_and(|escape| escape != Escape::None);
        if has_escapes && [delimiter, quote.flatten()].contains(&Some(b'\\')) {
            return Err(Error::call(
                "with --escape, a backslash cannot be the --delimiter or --quote",
            ));
        }
        if options.escape == Some(Escape::Postgres) && quote.flatten().is_some() {
            return Err(Error::call(
                "--escape postgres has no quoted fields; drop --quote, or pass --escape backslash",
            ));
        }
        if delimiter.is_some() && delimiter == quote.unwrap_or(Some(b'"')) {
            return Err(Error::call("--delimiter and --quote must be different characters"));
        }
        let mut seen = std::collections::HashSet::new();
        if let Some(name) = options.columns.iter().find(|n| n.is_empty() || !seen.insert(*n)) {
            let name = quoted(name);
            return Err(Error::call(format!(
                "--columns: {name} is empty or repeated; give each column a name of its own"
            )));
        }
        let (decimal, date_order) = (options.decimal, options.date_order);
        Ok(Self {
            format: options.format,
            delimiter,
            quote,
            escape: options.escape,
            debezium: options.debezium.clone(),
            encoding: options.encoding.as_deref().map(encoding).transpose()?,
            no_header: options.no_header || !options.columns.is_empty(),
            columns: options.columns.clone(),
            skip_lines: options.skip_lines,
            types: types(&options.types)?,
            infer_types: options.infer_types,
            trim: options.trim,
            spelling: Spelling { decimal, date_order, ..Spelling::default() },
            nulls: options.null.clone(),
        })
    }
}

fn character(flag: &str, text: &str) -> Result<u8> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        b"comma" => Ok(b','),
        b"semicolon" => Ok(b';'),
        b"bar" | b"pipe" => Ok(b'|'),
        b"space" => Ok(b' '),
        _ => coded(text).filter(|byte| byte.is_ascii() && !matches!(byte, 0 | b'\n' | b'\r')).ok_or_else(|| {
            Error::call(format!(
                "--{flag} {}: give one ASCII character other than a line break, \"tab\", or a code such as \\001",
                quoted(text)
            ))
        }),
    }
}

/// A character itself, or as Hive, Python, Spark or a terminal spell it.
fn coded(text: &str) -> Option<u8> {
    match text.as_bytes() {
        &[byte] => Some(byte),
        &[b'^', letter @ b'A'..=b'_'] => Some(letter - b'@'),
        [b'\\', b'x' | b'u', ..] => u8::from_str_radix(&text[2..], 16).ok(),
        [b'\\', ..] => u8::from_str_radix(&text[1..], 8).ok(),
        _ => None,
    }
}

fn encoding(name: &str) -> Result<&'static Encoding> {
    // Python's spellings too: latin-1, utf-8-sig, utf-16-le, mac_roman.
    let squeezed = name.to_lowercase().trim_end_matches("-sig").replace(['-', '_'], "");
    let squeezed = squeezed.replace("utf16", "utf-16").replace("macroman", "mac");
    let known = |label: &str| Encoding::for_label_no_replacement(label.as_bytes());
    known(name).or_else(|| known(&squeezed)).ok_or_else(|| {
        Error::call(format!(
            "--encoding {}: unknown; use a name such as utf-8, utf-16le, windows-1252 or shift_jis",
            quoted(name)
        ))
    })
}

fn types(assignments: &[String]) -> Result<Vec<Column>> {
    let mut types: Vec<Column> = Vec::new();
    for given in assignments {
        let mut parts: Vec<&str> = split_outside_brackets(given).collect();
        if !parts.iter().all(|part| part.contains('=')) {
            parts = vec![given];
        }
        for part in parts {
            let refuse = |cause: &str| Error::call(format!("--type {}: {cause}", quoted(part)));
            let (name, type_name) =
                part.rsplit_once('=').ok_or_else(|| refuse("write COL=TYPE, as in id=int64"))?;
            let data_type = parse_type(type_name).map_err(|cause| refuse(&cause))?;
            if types.iter().any(|other| other.name == name && other.data_type != data_type) {
                return Err(refuse("that column already has another --type"));
            }
            types.push(Column::new(name, data_type));
        }
    }
    Ok(types)
}
