//! Who issues AWS credentials that run out: a `credential_process`, a container's agent, or STS.

use std::path::PathBuf;

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use keyship_artifacts::{Error, Result};
use object_store::aws::{AwsAuthorizer, AwsCredential, AwsCredentialProvider};
use serde::Deserialize;
use url::form_urlencoded::Serializer;

use super::refresh::{Issued, Issuer};
use super::tokens::{FORM, TokenServer, read_token, run};
use super::transport::xml_text;
use crate::errors::describe_error;

pub(super) enum AwsIssuer {
    Process(String),
    Container { agent: TokenServer, token: Option<String>, token_file: Option<PathBuf> },
    Role(Role),
}

/// An IAM role to assume.
pub(super) struct Role {
    pub(super) sts: TokenServer,
    pub(super) region: String,
    pub(super) arn: String,
    pub(super) session: String,
    pub(super) proof: IdentityProof,
}

/// How we show STS that we may have the role.
pub(super) enum IdentityProof {
    WebIdentity(PathBuf),
    Signature { signer: AwsCredentialProvider, external_id: Option<String> },
}

/// What every issuer answers.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct TemporaryKeys {
    access_key_id: String,
    secret_access_key: String,
    #[serde(alias = "Token")]
    session_token: Option<String>,
    expiration: Option<DateTime<Utc>>,
}

#[async_trait]
impl Issuer<AwsCredential> for AwsIssuer {
    async fn issue(&self) -> Result<Issued<AwsCredential>> {
        let issued = self.ask().await.and_then(|keys| {
            let token = keys.session_token.as_deref();
            let credential = credential(&keys.access_key_id, &keys.secret_access_key, token)?;
            Ok(Issued::until(credential, keys.expiration))
        });
        issued.map_err(|error| match self {
            Self::Process(_) => error.at("the profile's credential_process"),
            Self::Container { .. } => error.at("the container's credential agent"),
            Self::Role(role) => error.at(format_args!("assuming the role {}", role.arn)),
        })
    }
}

impl AwsIssuer {
    async fn ask(&self) -> Result<TemporaryKeys> {
        match self {
            Self::Process(line) => parse_json(&run(line, Vec::new()).await?),
            Self::Container { agent, token, token_file } => {
                let in_file = token_file.as_deref().map(read_token).transpose()?;
                let token = in_file.as_deref().or(token.as_deref());
                let request = agent.get(token.map(|token| ("authorization", token)))?;
                parse_json(agent.send(request, token).await?.as_bytes())
            }
            Self::Role(role) => role.assume().await,
        }
    }
}

impl Role {
    async fn assume(&self) -> Result<TemporaryKeys> {
        let (action, field, secret) = match &self.proof {
            IdentityProof::WebIdentity(file) => {
                ("AssumeRoleWithWebIdentity", "WebIdentityToken", Some(read_token(file)?))
            }
            IdentityProof::Signature { external_id, .. } => {
                ("AssumeRole", "ExternalId", external_id.clone())
            }
        };
        let form = Serializer::new(String::new())
            .extend_pairs([("Action", action), ("Version", "2011-06-15")])
            .extend_pairs([("RoleArn", &self.arn), ("RoleSessionName", &self.session)])
            .extend_pairs(secret.iter().map(|secret| (field, secret)))
            .finish();
        let mut request = self.sts.post(FORM, form)?;
        if let IdentityProof::Signature { signer, .. } = &self.proof {
            let failed = |error| describe_error("its source", error);
            let credential = signer.get_credential().await.map_err(failed)?;
            let authorizer = AwsAuthorizer::new(&credential, "sts", &self.region);
            authorizer.try_authorize(&mut request, None).map_err(failed)?;
        }
        let xml = self.sts.send(request, secret.as_deref()).await?;
        parse_xml(&xml).ok_or_else(|| Error::call("the answer holds no credentials"))
    }
}

fn parse_json(json: &[u8]) -> Result<TemporaryKeys> {
    // The parser's own message could quote a secret.
    serde_json::from_slice(json)
        .map_err(|_| Error::call("its answer is not JSON with AccessKeyId and SecretAccessKey"))
}

fn parse_xml(xml: &str) -> Option<TemporaryKeys> {
    let text = |tag| xml_text(xml, tag).map(|text| text.trim().to_owned());
    Some(TemporaryKeys {
        access_key_id: text("AccessKeyId")?,
        secret_access_key: text("SecretAccessKey")?,
        session_token: text("SessionToken"),
        expiration: Some(text("Expiration")?.parse().ok()?),
    })
}

/// Checks the parts that go into a header, since the signer panics on a line break.
pub(super) fn credential(id: &str, secret: &str, token: Option<&str>) -> Result<AwsCredential> {
    if !id.bytes().chain(token.unwrap_or_default().bytes()).all(|byte| byte.is_ascii_graphic()) {
        let cause = "the access key or the session token holds a space or a line break";
        return Err(Error::call(format!("{cause}; copy it again")));
    }
    Ok(AwsCredential { key_id: id.into(), secret_key: secret.into(), token: token.map(Into::into) })
}
