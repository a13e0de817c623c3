//! `keyship serve`: its flags, and what they mean for each table.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use clap::Args;
use keyship_artifacts::{Error, Result, paths};
use keyship_reader::{Replica, Table};
use keyship_server::{Limits, Options, Origin, TableOptions, ValueChoice};
use keyship_store::{Store, display_location};

use super::output::say;
use super::shard_list::ShardList;
use super::watch::raise_on_signals;
use crate::options::{parse_size, parse_time};

/// The heading of the flags that a table can have for itself.
pub(super) const FOR_EACH_TABLE: &str = "For every table, or as in --pin users=7 for one";
const TOKEN: &str = "KEYSHIP_SERVE_TOKEN";
const DEFAULT_INTERVAL: Duration = Duration::from_secs(10);

const EXAMPLES: &str = "\
Examples:
  keyship serve tables/users --value json          then: redis-cli GET 42
  keyship serve users=s3://bucket/users prices=s3://bucket/prices --cache /var/cache/keyship
                                                   then: redis-cli HGETALL users:42
                                                         curl localhost:8080/v1/tables/users/rows/42

KEYSHIP_SERVE_TOKEN is the password of AUTH and the bearer token. It is required off loopback.
SIGTERM or Ctrl-C ends the server once the open requests are answered.";

/// Serve tables to Redis clients and over HTTP, and follow their new versions
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct ServeArgs {
    /// Folders or URLs. A table without a name is served alone; a named table's Redis keys are NAME:KEY
    #[arg(value_name = "[NAME=]TABLE", required = true)]
    tables: Vec<String>,

    /// Where Redis clients connect [default: 127.0.0.1:6379, unless only --http is given]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    redis: Option<SocketAddr>,

    /// Where HTTP clients connect [default: 127.0.0.1:8080, unless only --redis is given]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    http: Option<SocketAddr>,

    /// Keep a copy of each table in DIR/NAME [default: a folder is read where it is, and a URL is
    /// copied to ~/.cache/keyship]
    #[arg(long, value_name = "DIR")]
    cache: Option<PathBuf>,

    /// How many threads answer [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=4096))]
    threads: Option<u16>,

    /// Speak only TLS, with this PEM certificate chain. It is read again when it changes
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,

    /// The certificate's private key, as PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,

    /// Serve off loopback without a token, so that anyone who can connect reads the tables
    #[arg(long)]
    no_auth: bool,

    /// On loopback, also answer HTTP requests for this host name, as from a proxy
    #[arg(long, value_name = "NAME")]
    allow_host: Vec<String>,

    /// Read options from a TOML file, in which [tables.NAME] has a table's own
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    #[command(flatten)]
    each: TableArgs,

    #[command(flatten)]
    limits: LimitArgs,
}

#[derive(Args)]
#[command(next_help_heading = FOR_EACH_TABLE)]
struct TableArgs {
    /// What GET answers with: this column, or the row as JSON [default: the only value column]
    #[arg(long, value_name = "COL|json")]
    value: Vec<String>,

    /// The mean time between looks for a new version [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = scoped(parse_time))]
    interval: Vec<Scoped<Duration>>,

    /// Serve this version, not the newest
    #[arg(long, value_name = "N", value_parser = scoped(parsed::<u64>))]
    pin: Vec<Scoped<u64>>,

    /// Whether rows are loaded into memory; false for a table that does not fit [default: true,
    /// unless its index is sparse]
    #[arg(long, value_name = "BOOL", value_parser = scoped(parsed::<bool>))]
    resident: Vec<Scoped<bool>>,

    /// Whether to spend a few bytes of memory a key on quicker lookups [default: true]
    #[arg(long, value_name = "BOOL", value_parser = scoped(parsed::<bool>))]
    tag_lines: Vec<Scoped<bool>>,

    /// Keep the rows that are asked for most in a cache of this size
    #[arg(long, value_name = "SIZE", value_parser = scoped(parse_bytes))]
    hot_keys: Vec<Scoped<usize>>,

    /// Download at most this much a second, as in 50MB
    #[arg(long, value_name = "SIZE", value_parser = scoped(parse_size))]
    rate_limit: Vec<Scoped<u64>>,

    /// Hold only these shards, as for sync; a key of another is an error
    #[arg(long, value_name = "LIST", value_parser = scoped(parsed::<ShardList>))]
    shards: Vec<Scoped<ShardList>>,

    /// Reach the store with this variable on top of the environment, as in AWS_PROFILE=prices
    #[arg(long, value_name = "VAR=VALUE")]
    setting: Vec<String>,
}

#[derive(Args)]
#[command(next_help_heading = "Limits")]
struct LimitArgs {
    /// Open connections, for each of the two protocols
    #[arg(long, value_name = "N", default_value = "10000")]
    max_connections: NonZeroUsize,

    /// The size of a command, a MULTI block or an HTTP body
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = parse_bytes)]
    max_request: usize,

    /// The keys of one of those
    #[arg(long, value_name = "N", default_value = "100000")]
    max_keys: NonZeroUsize,

    /// The size of a reply, and of all that wait for one client
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = parse_bytes)]
    max_unsent: usize,

    /// The large requests and replies of all clients together
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = parse_bytes)]
    max_buffered: usize,

    /// How long a client may stall within a request or a reply, or take to log in
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_time)]
    client_timeout: Duration,

    /// How long open requests get after SIGTERM
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_time)]
    drain_timeout: Duration,
}

/// A flag's value, and the table that it is for, if it is not for all.
type Scoped<T> = (Option<String>, T);

impl ServeArgs {
    pub(super) fn run(self) -> Result<()> {
        let options = self.options()?;
        let stop = Arc::new(AtomicBool::new(false));
        raise_on_signals(&stop)?;
        keyship_server::serve(options, &stop)
    }

    fn options(self) -> Result<Options> {
        let (redis, http) = match (self.redis, self.http) {
            (None, None) => (Some(loopback(6379)), Some(loopback(8080))),
            named => named,
        };
        let token = token()?;
        let exposed =
            redis.iter().chain(&http).find(|address| !address.ip().to_canonical().is_loopback());
        if let Some(address) = exposed.filter(|_| token.is_none() && !self.no_auth) {
            return Err(Error::call(format_args!(
                "{address} is not on loopback, so other machines could read the tables; set {TOKEN}, or pass --no-auth"
            )));
        }
        if token.is_some() && self.no_auth {
            say(format_args!("note: {TOKEN} is set, so clients need it in spite of --no-auth"));
        }
        let tables: Vec<_> = self.tables.iter().map(|table| split_name(table)).collect();
        let names = checked_names(&tables)?;
        self.each.check_scopes(&names)?;
        let tables = tables.iter().map(|&(name, location)| self.table(name, location, &names));
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        Ok(Options {
            tables: tables.collect::<Result<_>>()?,
            redis,
            http,
            threads: self.threads.map_or_else(cores, usize::from),
            token,
            tls: self.tls_cert.zip(self.tls_key),
            allowed_hosts: self.allow_host,
            limits: Limits {
                connections: self.limits.max_connections.get(),
                request_bytes: self.limits.max_request,
                keys: self.limits.max_keys.get(),
                unsent_bytes: self.limits.max_unsent,
                buffered_bytes: self.limits.max_buffered,
                client_timeout: self.limits.client_timeout,
                drain_timeout: self.limits.drain_timeout,
            },
            say: |line| say(line),
        })
    }

    fn table(&self, name: Option<&str>, location: &str, names: &[&str]) -> Result<TableOptions> {
        let (each, settings) = (&self.each, self.each.settings(name, names)?);
        let store = Store::open_with(location, &settings)?;
        let (pin, resident) = (chosen(&each.pin, name), chosen(&each.resident, name));
        let (shards, hot_bytes) =
            (chosen(&each.shards, name), chosen(&each.hot_keys, name).unwrap_or(0));
        let tag_lines = chosen(&each.tag_lines, name).unwrap_or(true);
        let origin = match store.local_dir() {
            Some(file) if file.is_file() => {
                return Err(Error::call(format_args!(
                    "{location}: this is a file, but a table is a folder that `keyship build` makes of one"
                )));
            }
            // Only a copy can hold some of the shards.
            Some(folder) if self.cache.is_none() && shards.is_none() => {
                let options = Table::options()
                    .huge_pages(resident.unwrap_or(true))
                    .hot_keys(hot_bytes)
                    .tag_lines(tag_lines);
                Origin::Folder(
                    folder.into(),
                    pin.into_iter().fold(options, |options, pin| options.version(pin)),
                )
            }
            _ => {
                let (location, cache) = (location.to_owned(), self.cache_folder(name, location)?);
                let rate_limit = chosen(&each.rate_limit, name).unwrap_or(0);
                Origin::Replica(Box::new(move || {
                    let mut builder =
                        Replica::builder(&location, &cache).settings(settings.clone());
                    builder =
                        builder.rate_limit(rate_limit).hot_keys(hot_bytes).tag_lines(tag_lines);
                    builder = pin.into_iter().fold(builder, |builder, pin| builder.pin(pin));
                    builder = resident
                        .into_iter()
                        .fold(builder, |builder, wanted| builder.resident(wanted));
                    match shards.clone() {
                        Some(list) => builder.shards(move |shard| list.contains(shard)),
                        None => builder,
                    }
                }))
            }
        };
        Ok(TableOptions {
            name: name.map(str::to_owned),
            location: display_location(location),
            origin,
            interval: chosen(&each.interval, name).unwrap_or(DEFAULT_INTERVAL),
            value: each.value(name, names),
        })
    }

    fn cache_folder(&self, name: Option<&str>, location: &str) -> Result<PathBuf> {
        if let Some(cache) = &self.cache {
            // A table that is served alone adopts a folder that `keyship sync` has filled.
            let is_filled = name.is_none() && cache.join(paths::LATEST).is_file();
            return Ok(if is_filled {
                cache.clone()
            } else {
                cache.join(name.unwrap_or("default"))
            });
        }
        let variable =
            |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let caches = variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
        let caches = caches.ok_or_else(|| {
            Error::call("there is no home folder to copy tables to; pass --cache DIR")
        })?;
        // Servers that were started for other tables share this folder.
        let shown = display_location(location);
        let place = blake3::hash(shown.trim_end_matches('/').as_bytes()).to_hex();
        Ok(caches.join("keyship").join(&place[..16]))
    }
}

impl TableArgs {
    fn check_scopes(&self, names: &[&str]) -> Result<()> {
        fn scopes<'a, T>(flag: &'a str, values: &'a [Scoped<T>]) -> Vec<(&'a str, &'a str)> {
            values.iter().filter_map(|(name, _)| Some((flag, name.as_deref()?))).collect()
        }
        let all = [
            scopes("interval", &self.interval),
            scopes("pin", &self.pin),
            scopes("resident", &self.resident),
            scopes("tag-lines", &self.tag_lines),
            scopes("hot-keys", &self.hot_keys),
            scopes("rate-limit", &self.rate_limit),
            scopes("shards", &self.shards),
        ];
        all.concat().into_iter().find(|(_, name)| !names.contains(name)).map_or(Ok(()), |(flag, name)| {
            Err(Error::call(format_args!("--{flag} is for a table {name:?}, but none has that name; serve it as {name}=TABLE")))
        })
    }

    fn value(&self, name: Option<&str>, names: &[&str]) -> ValueChoice {
        let values: Vec<_> = self.value.iter().map(|value| scoped_among(names, value)).collect();
        let is_own = names.len() <= 1 || values.iter().any(|(scope, _)| scope.as_deref() == name);
        match chosen(&values, name) {
            None => ValueChoice::Only,
            Some("json") => ValueChoice::Json,
            Some(column) if is_own => ValueChoice::Required(column.into()),
            Some(column) => ValueChoice::Preferred(column.into()),
        }
    }

    /// The environment, then the settings for all tables, then this one's. Later ones win.
    fn settings(&self, name: Option<&str>, names: &[&str]) -> Result<Vec<(String, String)>> {
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            name.into_string().ok().zip(value.into_string().ok())
        };
        let mut settings: Vec<_> = std::env::vars_os().filter_map(text).collect();
        let mut given: Vec<_> =
            self.setting.iter().map(|setting| scoped_among(names, setting)).collect();
        given.retain(|(scope, _)| scope.is_none() || scope.as_deref() == name);
        given.sort_by_key(|(scope, _)| scope.is_some());
        for (_, setting) in given {
            // The text may hold a secret, so it is not quoted.
            let pair = setting
                .split_once('=')
                .ok_or_else(|| Error::call("write --setting as VAR=VALUE or NAME=VAR=VALUE"))?;
            settings.push((pair.0.into(), pair.1.into()));
        }
        Ok(settings)
    }
}

fn token() -> Result<Option<String>> {
    let Some(token) = std::env::var_os(TOKEN) else { return Ok(None) };
    let token = token
        .into_string()
        .map_err(|_| Error::call(format_args!("{TOKEN} is not UTF-8; set it to text")))?;
    // A secret that was mounted from a file often ends in a line break.
    Ok(Some(token.trim().to_owned()).filter(|token| !token.is_empty()))
}

pub(super) fn is_name(name: &str) -> bool {
    !name.is_empty()
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
}

/// `NAME=REST`, if what stands before the first `=` can be a name.
fn split_name(text: &str) -> (Option<&str>, &str) {
    text.split_once('=')
        .filter(|(name, _)| is_name(name))
        .map_or((None, text), |(name, rest)| (Some(name), rest))
}

fn checked_names<'a>(tables: &[(Option<&'a str>, &str)]) -> Result<Vec<&'a str>> {
    let mut names = Vec::new();
    for &(name, location) in tables {
        match name {
            Some(name) if names.contains(&name) => {
                return Err(Error::call(format_args!(
                    "two tables are named {name:?}; give each a name of its own"
                )));
            }
            None if tables.len() > 1 => {
                let shown = display_location(location);
                return Err(Error::call(format_args!(
                    "{shown}: a table without a name is served alone; write NAME={shown}"
                )));
            }
            _ => names.extend(name),
        }
    }
    Ok(names)
}

/// The last value for the table `name`, or else the last for all tables.
fn chosen<T: Clone>(values: &[Scoped<T>], name: Option<&str>) -> Option<T> {
    let last_for = |name| values.iter().rfind(|(scope, _)| scope.as_deref() == name);
    last_for(name).or_else(|| last_for(None)).map(|(_, value)| value.clone())
}

/// For a value that may have a `=` of its own: it has a scope only if that is a table's name.
fn scoped_among<'a>(names: &[&str], text: &'a str) -> Scoped<&'a str> {
    match split_name(text) {
        (Some(name), rest) if names.contains(&name) => (Some(name.into()), rest),
        _ => (None, text),
    }
}

fn scoped<T>(
    parse: fn(&str) -> Result<T, String>,
) -> impl Fn(&str) -> Result<Scoped<T>, String> + Clone {
    move |text| {
        let (name, value) = split_name(text);
        Ok((name.map(str::to_owned), parse(value)?))
    }
}

fn parsed<T: std::str::FromStr<Err: ToString>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|error: T::Err| error.to_string())
}

fn parse_bytes(text: &str) -> Result<usize, String> {
    parse_size(text).map(|bytes| bytes.try_into().unwrap_or(usize::MAX))
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

/// Reads `HOST:PORT`. A port alone is on loopback.
fn parse_address(text: &str) -> Result<SocketAddr, String> {
    if let Ok(port) = text.strip_prefix(':').unwrap_or(text).parse() {
        return Ok(loopback(port));
    }
    let found = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| "write an address such as 127.0.0.1:6379 or 0.0.0.0:8080".into())
}
