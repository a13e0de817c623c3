//! What every vendor's client is set up with: a checked address, retries and timeouts.

use std::time::Duration;

use keyship_artifacts::{Error, Result};
use object_store::{BackoffConfig, ClientOptions, RetryConfig};

use super::transport::redact;
use crate::location::split_url;
use crate::settings::Settings;

pub(super) fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)
}

/// Checks an address from the setting `name`, since `object_store` panics on a bad one.
pub(super) fn check_endpoint(name: &str, endpoint: &str) -> Result<()> {
    let usable = url::Url::parse(endpoint).is_ok_and(|url| url.scheme().starts_with("http"))
        && endpoint.contains("://")
        && endpoint.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"<>`\\{}".contains(&byte));
    usable.then_some(()).ok_or_else(|| {
        Error::call(format!("{name} is not a URL; write it as https://HOST or http://HOST:PORT"))
    })
}

pub(super) fn retry_config(settings: &Settings) -> Result<RetryConfig> {
    let backoff = BackoffConfig {
        init_backoff: Duration::from_millis(50),
        max_backoff: Duration::from_secs(5),
        base: 3.0,
    };
    let max_retries = settings.retries()?;
    Ok(RetryConfig { backoff, max_retries, retry_timeout: settings.timeout()? * 6 })
}

/// A request times out when it stalls, not when it is long. Plain HTTP is spoken only where
/// the user's own `endpoint` asks for it.
pub(super) fn client_options(settings: &Settings, endpoint: Option<&str>) -> Result<ClientOptions> {
    let plain = endpoint.and_then(split_url).is_some_and(|(scheme, _)| scheme == "http");
    let options = ClientOptions::new().with_allow_http(plain).with_timeout_disabled();
    Ok(options.with_read_timeout(settings.timeout()?))
}

/// A builder's complaint about its settings, which may quote one of them.
pub(super) fn bad_settings(error: object_store::Error, settings: &Settings) -> Error {
    Error::call(redact(error.to_string(), &settings.secrets()))
}
