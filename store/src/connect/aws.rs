//! S3 and its look-alikes, with credentials from where AWS's own tools look, in their order:
//! keys in variables, a web identity, a profile, a container's agent, and last the instance.

use std::sync::Arc;

use keyship_artifacts::{Error, Result};
use object_store::StaticCredentialProvider;
use object_store::aws::{
    AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key, AwsCredentialProvider,
};

use super::aws_issuers::{AwsIssuer, IdentityProof, Role, credential};
use super::aws_profile::Profile;
use super::aws_region::{RegionFollower, host};
use super::options::{bad_settings, check_endpoint, client_options, is_name_byte, retry_config};
use super::refresh::refreshing;
use super::tokens::TokenServer;
use super::transport::Transport;
use crate::settings::Settings;

const NO_CREDENTIALS: &str = "no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or \
    AWS_PROFILE, or run with a web identity or a container's role; set AWS_SKIP_SIGNATURE=true for \
    a public bucket, or KEYSHIP_INSTANCE_METADATA=true to use this EC2 instance's role";

/// Where ECS serves a task's credentials, at the path that it puts in the environment.
const ECS_AGENT: &str = "http://169.254.170.2";

/// Longer than any real chain of `source_profile`s, so only a loop reaches it.
const LONGEST_CHAIN: usize = 8;

pub(super) fn connect(bucket: &str, settings: &Settings) -> Result<AmazonS3> {
    let profile = Profile::load(settings)?;
    let config = AwsConfig::new(bucket, settings, &profile)?;
    let credentials = config.credentials()?.ok_or_else(|| Error::call(NO_CREDENTIALS))?;
    let follower = RegionFollower {
        transport: Transport::new(settings),
        credentials: credentials.clone(),
        configured: config.region.to_owned(),
        learnt: Arc::default(),
    };
    let builder = config.builder()?.with_credentials(credentials).with_http_connector(follower);
    builder.build().map_err(|error| bad_settings(error, settings))
}

/// What the variables and the chosen profile say together.
#[derive(Clone, Copy)]
struct AwsConfig<'a> {
    bucket: &'a str,
    settings: &'a Settings,
    profile: &'a Profile,
    region: &'a str,
}

/// `None` if a source of credentials is not set up, and an error if it is set up wrongly.
type MaybeProvider = Result<Option<AwsCredentialProvider>>;

impl<'a> AwsConfig<'a> {
    fn new(bucket: &'a str, settings: &'a Settings, profile: &'a Profile) -> Result<Self> {
        let region = settings.get("AWS_REGION").or(settings.get("AWS_DEFAULT_REGION"));
        let region = region.or(profile.get("region")).unwrap_or("us-east-1");
        if !region.bytes().all(is_name_byte) {
            return Err(Error::call(format!("AWS_REGION: {region:?} is not a region's name")));
        }
        Ok(Self { bucket, settings, profile, region })
    }

    /// The endpoint that the user gave for `service`, or for all services.
    fn given_endpoint(&self, service: &str) -> Option<&'a str> {
        let Self { settings, profile, .. } = *self;
        (settings.get(&format!("AWS_ENDPOINT_URL_{}", service.to_uppercase())))
            .or(settings.get("AWS_ENDPOINT_URL"))
            .or(settings.get("AWS_ENDPOINT").filter(|_| service == "s3"))
            .or(profile.endpoint_of(service))
    }

    /// `None` where `object_store` knows the address, which is under `amazonaws.com`.
    fn s3_endpoint(&self) -> Option<String> {
        let host = host("s3", self.region);
        match self.given_endpoint("s3") {
            Some(given) => Some(given.to_owned()),
            None if host.ends_with(".amazonaws.com") => None,
            None if self.settings.is_on("AWS_VIRTUAL_HOSTED_STYLE_REQUEST") => {
                Some(format!("https://{}.{host}", self.bucket))
            }
            None => Some(format!("https://{host}")),
        }
    }

    fn sts_endpoint(&self) -> String {
        let usual = || format!("https://{}", host("sts", self.region));
        self.given_endpoint("sts").map_or_else(usual, str::to_owned)
    }

    fn builder(&self) -> Result<AmazonS3Builder> {
        let (settings, endpoint) = (self.settings, self.s3_endpoint());
        let mut builder = AmazonS3Builder::new()
            .with_retry(retry_config(settings)?)
            .with_client_options(client_options(settings, endpoint.as_deref())?);
        for (key, value) in settings.keys("AWS_") {
            builder = builder.with_config(key, value);
        }
        if let Some(endpoint) = endpoint {
            check_endpoint("AWS_ENDPOINT_URL", &endpoint)?;
            builder = builder.with_config(Key::S3Endpoint, endpoint);
        }
        Ok(builder.with_region(self.region).with_bucket_name(self.bucket))
    }

    fn credentials(&self) -> MaybeProvider {
        if self.settings.is_on("AWS_SKIP_SIGNATURE") {
            return fixed("", "", None);
        }
        if self.profile_builds_on_keys() {
            return self.of_profile(self.profile, 0);
        }
        let sources: [&dyn Fn() -> MaybeProvider; 5] = [
            &|| self.keys(),
            &|| self.web_identity(),
            &|| self.of_profile(self.profile, 0),
            &|| self.container(),
            &|| if self.settings.allows_instance_metadata() { self.instance() } else { Ok(None) },
        ];
        sources.iter().find_map(|source| source().transpose()).transpose()
    }

    /// Whether the user named a profile whose role is assumed with the keys in the variables.
    fn profile_builds_on_keys(&self) -> bool {
        let source_of =
            |profile: &Profile| Profile::named(self.settings, profile.get("source_profile")?).ok();
        let chosen = self.settings.get("AWS_PROFILE").map(|_| self.profile.clone());
        let mut chain = std::iter::successors(chosen, source_of).take(LONGEST_CHAIN);
        chain.any(|profile| profile.get("credential_source") == Some("Environment"))
    }

    fn keys(&self) -> MaybeProvider {
        let get = |name| self.settings.get(name);
        match (get("AWS_ACCESS_KEY_ID"), get("AWS_SECRET_ACCESS_KEY")) {
            (Some(id), Some(secret)) => fixed(id, secret, get("AWS_SESSION_TOKEN")),
            (None, None) => Ok(None),
            _ => Err(Error::call("set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")),
        }
    }

    fn web_identity(&self) -> MaybeProvider {
        let get = |name| self.settings.get(name);
        let Some((file, arn)) = get("AWS_WEB_IDENTITY_TOKEN_FILE").zip(get("AWS_ROLE_ARN")) else {
            return Ok(None);
        };
        self.role(arn, get("AWS_ROLE_SESSION_NAME"), IdentityProof::WebIdentity(file.into()))
    }

    fn of_profile(&self, profile: &Profile, depth: usize) -> MaybeProvider {
        let own_keys =
            || match profile.get("aws_access_key_id").zip(profile.get("aws_secret_access_key")) {
                Some((id, secret)) => fixed(id, secret, profile.get("aws_session_token")),
                None => Ok(None),
            };
        profile.check_supported()?;
        let Some(arn) = profile.get("role_arn") else {
            let process = profile.get("credential_process").map(str::to_owned);
            return Ok(own_keys()?.or(process.map(|line| refreshing(AwsIssuer::Process(line)))));
        };
        let session = profile.get("role_session_name");
        if let Some(file) = profile.get("web_identity_token_file") {
            return self.role(arn, session, IdentityProof::WebIdentity(file.into()));
        }
        let signer = match (profile.get("source_profile"), profile.get("credential_source")) {
            (Some(name), _) if name == profile.name() => own_keys()?,
            (Some(name), _) if depth < LONGEST_CHAIN => {
                self.of_profile(&Profile::named(self.settings, name)?, depth + 1)?
            }
            (None, Some("Environment")) => self.keys()?,
            (None, Some("EcsContainer")) => self.container()?,
            (None, Some("Ec2InstanceMetadata")) => self.instance()?,
            _ => None,
        };
        let signer = signer.ok_or_else(|| profile.needs_the_cli("a role with no usable source"))?;
        let external_id = profile.get("external_id").map(str::to_owned);
        self.role(arn, session, IdentityProof::Signature { signer, external_id })
    }

    fn container(&self) -> MaybeProvider {
        let get = |name| self.settings.get(name).map(str::to_owned);
        let relative = get("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI");
        let relative = relative.map(|path| format!("{ECS_AGENT}{path}"));
        let Some(url) = relative.or(get("AWS_CONTAINER_CREDENTIALS_FULL_URI")) else {
            return Ok(None);
        };
        Ok(Some(refreshing(AwsIssuer::Container {
            agent: TokenServer::new("AWS_CONTAINER_CREDENTIALS_FULL_URI", &url, self.settings)?,
            token: get("AWS_CONTAINER_AUTHORIZATION_TOKEN"),
            token_file: get("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE").map(Into::into),
        })))
    }

    /// Borrows the provider of a client that is given no other source.
    fn instance(&self) -> MaybeProvider {
        let settings = self.settings;
        if settings.is_on("AWS_EC2_METADATA_DISABLED") {
            return Ok(None);
        }
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(self.bucket)
            .with_retry(retry_config(settings)?)
            .with_http_connector(Transport::new(settings));
        if settings.is_on("AWS_IMDSV1_FALLBACK") {
            builder = builder.with_imdsv1_fallback();
        }
        for name in ["AWS_METADATA_ENDPOINT", "AWS_EC2_METADATA_SERVICE_ENDPOINT"] {
            if let Some(endpoint) = settings.get(name) {
                check_endpoint(name, endpoint)?;
                builder = builder.with_metadata_endpoint(endpoint.trim_end_matches('/'));
            }
        }
        let client = builder.build().map_err(|error| bad_settings(error, settings))?;
        Ok(Some(refreshing(client.credentials().clone())))
    }

    fn role(&self, arn: &str, session: Option<&str>, proof: IdentityProof) -> MaybeProvider {
        Ok(Some(refreshing(AwsIssuer::Role(Role {
            sts: TokenServer::new("AWS_ENDPOINT_URL_STS", &self.sts_endpoint(), self.settings)?,
            region: self.region.to_owned(),
            arn: arn.to_owned(),
            session: session.unwrap_or("keyship").to_owned(),
            proof,
        }))))
    }
}

fn fixed(id: &str, secret: &str, token: Option<&str>) -> MaybeProvider {
    Ok(Some(Arc::new(StaticCredentialProvider::new(credential(id, secret, token)?))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_region_in_china_has_its_own_domain() {
        let endpoints = |region, is_virtual| {
            let settings =
                [("AWS_REGION", region), ("AWS_VIRTUAL_HOSTED_STYLE_REQUEST", is_virtual)];
            let (settings, profile) = (Settings::of(settings), Profile::default());
            let config = AwsConfig::new("b", &settings, &profile).unwrap();
            let s3 = config.builder().unwrap().get_config_value(&Key::S3Endpoint);
            [s3.unwrap_or_default(), config.sts_endpoint()]
        };
        let sts = "https://sts.cn-north-1.amazonaws.com.cn";
        assert_eq!(endpoints("cn-north-1", ""), ["https://s3.cn-north-1.amazonaws.com.cn", sts]);
        assert_eq!(endpoints("cn-north-1", "1"), ["https://b.s3.cn-north-1.amazonaws.com.cn", sts]);
        assert_eq!(endpoints("eu-west-2", ""), ["", "https://sts.eu-west-2.amazonaws.com"]);
    }
}
