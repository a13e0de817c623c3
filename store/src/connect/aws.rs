//! S3 and its look-alikes, with credentials from where AWS's own tools look, in their order:
//! keys in variables, a web identity, a profile, a container's agent, and last the instance.

use std::sync::Arc;

use keyship_artifacts::{Error, Result};
use object_store::StaticCredentialProvider;
use object_store::aws::{
    AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key, AwsCredential, AwsCredentialProvider,
};

use super::aws_expiring::{Expiring, Issuer, Source};
use super::aws_profile::Profile;
use super::aws_role::{Proof, Role};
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
    let sources = Sources { settings, region: region.unwrap_or("us-east-1") };
    if let Some(provider) = sources.first(&profile)? {
        builder = builder.with_credentials(provider);
    } else if !settings.allows_instance_metadata() || settings.is_on("AWS_EC2_METADATA_DISABLED") {
        return Err(Error::call(NO_CREDENTIALS));
    } else if let Some(endpoint) = settings.get("AWS_EC2_METADATA_SERVICE_ENDPOINT") {
        check_endpoint("AWS_EC2_METADATA_SERVICE_ENDPOINT", endpoint)?;
        builder = builder.with_metadata_endpoint(endpoint.trim_end_matches('/'));
    }
    builder.with_bucket_name(bucket).build().map_err(|error| bad_settings(error, settings))
}

/// Each method gives `None` if its source is not set up, and an error if it is set up wrongly.
struct Sources<'a> {
    settings: &'a Settings,
    region: &'a str,
}

type Found = Result<Option<AwsCredentialProvider>>;

impl Sources<'_> {
    fn first(&self, profile: &Profile) -> Found {
        if self.settings.is_on("AWS_SKIP_SIGNATURE") {
            return fixed("", "", None);
        }
        let sources: [&dyn Fn() -> Found; 4] =
            [&|| self.keys(), &|| self.web_identity(), &|| self.profile(profile, 0), &|| {
                self.container()
            }];
        sources.iter().find_map(|source| source().transpose()).transpose()
    }

    fn keys(&self) -> Found {
        let get = |name| self.settings.get(name);
        match (get("AWS_ACCESS_KEY_ID"), get("AWS_SECRET_ACCESS_KEY")) {
            (Some(id), Some(secret)) => fixed(id, secret, get("AWS_SESSION_TOKEN")),
            (None, None) => Ok(None),
            _ => Err(Error::call("set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")),
        }
    }

    fn web_identity(&self) -> Found {
        let get = |name| self.settings.get(name);
        let Some((file, arn)) = get("AWS_WEB_IDENTITY_TOKEN_FILE").zip(get("AWS_ROLE_ARN")) else {
            return Ok(None);
        };
        self.role(arn, get("AWS_ROLE_SESSION_NAME"), Proof::WebIdentity(file.into()))
    }

    fn profile(&self, profile: &Profile, depth: usize) -> Found {
        /// Longer than any real chain of `source_profile`s, so only a loop reaches it.
        const LONGEST_CHAIN: usize = 8;
        let own_keys =
            || match profile.get("aws_access_key_id").zip(profile.get("aws_secret_access_key")) {
                Some((id, secret)) => fixed(id, secret, profile.get("aws_session_token")),
                None => Ok(None),
            };
        profile.check_supported()?;
        let Some(arn) = profile.get("role_arn") else {
            let process = profile.get("credential_process");
            return Ok(own_keys()?.or(process.map(|line| expiring(Source::Process(line.into())))));
        };
        let session = profile.get("role_session_name");
        if let Some(file) = profile.get("web_identity_token_file") {
            return self.role(arn, session, Proof::WebIdentity(file.into()));
        }
        let signer = match (profile.get("source_profile"), profile.get("credential_source")) {
            (Some(name), _) if name == profile.name() => own_keys()?,
            (Some(name), _) if depth < LONGEST_CHAIN => {
                self.profile(&Profile::named(self.settings, name)?, depth + 1)?
            }
            (None, Some("EcsContainer")) => self.container()?,
            _ => None,
        };
        let signer = signer.ok_or_else(|| profile.needs_the_cli("a role with no usable source"))?;
        let external_id = profile.get("external_id").map(str::to_owned);
        self.role(arn, session, Proof::Signature { signer, external_id })
    }

    fn container(&self) -> Found {
        let get = |name| self.settings.get(name).map(str::to_owned);
        let relative = get("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI");
        let relative = relative.map(|path| format!("{ECS_AGENT}{path}"));
        let Some(url) = relative.or(get("AWS_CONTAINER_CREDENTIALS_FULL_URI")) else {
            return Ok(None);
        };
        Ok(Some(expiring(Source::Container {
            agent: self.issuer("AWS_CONTAINER_CREDENTIALS_FULL_URI", url)?,
            token: get("AWS_CONTAINER_AUTHORIZATION_TOKEN"),
            token_file: get("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE").map(Into::into),
        })))
    }

    fn role(&self, arn: &str, session: Option<&str>, proof: Proof) -> Found {
        let Self { settings, region } = *self;
        let china = if region.starts_with("cn-") { ".cn" } else { "" };
        let url = settings.get("AWS_ENDPOINT_URL_STS").or(settings.get("AWS_ENDPOINT_URL"));
        let url = url.map_or(format!("https://sts.{region}.amazonaws.com{china}"), str::to_owned);
        Ok(Some(expiring(Source::Role(Role {
            sts: self.issuer("AWS_ENDPOINT_URL_STS", url)?,
            region: region.to_owned(),
            arn: arn.to_owned(),
            session: session.unwrap_or("keyship").to_owned(),
            proof,
        }))))
    }

    fn issuer(&self, variable: &str, url: String) -> Result<Issuer> {
        check_endpoint(variable, &url)?;
        let options = client_options(self.settings, Some(&url))?;
        Ok(Issuer { client: Transport::new(self.settings).client(options), url })
    }
}

fn fixed(id: &str, secret: &str, token: Option<&str>) -> Found {
    Ok(Some(Arc::new(StaticCredentialProvider::new(credential(id, secret, token)?))))
}

fn expiring(source: Source) -> AwsCredentialProvider {
    Arc::new(Expiring::new(source))
}

/// Checks the parts that go into a header, since the signer panics on a line break.
pub(super) fn credential(id: &str, secret: &str, token: Option<&str>) -> Result<AwsCredential> {
    if !id.bytes().chain(token.unwrap_or_default().bytes()).all(|byte| byte.is_ascii_graphic()) {
        let cause = "the access key or the session token holds a space or a line break";
        return Err(Error::call(format!("{cause}; copy it again")));
    }
    Ok(AwsCredential { key_id: id.into(), secret_key: secret.into(), token: token.map(Into::into) })
}
