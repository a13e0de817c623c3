//! From a URL and settings to a client, with the same retries and timeouts for every vendor.
//!
//! Left alone, `object_store` asks the machine's metadata service whenever it finds no
//! credentials. Each vendor's file therefore picks the source itself, or fails at once.

mod aws;
mod aws_issuers;
mod aws_profile;
mod aws_region;
mod azure;
mod google;
mod google_external;
mod options;
mod redirects;
mod refresh;
mod replies;
mod tokens;
mod transport;
mod web;

use std::sync::Arc;

use keyship_artifacts::{Error, Result};
use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
use object_store::multipart::MultipartStore;
use object_store::path::Path;

use self::options::is_name_byte;
pub(crate) use self::replies::{OnlyTheRange, RangeIgnored};
use crate::location::{display_location, local_path, object_path, split_url};
use crate::settings::Settings;

/// A client, and a table's path in its store.
pub(crate) struct Connection {
    pub(crate) objects: Arc<dyn ObjectStore>,
    /// Uploads in parts, whose ids can be noted down and aborted by another process.
    pub(crate) multipart: Option<Arc<dyn MultipartStore>>,
    pub(crate) path: Path,
    /// A plain web server can neither be listed nor written.
    pub(crate) is_web: bool,
}

impl Connection {
    fn bucket(client: impl ObjectStore + MultipartStore, path: Path) -> Self {
        let client = Arc::new(client);
        Self { objects: client.clone(), multipart: Some(client), path, is_web: false }
    }
}

/// A client for the store that `url` is in, and the path of `url` there. Sends no request.
pub fn open_url(url: &str) -> Result<(Arc<dyn ObjectStore>, Path)> {
    connect(url, &Settings::from_env()).map(|connection| (connection.objects, connection.path))
}

pub(crate) fn connect(location: &str, settings: &Settings) -> Result<Connection> {
    crate::runtime::start()?;
    if let Some(path) = local_path(location)? {
        let objects = Arc::new(LocalFileSystem::new().with_fsync(true));
        let path = object_path(&path)?;
        return Ok(Connection { objects, multipart: None, path, is_web: false });
    }
    connect_url(location, settings).map_err(|error| error.at(display_location(location)))
}

fn connect_url(url: &str, settings: &Settings) -> Result<Connection> {
    let (scheme, rest) = split_url(url).unwrap_or_default();
    if scheme == "http" || scheme == "https" {
        let (client, path) = web::connect(url, settings)?;
        return Ok(Connection { objects: Arc::new(client), multipart: None, path, is_web: true });
    }
    if !display_location(url).ends_with(rest) {
        return Err(Error::call("a bucket's URL takes no credentials; set them as variables"));
    }
    // Names in a bucket are taken as they are typed, as the vendors' own tools take them.
    let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
    if bucket.is_empty() || !bucket.bytes().all(|b| is_name_byte(b) || b == b'@') {
        return Err(Error::call(format!("not a bucket's name; write {scheme}://BUCKET/PATH")));
    }
    let path = Path::parse(key).map_err(Error::call)?;
    match scheme.as_str() {
        "s3" | "s3a" => Ok(Connection::bucket(aws::connect(bucket, settings)?, path)),
        "gs" => Ok(Connection::bucket(google::connect(bucket, settings)?, path)),
        "az" | "azure" | "abfs" | "abfss" => {
            Ok(Connection::bucket(azure::connect(&format!("{scheme}://{bucket}"), settings)?, path))
        }
        _ => Err(Error::call("unknown scheme; use a directory, s3://, gs://, az:// or https://")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Opening sends no request, so none of these reaches any address.
    fn refusal(url: &str, settings: &[(&str, &str)]) -> Option<String> {
        connect(url, &Settings::of(settings.iter().copied())).err().map(|error| error.to_string())
    }

    #[test]
    fn without_credentials_every_vendor_is_refused_with_the_ways_to_give_them() {
        let account = [("AZURE_STORAGE_ACCOUNT_NAME", "account"), ("AZURE_CLIENT_ID", "alone")];
        for (url, variable) in [
            ("s3://bucket/t", "AWS_ACCESS_KEY_ID"),
            ("gs://bucket/t", "GOOGLE_APPLICATION_CREDENTIALS"),
            ("az://container/t", "AZURE_STORAGE_ACCOUNT_KEY"),
        ] {
            let message = refusal(url, &account).unwrap();
            for part in [url, "no credentials", variable, "KEYSHIP_INSTANCE_METADATA"] {
                assert!(message.contains(part), "{message}");
            }
        }
    }

    #[test]
    fn each_vendor_opens_with_its_usual_variables() {
        let aws = [("AWS_ACCESS_KEY_ID", "id"), ("AWS_SECRET_ACCESS_KEY", "secret\n")];
        assert_eq!(refusal("s3://bucket/a b%/ü", &aws), None);
        let identity = [("AWS_WEB_IDENTITY_TOKEN_FILE", "token"), ("AWS_ROLE_ARN", "role")];
        assert_eq!(refusal("s3://bucket", &identity), None);
        assert_eq!(refusal("gs://bucket/t", &[("GOOGLE_BEARER_TOKEN", "token")]), None);
        let azure = [("AZURE_STORAGE_ACCOUNT_NAME", "a"), ("AZURE_STORAGE_ACCOUNT_KEY", "a2V5")];
        assert_eq!(refusal("az://container/t", &azure), None);
    }

    #[test]
    fn a_bad_url_or_setting_is_named_and_its_secret_is_not() {
        for (url, setting, cause) in [
            ("ftp://host/t", ("", ""), "unknown scheme"),
            ("s3:///t", ("", ""), "s3://BUCKET/PATH"),
            ("s3://bucket/a//b", ("", ""), "empty path segment"),
            ("s3://id:hunter2@bucket/t", ("", ""), "takes no credentials"),
            ("https://id:hunter2@:x/t", ("", ""), "not a URL"),
            ("s3://bucket/t", ("AWS_ENDPOINT_URL", "localhost:9000"), "AWS_ENDPOINT_URL"),
            ("s3://bucket/t", ("AWS_REGION", "eu west"), "AWS_REGION"),
            ("s3://bucket/t", ("AWS_SESSION_TOKEN", "hunter2\nx"), "line break"),
            ("s3://bucket/t", ("KEYSHIP_STORE_RETRIES", "many"), "KEYSHIP_STORE_RETRIES"),
        ] {
            let settings = [("AWS_ACCESS_KEY_ID", "id"), ("AWS_SECRET_ACCESS_KEY", "x"), setting];
            let message = refusal(url, &settings).unwrap();
            assert!(message.contains(cause) && !message.contains("hunter2"), "{message}");
        }
    }
}
