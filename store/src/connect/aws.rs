//! S3 and its look-alikes, with credentials from where AWS's own tools look, in their order:
//! keys in variables, a web identity, a profile, a container's agent, and last the instance.

use std::sync::Arc;

use keyship_artifacts::{Error, Result};
use object_store::StaticCredentialProvider;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key, AwsCredential};

use super::aws_expiring::{Expiring, Source};
use super::aws_profile::Profile;
use super::transport::Transport;
use super::{bad_settings, check_endpoint, client_options, is_name_byte, retry_config};
use crate::settings::Settings;

const NO_CREDENTIALS: &str = "no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or \
    AWS_PROFILE, or run with a web identity or a container's role; set AWS_SKIP_SIGNATURE=true for \
    a public bucket, or KEYSHIP_INSTANCE_METADATA=true to use this EC2 instance's role";

/// Where ECS serves a task's credentials, at the path that it puts in the environment.
const ECS_AGENT: &str = "http://169.254.170.2";

pub(super) fn connect(bucket: &str, settings: &Settings) -> Result<AmazonS3> {
    let profile = Profile::load(settings)?;
    let first_set = |names: &[&str]| names.iter().find_map(|name| settings.get(name));
    let endpoint = first_set(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"])
        .or(profile.get("endpoint_url"));
    let region = first_set(&["AWS_REGION", "AWS_DEFAULT_REGION"]).or(profile.get("region"));

    let mut builder = AmazonS3Builder::new()
        .with_retry(retry_config(settings)?)
        .with_client_options(client_options(settings, endpoint)?)
        .with_http_connector(Transport::new(settings));
    for (key, value) in settings.keys("AWS_") {
        builder = builder.with_config(key, value);
    }
    if let Some(endpoint) = endpoint {
        check_endpoint("AWS_ENDPOINT_URL", endpoint)?;
        builder = builder.with_config(Key::S3Endpoint, endpoint);
    }
    if let Some(region) = region {
        if !region.bytes().all(is_name_byte) {
            return Err(Error::call(format!("AWS_REGION: {region:?} is not a region's name")));
        }
        builder = builder.with_region(region);
    }
    let builder = with_credentials(builder.with_bucket_name(bucket), settings, &profile)?;
    builder.build().map_err(|error| bad_settings(error, settings))
}

fn with_credentials(
    builder: AmazonS3Builder,
    settings: &Settings,
    profile: &Profile,
) -> Result<AmazonS3Builder> {
    let fixed = |builder: AmazonS3Builder, id, secret, token| {
        let provider = StaticCredentialProvider::new(credential(id, secret, token)?);
        Ok(builder.with_credentials(Arc::new(provider)))
    };
    if settings.is_on("AWS_SKIP_SIGNATURE") {
        return fixed(builder, "", "", None);
    }
    match (settings.get("AWS_ACCESS_KEY_ID"), settings.get("AWS_SECRET_ACCESS_KEY")) {
        (Some(id), Some(key)) => return fixed(builder, id, key, settings.get("AWS_SESSION_TOKEN")),
        (None, None) => {}
        _ => return Err(Error::call("set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")),
    }
    let identity = settings.get("AWS_WEB_IDENTITY_TOKEN_FILE").zip(settings.get("AWS_ROLE_ARN"));
    let in_profile = profile.get("web_identity_token_file").zip(profile.get("role_arn"));
    if let Some((token_file, role)) = identity.or(in_profile) {
        let builder = builder.with_config(Key::WebIdentityTokenFile, token_file);
        return Ok(builder.with_config(Key::RoleArn, role));
    }
    profile.check_supported()?;
    if let Some((id, key)) =
        profile.get("aws_access_key_id").zip(profile.get("aws_secret_access_key"))
    {
        return fixed(builder, id, key, profile.get("aws_session_token"));
    }
    let process = profile.get("credential_process").map(|line| Source::Process(line.to_owned()));
    if let Some(source) = process.map(Ok).or_else(|| container_agent(settings)) {
        return Ok(builder.with_credentials(Arc::new(Expiring::new(source?))));
    }
    if !settings.allows_instance_metadata() || settings.is_on("AWS_EC2_METADATA_DISABLED") {
        return Err(Error::call(NO_CREDENTIALS));
    }
    let Some(endpoint) = settings.get("AWS_EC2_METADATA_SERVICE_ENDPOINT") else {
        return Ok(builder);
    };
    check_endpoint("AWS_EC2_METADATA_SERVICE_ENDPOINT", endpoint)?;
    Ok(builder.with_metadata_endpoint(endpoint.trim_end_matches('/')))
}

fn container_agent(settings: &Settings) -> Option<Result<Source>> {
    let url = match settings.get("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI") {
        Some(path) => format!("{ECS_AGENT}{path}"),
        None => settings.get("AWS_CONTAINER_CREDENTIALS_FULL_URI")?.to_owned(),
    };
    let options = check_endpoint("AWS_CONTAINER_CREDENTIALS_FULL_URI", &url)
        .and_then(|()| client_options(settings, Some(&url)));
    Some(options.map(|options| Source::Container {
        client: Transport::new(settings).client(options),
        url,
        token: settings.get("AWS_CONTAINER_AUTHORIZATION_TOKEN").map(str::to_owned),
        token_file: settings.get("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE").map(Into::into),
    }))
}

/// Checks the parts that go into a header, since the signer panics on a line break.
pub(super) fn credential(id: &str, secret: &str, token: Option<&str>) -> Result<AwsCredential> {
    if !id.bytes().chain(token.unwrap_or_default().bytes()).all(|byte| byte.is_ascii_graphic()) {
        let cause = "the access key or the session token holds a space or a line break";
        return Err(Error::call(format!("{cause}; copy it again")));
    }
    Ok(AwsCredential { key_id: id.into(), secret_key: secret.into(), token: token.map(Into::into) })
}
