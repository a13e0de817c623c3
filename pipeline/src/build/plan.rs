//! Checks the options once, and turns them into a plan that later stages trust.
//!
//! A new version takes over the shard count and the routing of the one before, unless they no
//! longer fit. Then unchanged rows stay in their shards, and patches stay small.

use keyship_artifacts::manifest::{
    Attachment, CompressLevel, IndexCoding, MAX_SHARDS, Manifest, Plan,
};
use keyship_artifacts::routing::{self, Evidence, Routing};
use keyship_artifacts::schema::Column;
use keyship_artifacts::text::nearest;
use keyship_artifacts::{Error, Result};
use keyship_input::Input;
use keyship_store::{Published, Store};

use super::codebook::CodebookDraft;
use super::links::Link;
use super::{budget, sample};
use crate::dataflow::HostContext;
use crate::options::{self, BuildOptions, Index, LayoutOptions, OnDuplicate};
use crate::publish::Publisher;

/// Small inputs get small shards, so that several workers have one to write.
const SMALL_SHARD_BYTES: u64 = 32 << 20;
const MOST_SMALL_SHARDS: u64 = 16;
/// Large ones get shards that are still quick to upload, fetch and patch one by one.
const LARGE_SHARD_BYTES: u64 = 256 << 20;
/// A shard count is kept until the input would get this many times more.
const SHARD_COUNT_SLACK: u32 = 4;
/// Text does not count its rows. Taking them to be long keeps a sample on the small side.
const LONG_LINE_BYTES: u64 = 256;

/// Refuses what is wrong whatever the input, and returns the table's location.
pub(super) fn check_options(options: &BuildOptions, has_stream: bool) -> Result<&str> {
    const EXAMPLE: &str = "as in: keyship build users.csv --key id --to tables/users";
    let LayoutOptions { shards, keyless, index, .. } = options.layout;
    let problem = match &options.to {
        _ if options.input.is_empty() && !has_stream => format!("no INPUT is named; name a file, a folder or a URL, {EXAMPLE}"),
        _ if options.key.is_empty() => format!("--key is missing; name the column to look rows up by, {EXAMPLE}"),
        _ if shards.is_some_and(|count| !(1..=MAX_SHARDS).contains(&count)) => format!("--shards: give a number from 1 to {MAX_SHARDS}"),
_ if keyless > Some(64) => "--keyless: give a number of bits from 0 to 64".into(),
_ if keyless.is_some() && index == Some(Index::Sparse) => {
            "--keyless cannot go with --index sparse, which finds a row in its block by its key; use --index compact".into()
        }
        Some(location) if !location.is_empty() => return Ok(location),
        _ => format!("--to is missing; name the table's folder or URL, {EXAMPLE}"),
    };
    Err(Error::call(problem))
}

/// Everything that is decided before rows are read in earnest.
pub(super) struct BuildSetup {
    /// Still without its codebook.
    pub(super) plan: Plan,
    pub(super) evidence: Option<Evidence>,
    pub(super) codebook: Option<CodebookDraft>,
    pub(super) links: Vec<Link>,
    pub(super) also_by: Vec<usize>,
}

impl BuildSetup {
    pub(super) fn new(
        options: &BuildOptions,
        input: &Input,
        publisher: &Publisher,
        host: &HostContext,
    ) -> Result<Self> {
        let layout = &options.layout;
        let mut plan = Plan {
            columns: input.columns().to_vec(),
            key: input.key().to_vec(),
            list: options.on_duplicate == Some(OnDuplicate::List),
            shard_count: 1,
            routing: Routing::default(),
            index: match layout.index.unwrap_or_default() {
                Index::Fast => IndexCoding::Fast,
                Index::Compact => IndexCoding::Compact,
                Index::Sparse => IndexCoding::Sparse,
            },
            keyless: layout.keyless,
            codebook: None,
            compress_level: match layout.compression() {
                None | Some(options::CompressLevel::Fast) => CompressLevel::Fast,
                Some(options::CompressLevel::Max) => CompressLevel::Max,
            },
        };
        let linked = find_links(&layout.link, &plan)?;
        let linked_bytes = linked.iter().map(|(_, _, manifest)| budget::mapped_bytes(manifest));
        budget::divide(host, input, linked_bytes.fold(0, u64::saturating_add))?;
        let links = open_links(linked, &mut plan, host)?;
        let also_by = indexed_columns(&layout.also_by, &plan, &links)?;
        plan.check()
            .map_err(|cause| Error::call(format_args!("the table cannot be built: {cause}")))?;

        let key_types = |plan: &Plan| {
            plan.key_columns().map(|column| column.data_type.clone()).collect::<Vec<_>>()
        };
        let base =
            publisher.base().filter(|base| key_types(&base.manifest.plan) == key_types(&plan));
        plan.shard_count = match layout.shards {
            Some(count) => count,
            None => shard_count(input.sampled_bytes()?, base),
        };
        let mut evidence = None;
        if layout.routing != Some(options::Routing::Full) && plan.shard_count > 1 {
            (plan.routing, evidence) =
                choose_routing(input, &plan, base, layout.routing.is_some())?;
        }
        let codebook = layout
            .compression()
            .map(|_| CodebookDraft::new(input, &plan, publisher, host))
            .transpose()?;
        Ok(Self { plan, evidence, codebook, links, also_by })
    }

    /// The manifest to come, without its shards and with empty indexes: enough for the gates.
    pub(super) fn outline(&self) -> Manifest {
        let bare = || Manifest::new(self.plan.clone(), Vec::new());
        let index = |&column| Attachment { column, manifest: bare() };
        let indexes = self.also_by.iter().map(index).collect();
        Manifest { indexes, links: self.links.iter().map(Link::attachment).collect(), ..bare() }
    }
}

fn shard_count(input_bytes: u64, base: Option<&Published>) -> u32 {
    let small = input_bytes.div_ceil(SMALL_SHARD_BYTES).min(MOST_SMALL_SHARDS);
    let count = small.max(input_bytes.div_ceil(LARGE_SHARD_BYTES)).min(MAX_SHARDS.into());
    let fresh = (count as u32).next_power_of_two();
    let inherited = base.map(|base| base.manifest.plan.shard_count);
    inherited.filter(|&count| count * SHARD_COUNT_SLACK >= fresh).unwrap_or(fresh)
}

/// `relearn` is for a user who asks for learned routing where the last version has the full hash.
fn choose_routing(
    input: &Input,
    plan: &Plan,
    base: Option<&Published>,
    relearn: bool,
) -> Result<(Routing, Option<Evidence>)> {
    let base = base.filter(|base| base.manifest.plan.shard_count == plan.shard_count);
    let inherited = base.map(|base| (base.manifest.plan.routing.clone(), base.entry.routing));
    if let Some(full) =
        inherited.clone().filter(|(routing, _)| routing.words.is_empty() && !relearn)
    {
        return Ok(full);
    }
    let rows = input.counted_rows().unwrap_or(input.bytes() / LONG_LINE_BYTES);
    let key_bytes: Option<usize> = plan.key_columns().map(|key| key.data_type.width()).sum();
    if key_bytes.is_some_and(|bytes| routing::is_too_short(bytes, rows)) {
        return Ok((Routing::default(), None));
    }
    let sample = sample::keys(input, plan, routing::sample_size(plan.shard_count, rows))?;
    let mut keys = sample.to_vec();
    if let Some(learned) = inherited.filter(|(routing, _)| !routing.words.is_empty()) {
        keys.sort_unstable();
        keys.dedup();
        let mut counts = vec![0; plan.shard_count as usize];
        for key in &keys {
            counts[learned.0.shard_of(key, plan.shard_count) as usize] += 1;
        }
        if !routing::is_skewed(&counts) {
            return Ok(learned);
        }
    }
    let (routing, evidence) = routing::learn(&keys, plan.shard_count);
    Ok((routing, Some(evidence)))
}

/// The position of the column that `flag` names.
fn position(columns: &[Column], name: &str, flag: &str) -> Result<usize> {
    columns.iter().position(|column| column.name == name).ok_or_else(|| {
        let way_out = match nearest(name, columns.iter().map(|column| column.name.as_str())) {
            Some(near) => format!("did you mean {near:?}?"),
            None => "name a column of the input that --values keeps".into(),
        };
        Error::call(format_args!("{flag}: the table has no column {name:?}; {way_out}"))
    })
}

/// A linked column's position, and the table that it links to.
type LinkedTable = (usize, Store, Manifest);

fn find_links(flags: &[String], plan: &Plan) -> Result<Vec<LinkedTable>> {
    let mut links: Vec<LinkedTable> = Vec::new();
    for flag in flags {
        let refuse = |why: &str| Error::call(format_args!("--link {flag}: {why}"));
        let (name, location) =
            flag.split_once('=').ok_or_else(|| refuse("write it as COL=TABLE"))?;
        let column = position(&plan.columns, name, "--link")?;
        if plan.key.contains(&column) {
            return Err(refuse("a column of the key cannot be a link; link a value column"));
        }
        if links.iter().any(|link| link.0 == column) {
            return Err(refuse("the column is linked twice; keep one"));
        }
        let found = Link::find(location).map_err(|error| error.at(format_args!("--link {name}")));
        links.push(found.map(|(store, manifest)| (column, store, manifest))?);
    }
    links.sort_by_key(|link| link.0);
    Ok(links)
}

/// Opens the linked tables, and gives their columns the types that they are stored as.
fn open_links(linked: Vec<LinkedTable>, plan: &mut Plan, host: &HostContext) -> Result<Vec<Link>> {
    let open = |(at, store, manifest): LinkedTable| {
        let column = &mut plan.columns[at];
        let link = Link::to(store, manifest, at, column, &host.resources.scratch);
        let link = link.map_err(|error| error.at(format_args!("--link {}", column.name)))?;
        column.data_type = link.stored_type();
        Ok(link)
    };
    linked.into_iter().map(open).collect()
}

fn indexed_columns(names: &[String], plan: &Plan, links: &[Link]) -> Result<Vec<usize>> {
    let check = |name: &String| {
        let column = position(&plan.columns, name, "--also-by")?;
        let data_type = &plan.columns[column].data_type;
        let why = if plan.key == [column] {
            "it is the key already; leave the flag out".into()
        } else if plan.key.contains(&column) && plan.keyless.is_some() {
            "--keyless does not store the key's columns; leave one of the two out".into()
        } else if links.iter().any(|link| link.column == column) {
            "a linked column cannot be indexed; leave out --link or --also-by".into()
        } else if !data_type.can_be_key() {
            format!(
                "a {data_type} cannot be looked up; choose a column of text, binary, integers, decimals or times"
            )
        } else {
            return Ok(column);
        };
        Err(Error::call(format_args!("--also-by {name:?}: {why}")))
    };
    let mut columns = names.iter().map(check).collect::<Result<Vec<_>>>()?;
    columns.sort_unstable();
    columns.dedup();
    Ok(columns)
}
