//! Azure Blob Storage, configured by the `AZURE_*` variables.

use keyship_artifacts::{Error, Result};
use object_store::azure::{AzureConfigKey as Key, MicrosoftAzure, MicrosoftAzureBuilder};

use super::options::{bad_settings, check_endpoint, client_options, retry_config};
use super::refresh::refreshing;
use super::transport::Transport;
use crate::settings::{Settings, is_on};

const NO_CREDENTIALS: &str = "no credentials; set AZURE_STORAGE_ACCOUNT_NAME with \
    AZURE_STORAGE_ACCOUNT_KEY, AZURE_STORAGE_SAS_TOKEN, a service principal or \
    AZURE_USE_AZURE_CLI=true, or set KEYSHIP_INSTANCE_METADATA=true to use this machine's \
    managed identity";

pub(super) fn connect(container_url: &str, settings: &Settings) -> Result<MicrosoftAzure> {
    let endpoint = settings.get("AZURE_STORAGE_ENDPOINT").or(settings.get("AZURE_ENDPOINT"));
    endpoint.map_or(Ok(()), |endpoint| check_endpoint("AZURE_STORAGE_ENDPOINT", endpoint))?;
    let mut builder = MicrosoftAzureBuilder::new()
        .with_url(container_url)
        .with_retry(retry_config(settings)?)
        .with_client_options(client_options(settings, endpoint)?);
    for (key, value) in settings.keys("AZURE_") {
        builder = builder.with_config(key, value);
    }
    if let Some(endpoint) = settings.get("IDENTITY_ENDPOINT") {
        builder = builder.with_msi_endpoint(endpoint);
    }
    let has = |key| builder.get_config_value(&key).is_some();
    let on = |key| builder.get_config_value(&key).is_some_and(|value| is_on(&value));
    let principal = has(Key::ClientId) && has(Key::AuthorityId);
    let source = match () {
        () if has(Key::Token) => "bearer_token",
        () if has(Key::AccessKey) => "access_key",
        () if principal && has(Key::FederatedTokenFile) => "workload_identity",
        () if principal && has(Key::ClientSecret) => "client_secret",
        () if has(Key::SasKey) => "sas_token",
        // An emulator and a public container use no source at all, so any will do for them.
        () if on(Key::UseAzureCli) || on(Key::UseEmulator) || on(Key::SkipSignature) => "azure_cli",
        () if settings.allows_instance_metadata() => "managed_identity",
        () => return Err(Error::call(NO_CREDENTIALS)),
    };
    let transport = Transport::new(settings).with_secret_query(source == "sas_token");
    let builder = builder.with_config(Key::CredentialType, source).with_http_connector(transport);
    let failed = |error| bad_settings(error, settings);
    let client = builder.clone().build().map_err(failed)?;
    builder.with_credentials(refreshing(client.credentials().clone())).build().map_err(failed)
}
