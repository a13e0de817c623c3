//! Look keys up in a keyship table, from a local memory map.
//!
//! `keyship build` turns Parquet, CSV or JSON Lines into a table: a folder of immutable versions.
//! This crate reads one inside your process, with no server, no lock and no copy.
//!
//! ```
//! use keyship_reader::Table;
//!
//! // keyship build airports.csv --key code --type runways=int32 --to examples/airports
//! let table = Table::open("examples/airports")?; // the newest version
//! table.warm()?; // optional: loads it now, and makes batches and misses quicker
//!
//! if let Some(row) = table.get("FRA")? {
//!     let city: &str = row.get("city")?;
//!     let runways: Option<i32> = row.get("runways")?; // `Option` where a null can occur
//!     assert_eq!((city, runways), ("Frankfurt", Some(4)));
//! }
//! assert!(table.get("???")?.is_none());
//! # Ok::<(), keyship_reader::Error>(())
//! ```
//!
//! # Many keys
//!
//! [`Table::get_many`] overlaps the memory accesses of its keys, and is the quickest way to look
//! up more than a few. A [`ColumnHandle`] saves finding a column by name for each row.
//!
//! ```
//! # let table = keyship_reader::Table::open("examples/airports")?;
//! let city = table.column("city")?;
//! let mut cities = Vec::new();
//! for found in table.get_many(["FRA", "???", "NRT"]) {
//!     if let Some(row) = found? {
//!         cities.push(row.get::<String>(&city)?);
//!     }
//! }
//! assert_eq!(cities, ["Frankfurt", "Tokyo"]);
//! # Ok::<(), keyship_reader::Error>(())
//! ```
//!
//! # Tables in a bucket
//!
//! | you want | use | feature |
//! |---|---|---|
//! | a local copy that keeps itself fresh | `Replica` | `sync` |
//! | the same, kept by `keyship sync --watch` | [`Table::reopen`] | none |
//! | no local copy, and one request a lookup | `Remote` | `remote` |
//!
//! # Other forms of a row
//!
//! | you want | use | feature |
//! |---|---|---|
//! | a row that borrows nothing | [`Row::into_owned`] | none |
//! | a struct of your own | `Row::deserialize` | `serde` |
//! | keys from text, and rows as JSON | `KeyText`, `Row::write_json` | `text` |
//! | columns of Arrow | `Table::take`, `Table::scan_batches` | `arrow` |
//!
//! # Errors
//!
//! A missing key is `Ok(None)`. Damage is never a wrong row or a false miss: every page is
//! checked before its first use, and a failure is an [`Error`] that names the file. Its
//! [`ErrorKind`] says what to do about it.
//!
//! ```
//! # use keyship_reader::{ErrorKind, Table};
//! # let table = Table::open("examples/airports")?;
//! let error = table.get(42).unwrap_err(); // the keys are text
//! assert_eq!(error.kind(), ErrorKind::FixCall);
//! # Ok::<(), keyship_reader::Error>(())
//! ```

#![warn(clippy::missing_errors_doc)]

#[cfg(feature = "arrow")]
mod arrow;
mod hot;
#[doc(hidden)]
pub mod internal;
mod key;
#[cfg(feature = "remote")]
mod remote;
#[cfg(feature = "sync")]
mod replica;
mod row;
mod table;

#[cfg(feature = "arrow")]
pub use arrow::Batches;
pub use hot::HotStats;
pub use key::Key;
#[cfg(feature = "text")]
pub use key::KeyText;
pub use keyship_artifacts::schema::{Column, DataType, TimeUnit};
pub use keyship_artifacts::value::{Decimal, Fields, Items, Pairs, Value};
pub use keyship_artifacts::{Error, ErrorKind, Result};
pub use keyship_store::history::{HistoryEntry, VersionState};
#[cfg(feature = "remote")]
pub use remote::{Remote, RemoteOptions, RemoteScan};
#[cfg(feature = "sync")]
pub use replica::{Replica, ReplicaBuilder, ReplicaStatus, Sidecar, StartingReplica};
pub use row::{ColumnHandle, ColumnRef, FromCell, OwnedRow, Row, Rows};
pub use table::{GetMany, Options, Scan, Table};
