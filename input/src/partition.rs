//! Columns that a Hive-style path gives, as in `sales/year=2024/part-0.parquet`.

/// What Hive and Spark call the folder of null values.
const NULL_NAME: &str = "__HIVE_DEFAULT_PARTITION__";

pub(crate) struct Partition {
    pub(crate) name: String,
    pub(crate) value: Option<String>,
    /// Whether the user spelled this folder out. It is then a column only if asked for by name:
    /// a nightly build from `date=.../` must not change every row every night.
    pub(crate) given: bool,
}

/// The partitions of the file at `path`, of which the user gave the first `given` bytes.
pub(crate) fn of(path: &str, given: usize) -> Vec<Partition> {
    let mut partitions: Vec<Partition> = Vec::new();
    let mut start = 0;
    for folder in path.rsplit_once('/').map_or("", |(folders, _)| folders).split('/') {
        if let Some((name, value)) = folder.split_once('=').filter(|(name, _)| !name.is_empty()) {
            let (name, value) = (unescape(name), (value != NULL_NAME).then(|| unescape(value)));
            partitions.retain(|outer| outer.name != name);
            partitions.push(Partition { name, value, given: start < given });
        }
        start += folder.len() + 1;
    }
    partitions
}

/// Undoes percent-encoding.
pub(crate) fn unescape(text: &str) -> String {
    let decoded = percent_encoding::percent_decode_str(text).decode_utf8();
    decoded.map_or_else(|_| text.into(), String::from)
}
