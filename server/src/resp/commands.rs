//! Every command, with its arity and what answers it.

use super::parse::Words;
use super::session::Session;
use super::{about, client, cluster, scan};
use crate::metrics::COMMAND_KINDS;

pub(super) struct Command {
    pub(super) name: &'static str,
    /// The number of words, the command's own included; if negative, the least number.
    pub(super) arity: i8,
    pub(super) action: Action,
}

pub(super) type Handler = fn(&mut Session, Words<'_>);

#[derive(Clone, Copy)]
pub(super) enum Action {
    /// Joins its neighbours in one batch.
    Lookup(Lookup),
    /// Is answered at once, or queued in a `MULTI` block.
    Plain(Handler),
    /// As `Plain`, but it may take long, so it runs off the connection's thread.
    Slow(Handler),
    /// Is never queued.
    Control(Handler),
    /// Is never queued, and needs no login.
    Open(Handler),
    Exec,
    Write,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lookup {
    Get,
    MGet,
    StrLen,
    Exists,
    Type,
    Ttl,
    HGet,
    HMGet,
    HGetAll,
    HKeys,
    HVals,
    HLen,
    HExists,
    HStrLen,
    LRange,
    LIndex,
    LLen,
}

impl Lookup {
    /// Whether every argument is a key. Otherwise only the first is.
    pub(super) fn takes_many_keys(self) -> bool {
        matches!(self, Self::MGet | Self::Exists)
    }
}

const fn command(name: &'static str, arity: i8, action: Action) -> Command {
    Command { name, arity, action }
}

/// It is searched in order, so the commonest come first. The last stands for all of [`WRITES`].
pub(super) static COMMANDS: [Command; 45] = {
    use Action::{Control, Exec, Lookup as Keyed, Open, Plain, Slow, Write};
    [
        command("get", 2, Keyed(Lookup::Get)),
        command("mget", -2, Keyed(Lookup::MGet)),
        command("hmget", -3, Keyed(Lookup::HMGet)),
        command("hget", 3, Keyed(Lookup::HGet)),
        command("hgetall", 2, Keyed(Lookup::HGetAll)),
        command("exists", -2, Keyed(Lookup::Exists)),
        command("lrange", 4, Keyed(Lookup::LRange)),
        command("lindex", 3, Keyed(Lookup::LIndex)),
        command("llen", 2, Keyed(Lookup::LLen)),
        command("strlen", 2, Keyed(Lookup::StrLen)),
        command("type", 2, Keyed(Lookup::Type)),
        command("ttl", 2, Keyed(Lookup::Ttl)),
        command("pttl", 2, Keyed(Lookup::Ttl)),
        command("hkeys", 2, Keyed(Lookup::HKeys)),
        command("hvals", 2, Keyed(Lookup::HVals)),
        command("hlen", 2, Keyed(Lookup::HLen)),
        command("hexists", 3, Keyed(Lookup::HExists)),
        command("hstrlen", 3, Keyed(Lookup::HStrLen)),
        command("ping", -1, Plain(client::ping)),
        command("multi", 1, Control(client::multi)),
        command("exec", 1, Exec),
        command("discard", 1, Control(client::discard)),
        command("watch", -2, Control(client::watch)),
        command("unwatch", 1, Plain(client::unwatch)),
        command("scan", -2, Slow(scan::scan)),
        command("keys", 2, Slow(scan::keys)),
        command("dbsize", 1, Plain(scan::dbsize)),
        command("hello", -1, Open(client::hello)),
        command("auth", -2, Open(client::auth)),
        command("reset", 1, Open(client::reset)),
        command("quit", -1, Open(client::quit)),
        command("echo", 2, Plain(client::echo)),
        command("select", 2, Plain(client::select)),
        command("client", -2, Plain(client::client)),
        command("info", -1, Plain(about::info)),
        command("command", -1, Plain(about::command)),
        command("config", -2, Plain(about::config)),
        command("time", 1, Plain(about::time)),
        command("role", 1, Plain(about::role)),
        command("module", -2, Plain(about::module)),
        command("cluster", -2, Plain(cluster::cluster)),
        command("readonly", 1, Plain(cluster::accept)),
        command("readwrite", 1, Plain(cluster::accept)),
        command("asking", 1, Plain(cluster::accept)),
        command("write", -1, Write),
    ]
};

const WRITE: usize = COMMANDS.len() - 1;
/// What a request is counted as if it names no command.
pub(super) const UNKNOWN: usize = COMMANDS.len();
const _: () = assert!(UNKNOWN < COMMAND_KINDS);

/// The commands that change data in Redis, whose first argument is a key.
pub(super) const WRITES: &str = "\
    set setnx setex psetex mset msetnx getset getdel getex append setrange incr incrby incrbyfloat \
    decr decrby setbit bitfield del delex unlink expire pexpire expireat pexpireat persist rename \
    renamenx copy move restore sort hset hsetnx hsetex hmset hdel hgetdel hgetex hincrby \
    hincrbyfloat hexpire hpexpire hexpireat hpexpireat hpersist lpush rpush lpushx rpushx lpop rpop \
    blpop brpop lset linsert lrem ltrim lmove blmove rpoplpush brpoplpush sadd srem spop smove \
    sdiffstore sinterstore sunionstore zadd zincrby zrem zpopmin zpopmax bzpopmin bzpopmax \
    zremrangebyrank zremrangebyscore zremrangebylex zrangestore zdiffstore zinterstore zunionstore \
    pfadd pfmerge geoadd geosearchstore georadius georadiusbymember xadd xdel xdelex xtrim xack \
    xackdel xclaim xautoclaim xsetid vadd vrem vsetattr json.set json.mset json.merge json.del \
    json.forget json.clear json.toggle json.numincrby json.nummultby json.strappend json.arrappend \
    json.arrinsert json.arrpop json.arrtrim";
/// Those whose first argument is none.
const OTHER_WRITES: &str = "\
    flushdb flushall swapdb migrate bitop msetex lmpop blmpop zmpop bzmpop xgroup xreadgroup";

/// The place in [`COMMANDS`] of the command `name`, in any case, or [`UNKNOWN`].
#[inline(always)]
pub(super) fn find(name: &[u8]) -> usize {
    // These names are all letters, which no other byte becomes by gaining this bit.
    let is_it = |command: &Command| {
        command.name.len() == name.len()
            && command.name.bytes().zip(name).all(|(known, given)| known == given | 0x20)
    };
    COMMANDS[..WRITE].iter().position(is_it).unwrap_or_else(|| find_write(name))
}

#[cold]
fn find_write(name: &[u8]) -> usize {
    let mut writes = WRITES.split(' ').chain(OTHER_WRITES.split(' '));
    if writes.any(|write| name.eq_ignore_ascii_case(write.as_bytes())) { WRITE } else { UNKNOWN }
}

impl Command {
    #[inline(always)]
    pub(super) fn takes(&self, words: usize) -> bool {
        let arity = usize::from(self.arity.unsigned_abs());
        words == arity || self.arity < 0 && words > arity
    }
}

/// The names under which commands are counted, in the order of their counters.
pub(crate) fn counted_names() -> impl Iterator<Item = &'static str> {
    COMMANDS.iter().map(|command| command.name).chain(["unknown"])
}
