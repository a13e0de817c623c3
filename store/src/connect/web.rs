//! A plain web server or a CDN: files can be read by name, and nothing more.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keyship_artifacts::{Error, Result};
use object_store::http::{HttpBuilder, HttpStore};
use object_store::path::Path;
use percent_encoding::percent_decode_str;
use url::Url;

use super::options::{bad_settings, check_endpoint, client_options, retry_config};
use super::transport::{Transport, WebLogin};
use crate::settings::Settings;

pub(super) fn connect(location: &str, settings: &Settings) -> Result<(HttpStore, Path)> {
    let url = Url::parse(location).map_err(|cause| Error::call(format!("not a URL: {cause}")))?;
    let origin = url.origin().ascii_serialization();
    check_endpoint("this", &origin)?;
    let client = HttpBuilder::new()
        .with_url(&origin)
        .with_retry(retry_config(settings)?)
        .with_client_options(client_options(settings, Some(&origin))?)
        .with_http_connector(Transport::new(settings).for_web(login(&url)))
        .build()
        .map_err(|error| bad_settings(error, settings))?;
    let path = Path::from_url_path(url.path()).map_err(Error::call)?;
    Ok((client, path))
}

fn login(url: &Url) -> WebLogin {
    let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    let basic = STANDARD.encode(percent_decode_str(&pair).collect::<Vec<u8>>());
    let authorization = format!("Basic {basic}").parse().ok().filter(|_| pair != ":");
    WebLogin { authorization, query: url.query().map(str::to_owned) }
}
