//! Who may ask: the token, and on loopback the `Host` header.

use std::net::IpAddr;

use base64::prelude::{BASE64_STANDARD, Engine};
use hyper::StatusCode;
use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;

use super::response::Failure;
use crate::metrics::Refusal;
use crate::state::State;

/// A web page can point its own name at 127.0.0.1 and so read what is there. Its requests still
/// carry that name.
pub(super) fn check_host(state: &State, head: &Parts) -> Result<(), Failure> {
    let Some(allowed) = &state.allowed_hosts else { return Ok(()) };
    let headers =
        head.headers.get_all(header::HOST).iter().map(|host| host.to_str().unwrap_or_default());
    let mut hosts = headers.chain(head.uri.authority().map(|authority| authority.as_str()));
    let Some(foreign) = hosts.find(|host| !is_own(host, allowed)) else { return Ok(()) };
    state.metrics.refuse(Refusal::Host);
    let message = format!(
        "the Host {foreign:?} is not this machine's; use localhost, or start the server with --allow-host"
    );
    Err(Failure::new(StatusCode::FORBIDDEN, "foreign_host", message))
}

fn is_own(host: &str, allowed: &[String]) -> bool {
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| port.parse::<u16>().is_ok())
        .map_or(host, |(name, _)| name);
    let address = name.strip_prefix('[').and_then(|name| name.strip_suffix(']')).unwrap_or(name);
    address.parse().is_ok_and(|address: IpAddr| address.to_canonical().is_loopback())
        || allowed
            .iter()
            .map(String::as_str)
            .chain(["localhost"])
            .any(|own| own.eq_ignore_ascii_case(name))
}

/// The token comes as a bearer's, or from a browser as the password of any user.
pub(super) fn check_token(state: &State, head: &Parts) -> Result<(), Failure> {
    let Some(token) = &state.token else { return Ok(()) };
    if offered(head).is_some_and(|offered| token.matches(&offered)) {
        return Ok(());
    }
    state.metrics.refuse(Refusal::Token);
    let message = "send the server's KEYSHIP_SERVE_TOKEN as `Authorization: Bearer TOKEN`";
    Err(Failure::new(StatusCode::UNAUTHORIZED, "unauthorized", message)
        .with(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer realm=\"keyship\""))
        .with(
            header::WWW_AUTHENTICATE,
            HeaderValue::from_static("Basic realm=\"keyship\", charset=\"UTF-8\""),
        ))
}

fn offered(head: &Parts) -> Option<Vec<u8>> {
    let value = head.headers.get(header::AUTHORIZATION)?.as_bytes();
    let (scheme, rest) = value.split_at(memchr::memchr(b' ', value)?);
    if scheme.eq_ignore_ascii_case(b"basic") {
        let login = BASE64_STANDARD.decode(rest.trim_ascii()).ok()?;
        return Some(login[memchr::memchr(b':', &login)? + 1..].into());
    }
    scheme.eq_ignore_ascii_case(b"bearer").then(|| rest.trim_ascii().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_names_and_the_allowed_ones_are_our_own() {
        let allowed = ["tables.test".to_owned()];
        for own in [
            "localhost",
            "LOCALHOST:8080",
            "127.0.0.1:1",
            "127.9.9.9",
            "[::1]",
            "[::1]:80",
            "tables.test:443",
        ] {
            assert!(is_own(own, &allowed), "{own}");
        }
        for foreign in [
            "",
            "other.test",
            "localhost.other.test",
            "127.0.0.1.other.test",
            "localhost:80@other.test",
            "0.0.0.0",
        ] {
            assert!(!is_own(foreign, &allowed), "{foreign}");
        }
    }
}
