//! Google Cloud Storage, configured by the `GOOGLE_*` variables and `gcloud`'s own login.

use keyship_artifacts::{Error, Result};
use object_store::gcp::{GoogleCloudStorage, GoogleCloudStorageBuilder, GoogleConfigKey as Key};

use super::transport::Transport;
use super::{bad_settings, check_endpoint, client_options, retry_config};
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
    let sources = [
        Key::ServiceAccount,
        Key::ServiceAccountKey,
        Key::ApplicationCredentials,
        Key::BearerToken,
    ];
    let given = sources.iter().any(|key| builder.get_config_value(key).is_some());
    if !given && !settings.is_on("GOOGLE_SKIP_SIGNATURE") {
        let login = settings.in_home(".config/gcloud/application_default_credentials.json");
        match login.filter(|file| file.exists()) {
            Some(file) => builder = builder.with_application_credentials(file.to_string_lossy()),
            None if settings.allows_instance_metadata() => {}
            None => return Err(Error::call(NO_CREDENTIALS)),
        }
    }
    builder.with_bucket_name(bucket).build().map_err(|error| bad_settings(error, settings))
}
