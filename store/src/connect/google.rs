//! Google Cloud Storage, configured by the `GOOGLE_*` variables and `gcloud`'s own login.

use std::path::PathBuf;

use keyship_artifacts::{Error, Result};
use object_store::gcp::{GoogleCloudStorage, GoogleCloudStorageBuilder, GoogleConfigKey as Key};

use super::google_external;
use super::options::{bad_settings, check_endpoint, client_options, retry_config};
use super::refresh::refreshing;
use super::transport::Transport;
use crate::settings::Settings;

const NO_CREDENTIALS: &str = "no credentials; set GOOGLE_APPLICATION_CREDENTIALS, run `gcloud auth \
    application-default login`, set GOOGLE_SKIP_SIGNATURE=true for a public bucket, or set \
    KEYSHIP_INSTANCE_METADATA=true to use this machine's service account";

pub(super) fn connect(bucket: &str, settings: &Settings) -> Result<GoogleCloudStorage> {
    let endpoint = settings.get("GOOGLE_BASE_URL");
    endpoint.map_or(Ok(()), |endpoint| check_endpoint("GOOGLE_BASE_URL", endpoint))?;
    let mut builder = GoogleCloudStorageBuilder::new()
        .with_retry(retry_config(settings)?)
        .with_client_options(client_options(settings, endpoint)?)
        .with_http_connector(Transport::new(settings));
    for (key, value) in settings.keys("GOOGLE_") {
        builder = builder.with_config(key, value);
    }
    let failed = |error| bad_settings(error, settings);
    builder = builder.with_bucket_name(bucket);
    let keys = [Key::ServiceAccount, Key::ServiceAccountKey, Key::BearerToken];
    if settings.is_on("GOOGLE_SKIP_SIGNATURE") {
        builder = builder.with_bearer_token("");
    } else if keys.iter().all(|key| builder.get_config_value(key).is_none()) {
        let named = builder.get_config_value(&Key::ApplicationCredentials).map(PathBuf::from);
        let login = settings.in_home(".config/gcloud/application_default_credentials.json");
        builder = match named.or(login.filter(|file| file.exists())) {
            Some(file) => match google_external::load(&file, settings)? {
                Some(account) => return builder.with_credentials(account).build().map_err(failed),
                None => builder.with_application_credentials(file.to_string_lossy()),
            },
            None if settings.allows_instance_metadata() => builder,
            None => return Err(Error::call(NO_CREDENTIALS)),
        };
    }
    let client = builder.clone().build().map_err(failed)?;
    builder.with_credentials(refreshing(client.credentials().clone())).build().map_err(failed)
}
