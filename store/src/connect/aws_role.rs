//! Assumes an IAM role through STS, with a web identity's token or with other credentials.

use std::path::PathBuf;

use keyship_artifacts::{Error, Result};
use object_store::HeaderValue;
use object_store::aws::{AwsAuthorizer, AwsCredentialProvider};
use url::form_urlencoded::Serializer;

use super::aws_expiring::{Answer, Issuer, read_token};
use super::transport::{redact, xml_text};
use crate::describe_error;

pub(super) struct Role {
    pub(super) sts: Issuer,
    pub(super) region: String,
    pub(super) arn: String,
    pub(super) session: String,
    pub(super) proof: Proof,
}

/// How we show that we may have the role.
pub(super) enum Proof {
    WebIdentity(PathBuf),
    Signature { signer: AwsCredentialProvider, external_id: Option<String> },
}

impl Role {
    pub(super) async fn assume(&self) -> Result<Answer> {
        let (action, field, secret) = match &self.proof {
            Proof::WebIdentity(file) => {
                ("AssumeRoleWithWebIdentity", "WebIdentityToken", Some(read_token(file)?))
            }
            Proof::Signature { external_id, .. } => {
                ("AssumeRole", "ExternalId", external_id.clone())
            }
        };
        let form = Serializer::new(String::new())
            .extend_pairs([("Action", action), ("Version", "2011-06-15")])
            .extend_pairs([("RoleArn", &self.arn), ("RoleSessionName", &self.session)])
            .extend_pairs(secret.iter().map(|secret| (field, secret)))
            .finish();
        let mut request = self.sts.request(form)?;
        *request.method_mut() = "POST".parse().map_err(Error::call)?;
        let form_type = HeaderValue::from_static("application/x-www-form-urlencoded");
        request.headers_mut().insert("content-type", form_type);
        if let Proof::Signature { signer, .. } = &self.proof {
            let failed = |error| describe_error("its source", error);
            let credential = signer.get_credential().await.map_err(failed)?;
            let authorizer = AwsAuthorizer::new(&credential, "sts", &self.region);
            authorizer.try_authorize(&mut request, None).map_err(failed)?;
        }
        let xml = self.sts.send(request).await;
        let xml =
            xml.map_err(|e| Error::new(e.kind(), redact(e.to_string(), secret.as_slice())))?;
        parse(&xml).ok_or_else(|| Error::call("the answer holds no credentials"))
    }
}

fn parse(xml: &str) -> Option<Answer> {
    let text = |tag| xml_text(xml, tag).map(|text| text.trim().to_owned());
    Some(Answer {
        access_key_id: text("AccessKeyId")?,
        secret_access_key: text("SecretAccessKey")?,
        session_token: text("SessionToken"),
        expiration: Some(text("Expiration")?.parse().ok()?),
    })
}
