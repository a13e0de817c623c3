//! `keyship.Table` and `keyship.Remote`. Their doc comments are Python's docstrings.

mod column;

use std::time::SystemTime;

use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyDict, PyList, PyTuple};

pub(crate) use self::column::Column;
use crate::errors::{fix_call, raise, refuse_keywords};
use crate::keys::{Keys, with_keys};
use crate::shape::{Field, read_dict, read_linked};
use crate::snapshot::{Snapshot, absent};
use crate::source::{Source, on_either};
use crate::stream::{ArrowStream, KeyPages};
use crate::{log, matrix, wait};

type Object<'py> = Bound<'py, PyAny>;

/// One version of a table, as a read-only mapping; see `keyship.open`.
///
/// `table[key]` is a dict of all columns, or a list of them in a list table. A composite key is a
/// tuple. It never changes, threads may share it, and it pickles as its place, version and digest.
#[pyclass(module = "keyship", frozen, mapping, subclass, weakref)]
pub(crate) struct Table {
    pub(crate) snapshot: Snapshot,
    /// How `keyship._open.unpickle` opens it again: a tuple that starts with its location.
    pub(crate) origin: Py<PyAny>,
}

/// A `Table` that stays in its store: a lookup is one ranged request, and a batch sends its
/// requests side by side. `keyship.open` gives one for a URL.
#[pyclass(module = "keyship", frozen, extends = Table, mapping)]
pub(crate) struct Remote;

#[pyfunction]
pub(crate) fn open_local(
    py: Python<'_>,
    path: &str,
    version: Option<u64>,
    hot_keys: usize,
    resident: bool,
    tag_lines: bool,
    origin: Py<PyAny>,
) -> PyResult<Table> {
    log::start(py)?;
    let options = keyship_reader::Table::options().hot_keys(hot_keys).huge_pages(resident);
    let options = version.into_iter().fold(options.tag_lines(tag_lines), |all, n| all.version(n));
    let table = py.detach(|| options.open(path)).map_err(raise)?;
    Ok(Table { snapshot: Snapshot::new(py, Source::Local(table))?, origin })
}

#[pyfunction]
pub(crate) fn open_remote<'py>(
    py: Python<'py>,
    url: &str,
    version: Option<u64>,
    hot_keys: usize,
    settings: Option<Vec<(String, String)>>,
    origin: Py<PyAny>,
) -> PyResult<Object<'py>> {
    log::start(py)?;
    let options = keyship_reader::Remote::options().hot_keys(hot_keys);
    let options = version.into_iter().fold(options, |all, number| all.version(number));
    let options = settings.into_iter().fold(options, |all, pairs| all.settings(pairs));
    wrap(py, Source::Remote(wait::on_future(py, options.open(url))?), origin)
}

/// A `Table` or a `Remote`, whichever `source` is.
fn wrap(py: Python<'_>, source: Source, origin: Py<PyAny>) -> PyResult<Object<'_>> {
    let table = Table { snapshot: Snapshot::new(py, source)?, origin };
    Ok(match table.snapshot.source {
        Source::Local(_) => Bound::new(py, table)?.into_any(),
        Source::Remote(_) => {
            Bound::new(py, PyClassInitializer::from(table).add_subclass(Remote))?.into_any()
        }
    })
}

/// What the function `name` of `keyship._views` makes of `mapping`.
pub(crate) fn view<'py, T>(mapping: &Bound<'py, T>, name: &str) -> PyResult<Object<'py>> {
    mapping.py().import("keyship._views")?.call_method1(name, (mapping.as_any(),))
}

pub(crate) fn unix_seconds(time: SystemTime) -> f64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}

impl Table {
    /// As in `'tables/users' version 3`.
    pub(crate) fn summary(&self, py: Python<'_>) -> PyResult<String> {
        Ok(format!("{} version {}", self.location(py)?.repr()?, self.version()))
    }
}

#[pymethods]
impl Table {
    fn __getitem__<'py>(&self, key: &Object<'py>) -> PyResult<Object<'py>> {
        self.snapshot.item(key, None)
    }

    /// The row of `key`, or `default` if there is none.
    #[pyo3(signature = (key, default = None))]
    fn get<'py>(
        &self,
        key: &Object<'py>,
        default: Option<Object<'py>>,
    ) -> PyResult<Option<Object<'py>>> {
        Ok(self.snapshot.get(key, None)?.or(default))
    }

    /// The row of each key, in order, with None for an absent key. Much quicker than a loop.
    ///
    /// `keys` is a list, a NumPy array, an Arrow array or a series; for a composite key, a list of
    /// tuples or a frame with the key's columns.
    fn get_many<'py>(&self, keys: &Object<'py>) -> PyResult<Bound<'py, PyList>> {
        self.snapshot.get_many(keys, None)
    }

    /// A mapping from each key to its value in the column `name`.
    fn column(this: &Bound<'_, Self>, name: &Object<'_>) -> PyResult<Column> {
        let position = this.get().snapshot.shape.position(name)?;
        Ok(Column { table: this.clone().unbind(), position })
    }

    /// The rows that have `value` in `column`, which the table was built `also_by=`.
    fn get_by<'py>(&self, column: &Object<'py>, value: &Object<'py>) -> PyResult<Vec<Object<'py>>> {
        let (py, Snapshot { source, shape }) = (column.py(), &self.snapshot);
        let Field { name, handle, .. } = &shape.fields[shape.position(column)?];
        let name = name.to_str(py)?;
        let Some(index) = shape.indexes.iter().find(|index| index.column.name == name) else {
            return Err(fix_call(format_args!(
                "column {name:?} has no index; build the table with also_by=[{name:?}]"
            )));
        };
        let rows = source.get_by(py, handle, &Keys::of_one(std::slice::from_ref(index), value)?)?;
        let (rows, fields) = (source.with_link_keys(py, rows)?, shape.stored_fields());
        rows.iter().map(|row| read_dict(py, row, fields.iter().copied())).collect()
    }

    /// The rows of the other table that the row of `key` names in `column`, a `link=` column.
    ///
    /// There are none for a null, and for a list those of each item in turn. An absent `key`
    /// raises KeyError.
    fn follow<'py>(&self, key: &Object<'py>, column: &Object<'py>) -> PyResult<Bound<'py, PyList>> {
        let (py, Snapshot { source, shape }) = (key.py(), &self.snapshot);
        let column = &shape.fields[shape.position(column)?].handle;
        let (found, mut linked) = (source.find(py, &Keys::of_one(&shape.key, key)?, 0..1)?, vec![]);
        if found.rows.is_empty() {
            return Err(absent(key));
        }
        for row in &found.rows {
            linked.extend(source.follow(py, row, column)?);
        }
        read_linked(py, &source.with_link_keys(py, linked)?)
    }

    /// A row for each key, in order, as Arrow: `pyarrow.table(users.take(ids))`.
    ///
    /// An absent key is null in every column, the key's included. In a list table each column is
    /// a list. `keys` is as for `get_many`, and `columns` is all by default.
    #[pyo3(signature = (keys, columns = None, **unknown))]
    #[pyo3(text_signature = "($self, keys, columns=None)")]
    fn take(
        &self,
        keys: &Object<'_>,
        columns: Option<&Object<'_>>,
        unknown: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<ArrowStream> {
        refuse_keywords("take", unknown, &["keys", "columns"])?;
        let Snapshot { source, shape } = &self.snapshot;
        let fields =
            columns.map_or_else(|| Ok(shape.fields.iter().collect()), |c| shape.chosen(c))?;
        let handles: Vec<_> = fields.iter().map(|field| &field.handle).collect();
        let batches = source.take(keys.py(), &Keys::of_many(&shape.key, keys)?, &handles)?;
        Ok(ArrowStream::of_batches(batches))
    }

    /// A NumPy matrix with a row for each key, in order.
    ///
    /// `columns` is all but the key by default. A list column, such as an embedding, gives a
    /// matrix column for each item. The type is the columns' common one, or `dtype`. An absent
    /// key or a null raises `NotFoundError`, unless `fill` is given to stand in for it.
    #[pyo3(signature = (keys, columns = None, *, dtype = None, fill = None, **unknown))]
    #[pyo3(text_signature = "($self, keys, columns=None, *, dtype=None, fill=None)")]
    fn to_numpy<'py>(
        &self,
        keys: &Object<'py>,
        columns: Option<&Object<'py>>,
        dtype: Option<&Object<'py>>,
        fill: Option<&Object<'py>>,
        unknown: Option<&Bound<'py, PyDict>>,
    ) -> PyResult<Object<'py>> {
        refuse_keywords("to_numpy", unknown, &["keys", "columns", "dtype", "fill"])?;
        let (py, shape) = (keys.py(), &self.snapshot.shape);
        let fields =
            columns.map_or_else(|| Ok(shape.value_fields()), |names| shape.chosen(names))?;
        matrix::gather(py, &self.snapshot, &Keys::of_many(&shape.key, keys)?, &fields, dtype, fill)
    }

    /// Every row as an Arrow stream, in no useful order, read as it is consumed.
    ///
    /// The table itself is such a stream too; this one can leave columns out.
    #[pyo3(signature = (columns = None, **unknown), text_signature = "($self, columns=None)")]
    fn scan(
        &self,
        columns: Option<&Object<'_>>,
        unknown: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<ArrowStream> {
        refuse_keywords("scan", unknown, &["columns"])?;
        let Snapshot { source, shape } = &self.snapshot;
        let fields =
            columns.map_or_else(|| Ok(shape.stored_fields()), |names| shape.chosen(names))?;
        ArrowStream::of_scan(source, fields.iter().map(|field| field.handle.clone()).collect())
    }

    /// Every row, as a capsule of Arrow's C stream interface.
    #[pyo3(signature = (requested_schema = None))]
    fn __arrow_c_stream__<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<&Object<'py>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        self.scan(None, None)?.__arrow_c_stream__(py, requested_schema)
    }

    /// The columns of that stream, as a capsule of Arrow's C data interface.
    fn __arrow_c_schema__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        self.scan(None, None)?.__arrow_c_schema__(py)
    }

    /// Loads and checks every shard now, and makes what speeds lookups up, so that none has to.
    fn warm(&self, py: Python<'_>) -> PyResult<()> {
        match self.snapshot.source.clone() {
            Source::Local(table) => wait::on_thread(py, move || table.warm()),
            Source::Remote(remote) => wait::on_future(py, remote.warm()),
        }
    }

    /// The newest version if that is another by now, or else None.
    ///
    /// This follows a folder that `keyship sync --watch` keeps fresh. A table that was opened
    /// with `version=` never has another.
    fn reopen<'py>(&self, py: Python<'py>) -> PyResult<Option<Object<'py>>> {
        let next = match &self.snapshot.source {
            Source::Local(table) => py.detach(|| table.reopen()).map_err(raise)?.map(Source::Local),
            Source::Remote(remote) => wait::on_future(py, remote.reopen())?.map(Source::Remote),
        };
        next.map(|source| wrap(py, source, self.origin.clone_ref(py))).transpose()
    }

    /// The number of the shard that has `key` if any has. None if no row can have that key.
    fn shard_of(&self, key: &Object<'_>) -> PyResult<Option<u32>> {
        let Snapshot { source, shape } = &self.snapshot;
        let keys = Keys::of_one(&shape.key, key)?;
        let shard = with_keys!(&keys, 0..1, |keys| {
            on_either!(source, |table| table.shard_of({ keys }.next().flatten()))
        });
        shard.map_err(raise)
    }

    /// The number of this version, counted from 1.
    #[getter]
    fn version(&self) -> u64 {
        on_either!(&self.snapshot.source, |table| table.version())
    }

    /// Equal for two versions exactly when their stored bytes are.
    #[getter]
    fn digest(&self) -> String {
        on_either!(&self.snapshot.source, |table| table.digest())
    }

    /// When this version was published, in UTC.
    #[getter]
    fn created<'py>(&self, py: Python<'py>) -> PyResult<Object<'py>> {
        let seconds = unix_seconds(on_either!(&self.snapshot.source, |table| table.created()));
        let module = py.import("datetime")?;
        module.getattr("datetime")?.call_method1("fromtimestamp", (seconds, module.getattr("UTC")?))
    }

    /// The folder or URL that it was opened from, without credentials.
    #[getter]
    fn location<'py>(&self, py: Python<'py>) -> PyResult<Object<'py>> {
        self.origin.bind(py).get_item(0)
    }

    /// The type of each column by its name, in order, those of the key included.
    #[getter]
    fn schema<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let schema = PyDict::new(py);
        for field in &self.snapshot.shape.fields {
            schema.set_item(&field.name, field.data_type.to_string())?;
        }
        Ok(schema)
    }

    /// The names of the key's columns, in the order in which a tuple gives them.
    #[getter]
    fn key<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        PyTuple::new(py, self.snapshot.shape.key.iter().map(|key| &key.column.name))
    }

    /// Whether a key has a list of rows, as after `on_duplicate="list"`.
    #[getter]
    fn is_list(&self) -> bool {
        self.snapshot.shape.is_list
    }

    /// The number of rows. `len()` counts keys, which are fewer in a list table.
    #[getter]
    fn row_count(&self) -> u64 {
        on_either!(&self.snapshot.source, |table| table.row_count())
    }

    /// The number of shards.
    #[getter]
    fn shard_count(&self) -> u32 {
        on_either!(&self.snapshot.source, |table| table.shard_count())
    }

    /// A view of the keys, in no useful order.
    fn keys<'py>(this: &Bound<'py, Self>) -> PyResult<Object<'py>> {
        view(this, "Keys")
    }

    /// A view of the rows, in the order of `keys()`.
    fn values<'py>(this: &Bound<'py, Self>) -> PyResult<Object<'py>> {
        view(this, "Values")
    }

    /// A view of the pairs of key and row, in the order of `keys()`.
    fn items<'py>(this: &Bound<'py, Self>) -> PyResult<Object<'py>> {
        view(this, "Items")
    }

    fn __contains__(&self, key: &Object<'_>) -> PyResult<bool> {
        self.snapshot.contains(key)
    }

    fn __len__(&self) -> usize {
        self.snapshot.len()
    }

    fn __iter__<'py>(this: &Bound<'py, Self>) -> PyResult<Object<'py>> {
        view(this, "iterate")
    }

    fn _key_pages(&self) -> PyResult<KeyPages> {
        KeyPages::new(&self.snapshot)
    }

    fn __eq__<'py>(this: &Bound<'py, Self>, other: &Object<'py>) -> PyResult<Object<'py>> {
        this.py().import("keyship._views")?.call_method1("equal", (this, other))
    }

    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<(Object<'py>, Bound<'py, PyTuple>)> {
        let arguments = (&self.origin, self.version(), self.digest()).into_pyobject(py)?;
        Ok((py.import("keyship._open")?.getattr("unpickle")?, arguments))
    }

    fn __repr__(this: &Bound<'_, Self>) -> PyResult<String> {
        const MOST_COLUMNS: usize = 12;
        let (table, class) = (this.get(), this.get_type().name()?);
        let (shape, summary) = (&table.snapshot.shape, table.summary(this.py())?);
        let list = |fields: Vec<&Field>| {
            let shown = fields.iter().take(MOST_COLUMNS);
            let mut shown: Vec<_> = shown.map(|f| format!("{}: {}", f.name, f.data_type)).collect();
            let hidden = fields.len() - shown.len();
            shown.extend((hidden > 0).then(|| format!("and {hidden} more")));
            shown.join(", ")
        };
        let key = list(shape.key_positions.iter().map(|&at| &shape.fields[at]).collect());
        let (values, count) = (list(shape.value_fields()), table.snapshot.len());
        let many = if shape.is_list { "list of " } else { "" };
        Ok(format!("<keyship.{class} {summary}, {count} keys: ({key}) -> {many}({values})>"))
    }
}
