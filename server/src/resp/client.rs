//! The commands that concern a client's own connection. Clients match these error texts.

use super::parse::Words;
use super::reply::{NOT_AN_INTEGER, SYNTAX_ERROR};
use super::session::{Session, Transaction, wrong_arity};
use crate::metrics::Refusal;

/// The release of Redis whose replies these are. Clients choose their commands by it.
pub(super) const REDIS_VERSION: &str = "7.2.0";
const MOST_NAME_BYTES: usize = 1 << 10;

pub(super) fn ping(session: &mut Session, words: Words<'_>) {
    match words.len() {
        1 => session.out.status("PONG"),
        2 => session.out.string(words.at(1)),
        _ => session.out.error(wrong_arity("ping")),
    }
}

pub(super) fn echo(session: &mut Session, words: Words<'_>) {
    session.out.string(words.at(1));
}

pub(super) fn select(session: &mut Session, words: Words<'_>) {
    match words.integer(1) {
        Some(0) => session.out.ok(),
        Some(_) => session.out.error("ERR DB index is out of range"),
        None => session.out.error(NOT_AN_INTEGER),
    }
}

pub(super) fn quit(session: &mut Session, _: Words<'_>) {
    session.is_closing = true;
    session.out.ok();
}

pub(super) fn reset(session: &mut Session, _: Words<'_>) {
    (session.transaction, session.watched, session.name) = (None, None, Vec::new());
    (session.is_logged_in, session.out.is_resp3) = (session.state.token.is_none(), false);
    session.out.status("RESET");
}

pub(super) fn auth(session: &mut Session, words: Words<'_>) {
    let logged_in = match words.len() {
        2 if session.state.token.is_none() => {
            Err("ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?")
        }
        2 => log_in(session, b"default", words.at(1)),
        3 => log_in(session, words.at(1), words.at(2)),
        _ => Err(SYNTAX_ERROR),
    };
    match logged_in {
        Ok(()) => session.out.ok(),
        Err(error) => session.out.error(error),
    }
}

fn log_in(session: &mut Session, user: &[u8], password: &[u8]) -> Result<(), &'static str> {
    if session.state.token.as_ref().is_none_or(|token| token.matches(password))
        && user == b"default"
    {
        session.is_logged_in = true;
        return Ok(());
    }
    session.state.metrics.refuse(Refusal::Token);
    Err("WRONGPASS invalid username-password pair or user is disabled.")
}

pub(super) fn hello(session: &mut Session, words: Words<'_>) {
    if let Err(error) = negotiate(session, words) {
        return session.out.error(error);
    }
    let out = &mut session.out;
    out.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|word| out.string(word));
    out.integer(2 + u8::from(out.is_resp3));
    out.string("id");
    out.integer(session.id);
    ["mode", "standalone", "role", "master", "modules"].iter().for_each(|word| out.string(word));
    out.array(0);
}

fn negotiate(session: &mut Session, words: Words<'_>) -> Result<(), String> {
    let is_resp3 = match words.integer(1) {
        _ if words.len() == 1 => session.out.is_resp3,
        Some(version @ (2 | 3)) => version == 3,
        Some(_) => return Err("NOPROTO unsupported protocol version".into()),
        None => return Err("ERR Protocol version is not an integer or out of range".into()),
    };
    let (mut nth, mut login, mut name) = (2, None, None);
    while nth < words.len() {
        if words.is(nth, "auth") && nth + 2 < words.len() {
            (login, nth) = (Some((words.at(nth + 1), words.at(nth + 2))), nth + 3);
        } else if words.is(nth, "setname") && nth + 1 < words.len() {
            (name, nth) = (Some(checked_name(words.at(nth + 1))?), nth + 2);
        } else {
            return Err(format!("ERR Syntax error in HELLO option '{}'", words.shown(nth)));
        }
    }
    login.map_or(Ok(()), |(user, password)| log_in(session, user, password))?;
    if !session.is_logged_in {
        return Err(
            "NOAUTH Authentication required. Send AUTH first, or HELLO 3 AUTH default TOKEN".into(),
        );
    }
    if let Some(name) = name {
        session.name = name;
    }
    session.out.is_resp3 = is_resp3;
    Ok(())
}

fn checked_name(name: &[u8]) -> Result<Vec<u8>, &'static str> {
    match name.iter().all(u8::is_ascii_graphic) {
        true if name.len() <= MOST_NAME_BYTES => Ok(name.into()),
        true => Err("ERR Client names cannot be longer than 1024 bytes."),
        false => Err("ERR Client names cannot contain spaces, newlines or special characters."),
    }
}

pub(super) fn client(session: &mut Session, words: Words<'_>) {
    let out = &mut session.out;
    match (words.shown(1).to_lowercase().as_str(), words.len()) {
        ("id", 2) => out.integer(session.id),
        ("getname", 2) if session.name.is_empty() => out.nil(),
        ("getname", 2) => out.string(&session.name),
        ("setname", 3) => match checked_name(words.at(2)) {
            Ok(name) => {
                session.name = name;
                out.ok();
            }
            Err(error) => out.error(error),
        },
        ("info", 2) => out.text(&format!(
            "id={} laddr={} name={} db=0 user=default resp={}\n",
            session.id,
            session.address,
            String::from_utf8_lossy(&session.name),
            2 + u8::from(out.is_resp3)
        )),
        // These ask for nothing that a table without evictions or statistics by client would do.
        ("setinfo", 4) | ("no-evict" | "no-touch", 3) => out.ok(),
        (
            known @ ("id" | "getname" | "setname" | "info" | "setinfo" | "no-evict" | "no-touch"),
            _,
        ) => {
            out.error(wrong_arity(&format!("client|{known}")));
        }
        _ => out.error(unknown_subcommand(words)),
    }
}

pub(super) fn unknown_subcommand(words: Words<'_>) -> String {
    format!(
        "ERR unknown subcommand '{}'. Try {} HELP.",
        words.shown(1),
        words.shown(0).to_uppercase()
    )
}

pub(super) fn multi(session: &mut Session, _: Words<'_>) {
    if session.transaction.is_some() {
        return session.out.error("ERR MULTI calls can not be nested");
    }
    session.transaction = Some(Transaction::default());
    session.out.ok();
}

pub(super) fn discard(session: &mut Session, words: Words<'_>) {
    match session.transaction.take() {
        Some(_) => unwatch(session, words),
        None => session.out.error("ERR DISCARD without MULTI"),
    }
}

/// Any key may change in a swap, so it watches the versions.
pub(super) fn watch(session: &mut Session, _: Words<'_>) {
    if session.transaction.is_some() {
        return session.out.error("ERR WATCH inside MULTI is not allowed");
    }
    match session.versions() {
        Ok(versions) => {
            session.watched.get_or_insert(versions.fingerprint);
            session.out.ok();
        }
        Err(table) => session.say_loading(table),
    }
}

pub(super) fn unwatch(session: &mut Session, _: Words<'_>) {
    session.watched = None;
    session.out.ok();
}
