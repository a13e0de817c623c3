//! The commands with which clients and tools ask about the server.

use std::time::SystemTime;

use super::client::{REDIS_VERSION, unknown_subcommand};
use super::commands::{self, Action, COMMANDS, WRITES};
use super::glob;
use super::parse::Words;
use super::reply::Replies;
use super::session::{READ_ONLY, Session, wrong_arity};
use crate::metrics::{Protocol, Refusal};

pub(super) fn info(session: &mut Session, words: Words<'_>) {
    // In a `MULTI` block, it must name the versions that the other commands read.
    let versions: Vec<_> =
        (0..session.state.tables.all.len()).map(|nth| session.version(nth)).collect();
    let (state, metrics) = (&session.state, &session.state.metrics);
    let (mut tables, mut keys, mut bytes, mut lookups) = (String::new(), 0, 0, [0, 0]);
    for (nth, table) in state.tables.all.iter().enumerate() {
        let [hits, misses] = metrics.hits_and_misses(nth);
        lookups = [lookups[0] + hits, lookups[1] + misses];
        if let Some(served) = &versions[nth] {
            let (name, version, count) = (&table.name, served.table.version(), served.key_count);
            let age = served.table.created().elapsed().unwrap_or_default().as_secs();
            tables += &format!("table_{name}:version={version},keys={count},age_seconds={age}\n");
            (keys, bytes) = (keys + count, bytes + served.table.stored_bytes());
        }
    }
    let commands =
        (0..commands::counted_names().count()).map(|nth| metrics.sum(|own| &own.commands[nth]));
    let sections = [
        (
            "Server",
            format!(
                "redis_version:{REDIS_VERSION}\nredis_mode:standalone\nserver_name:keyship\nkeyship_version:{}\n\
                 process_id:{}\ntcp_port:{}\nuptime_in_seconds:{}\n",
                env!("CARGO_PKG_VERSION"),
                std::process::id(),
                session.address.port(),
                state.started.elapsed().as_secs()
            ),
        ),
        (
            "Clients",
            format!(
                "connected_clients:{}\nmaxclients:{}\n",
                metrics.open_connections(Protocol::Redis),
                state.limits.connections
            ),
        ),
        ("Memory", format!("used_memory:{bytes}\nmaxmemory:0\nmaxmemory_policy:noeviction\n")),
        ("Persistence", format!("loading:{}\n", u8::from(versions.iter().any(Option::is_none)))),
        (
            "Stats",
            format!(
                "total_commands_processed:{}\nrejected_connections:{}\nkeyspace_hits:{}\nkeyspace_misses:{}\n",
                commands.sum::<u64>(),
                metrics.refusals[Refusal::Connections as usize].get(),
                lookups[0],
                lookups[1]
            ),
        ),
        ("Replication", "role:master\nconnected_slaves:0\n".into()),
        // Cluster clients insist on this; the others go by `redis_mode`.
        ("Cluster", "cluster_enabled:1\n".into()),
        ("Keyship", tables),
        ("Keyspace", format!("db0:keys={keys},expires=0,avg_ttl=0\n")),
    ];
    let is_named = |name: &str| (1..words.len()).any(|nth| words.is(nth, name));
    let wants_all = words.len() == 1 || ["all", "default", "everything"].into_iter().any(is_named);
    let wanted = sections.iter().filter(|(name, _)| wants_all || is_named(name));
    let texts: Vec<_> = wanted.map(|(name, lines)| format!("# {name}\n{lines}")).collect();
    session.out.text(&texts.join("\n").replace('\n', "\r\n"));
}

/// What `COMMAND` says of one. Cluster clients find a request's keys by it.
struct Described {
    name: &'static str,
    arity: i8,
    flag: &'static str,
    /// The first key's place, the last one's, and the step between them.
    keys: [i8; 3],
}

fn described() -> impl Iterator<Item = Described> {
    let own = COMMANDS.iter().filter_map(|command| {
        let (flag, keys) = match command.action {
            Action::Lookup(lookup) if lookup.takes_many_keys() => ("readonly", [1, -1, 1]),
            Action::Lookup(_) => ("readonly", [1, 1, 1]),
            Action::Slow(_) => ("readonly", [0; 3]),
            Action::Write => return None,
            _ if command.name == "watch" => ("fast", [1, -1, 1]),
            _ => ("fast", [0; 3]),
        };
        Some(Described { name: command.name, arity: command.arity, flag, keys })
    });
    own.chain(WRITES.split(' ').map(|name| Described {
        name,
        arity: -2,
        flag: "write",
        keys: [1, 1, 1],
    }))
}

fn describe(out: &mut Replies, command: Described) {
    out.array(10);
    out.string(command.name);
    out.integer(command.arity);
    out.set(1);
    out.status(command.flag);
    command.keys.into_iter().for_each(|place| out.integer(place));
    // Categories, tips, key specifications and subcommands.
    (0..4).for_each(|_| out.set(0));
}

pub(super) fn command(session: &mut Session, words: Words<'_>) {
    let out = &mut session.out;
    match (words.shown(1).to_lowercase().as_str(), words.len()) {
        (_, 1) | ("info", 2) => {
            out.array(described().count());
            described().for_each(|command| describe(out, command));
        }
        ("info", 3..=1024) => {
            out.array(words.len() - 2);
            for nth in 2..words.len() {
                match described().find(|command| words.is(nth, command.name)) {
                    Some(command) => describe(out, command),
                    None => out.nil(),
                }
            }
        }
        ("count", 2) => out.integer(described().count()),
        ("list", 2) => {
            out.array(described().count());
            described().for_each(|command| out.string(command.name));
        }
        ("docs", _) => out.map(0),
        _ => out.error(unknown_subcommand(words)),
    }
}

pub(super) fn config(session: &mut Session, words: Words<'_>) {
    let (out, connections) = (&mut session.out, session.state.limits.connections.to_string());
    match (words.shown(1).to_lowercase().as_str(), words.len()) {
        ("get", 3..=1024) => {
            let mut settings = vec![
                ("save", ""),
                ("appendonly", "no"),
                ("databases", "1"),
                ("maxclients", &connections),
                ("maxmemory", "0"),
                ("maxmemory-policy", "noeviction"),
                ("timeout", "0"),
            ];
            let patterns: Vec<_> =
                (2..words.len()).map(|nth| words.shown(nth).to_lowercase()).collect();
            settings.retain(|(name, _)| {
                patterns.iter().any(|pattern| glob::matches(pattern.as_bytes(), name.as_bytes()))
            });
            out.map(settings.len());
            settings.into_iter().flat_map(<[&str; 2]>::from).for_each(|word| out.string(word));
        }
        ("get", _) => out.error(wrong_arity("config|get")),
        ("set" | "rewrite" | "resetstat", _) => out.error(READ_ONLY),
        _ => out.error(unknown_subcommand(words)),
    }
}

pub(super) fn time(session: &mut Session, _: Words<'_>) {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    session.out.array(2);
    session.out.string(now.as_secs().to_string());
    session.out.string(now.subsec_micros().to_string());
}

pub(super) fn role(session: &mut Session, _: Words<'_>) {
    session.out.array(3);
    session.out.string("master");
    session.out.integer(0);
    session.out.array(0);
}

pub(super) fn module(session: &mut Session, words: Words<'_>) {
    if words.is(1, "list") {
        session.out.array(0)
    } else {
        session.out.error(unknown_subcommand(words))
    }
}
