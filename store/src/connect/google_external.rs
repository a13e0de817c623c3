//! Google's workload identity federation: an `external_account` file says where to get a token of
//! another platform, and where to trade it for one of Google's.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use chrono::{TimeDelta, Utc};
use http::header::AUTHORIZATION;
use keyship_artifacts::{Error, Result};
use object_store::gcp::{GcpCredential, GcpCredentialProvider};
use serde::Deserialize;
use serde_json::{Value, json};
use url::form_urlencoded::Serializer;

use super::refresh::{Issued, Issuer, refreshing};
use super::tokens::{FORM, TokenServer, read_token, run};
use crate::settings::Settings;

const SCOPE: &str = "https://www.googleapis.com/auth/cloud-platform";
const ALLOW_EXECUTABLES: &str = "GOOGLE_EXTERNAL_ACCOUNT_ALLOW_EXECUTABLES";

#[derive(Deserialize)]
struct AccountFile {
    audience: String,
    subject_token_type: String,
    token_url: String,
    service_account_impersonation_url: Option<String>,
    workforce_pool_user_project: Option<String>,
    credential_source: CredentialSource,
}

#[derive(Deserialize)]
struct CredentialSource {
    file: Option<PathBuf>,
    url: Option<String>,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    #[serde(default)]
    executable: Value,
    #[serde(default)]
    format: Value,
    environment_id: Option<String>,
}

/// Where the other platform's token comes from.
enum SubjectToken {
    File(PathBuf),
    Server(TokenServer),
    Program(String),
}

struct ExternalAccount {
    path: PathBuf,
    file: AccountFile,
    subject: SubjectToken,
    exchange: TokenServer,
    impersonation: Option<TokenServer>,
}

/// `None` if the file at `path` is of another type, which `object_store` then reads.
pub(super) fn load(path: &Path, settings: &Settings) -> Result<Option<GcpCredentialProvider>> {
    let json = std::fs::read(path).map_err(|error| Error::io(path.display(), &error))?;
    let json: Value = serde_json::from_slice(&json).unwrap_or_default();
    if json["type"] != "external_account" {
        return Ok(None);
    }
    let account = ExternalAccount::new(path, json, settings);
    Ok(Some(refreshing(account.map_err(|error| error.at(path.display()))?)))
}

impl ExternalAccount {
    fn new(path: &Path, json: Value, settings: &Settings) -> Result<Self> {
        let way_out = "make it again with `gcloud iam workload-identity-pools create-cred-config`";
        // The parser's own message could quote a secret.
        let file: AccountFile = serde_json::from_value(json)
            .map_err(|_| Error::call(format!("a field is missing or wrong; {way_out}")))?;
        let source = &file.credential_source;
        let subject = match (&source.file, &source.url, source.executable["command"].as_str()) {
            (Some(file), ..) => SubjectToken::File(file.clone()),
            (_, Some(url), _) if source.environment_id.is_none() => {
                SubjectToken::Server(TokenServer::new("credential_source.url", url, settings)?)
            }
            (.., Some(line)) if settings.is_on(ALLOW_EXECUTABLES) => {
                SubjectToken::Program(line.into())
            }
            (.., Some(_)) => {
                return Err(Error::call(format!("it runs a program; set {ALLOW_EXECUTABLES}=1")));
            }
            _ => {
                let cause = "its credential_source is not a file, a URL or an executable";
                return Err(Error::call(format!("{cause}; {way_out} and one of those")));
            }
        };
        let server = |url| TokenServer::new("service_account_impersonation_url", url, settings);
        Ok(Self {
            path: path.to_owned(),
            subject,
            exchange: TokenServer::new("token_url", &file.token_url, settings)?,
            impersonation: file
                .service_account_impersonation_url
                .as_deref()
                .map(server)
                .transpose()?,
            file,
        })
    }

    async fn subject_token(&self) -> Result<String> {
        let AccountFile { audience, subject_token_type, credential_source: source, .. } =
            &self.file;
        let text = match &self.subject {
            SubjectToken::File(file) => read_token(file)?,
            SubjectToken::Server(server) => {
                let request = server.get(source.headers.iter().map(|(k, v)| (&**k, &**v)))?;
                server.send(request, None).await?
            }
            SubjectToken::Program(line) => {
                let variables = vec![
                    ("GOOGLE_EXTERNAL_ACCOUNT_AUDIENCE", audience.clone()),
                    ("GOOGLE_EXTERNAL_ACCOUNT_TOKEN_TYPE", subject_token_type.clone()),
                    ("GOOGLE_EXTERNAL_ACCOUNT_INTERACTIVE", "0".into()),
                ];
                let answer = parse(&String::from_utf8_lossy(&run(line, variables).await?));
                return field(&answer, "saml_response").or_else(|_| field(&answer, "id_token"));
            }
        };
        match source.format["subject_token_field_name"].as_str() {
            Some(name) if source.format["type"] == "json" => field(&parse(&text), name),
            _ => Ok(text.trim().to_owned()),
        }
    }

    async fn trade(&self) -> Result<Issued<GcpCredential>> {
        let (file, subject) = (&self.file, self.subject_token().await?);
        let project = file.workforce_pool_user_project.as_ref();
        let form = Serializer::new(String::new())
            .append_pair("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange")
            .append_pair("requested_token_type", "urn:ietf:params:oauth:token-type:access_token")
            .extend_pairs([("audience", &*file.audience), ("scope", SCOPE)])
            .append_pair("subject_token_type", &file.subject_token_type)
            .append_pair("subject_token", &subject)
            .extend_pairs(project.map(|id| ("options", json!({"userProject": id}).to_string())))
            .finish();
        let request = self.exchange.post(FORM, form)?;
        let answer = parse(&self.exchange.send(request, Some(&subject)).await?);
        let mut bearer = field(&answer, "access_token")?;
        let life = answer["expires_in"].as_i64().unwrap_or(3600).clamp(0, 86_400);
        let mut expires = Utc::now() + TimeDelta::seconds(life);
        if let Some(server) = &self.impersonation {
            let mut request =
                server.post("application/json", json!({"scope": [SCOPE]}).to_string())?;
            let header = format!("Bearer {bearer}").parse().map_err(Error::call)?;
            request.headers_mut().insert(AUTHORIZATION, header);
            let answer = parse(&server.send(request, Some(&bearer)).await?);
            bearer = field(&answer, "accessToken")?;
            expires = field(&answer, "expireTime")?.parse().map_err(Error::call)?;
        }
        if !bearer.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Error::call("the token that it got holds a space or a line break"));
        }
        Ok(Issued::until(GcpCredential { bearer }, Some(expires)))
    }
}

#[async_trait]
impl Issuer<GcpCredential> for ExternalAccount {
    async fn issue(&self) -> Result<Issued<GcpCredential>> {
        self.trade().await.map_err(|error| error.at(self.path.display()))
    }
}

fn parse(json: &str) -> Value {
    serde_json::from_str(json).unwrap_or_default()
}

fn field(answer: &Value, name: &str) -> Result<String> {
    let missing = || Error::call(format!("the answer is not JSON with {name}"));
    answer[name].as_str().map(str::to_owned).ok_or_else(missing)
}
