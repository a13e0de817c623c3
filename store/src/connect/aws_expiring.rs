//! AWS credentials that run out, from a `credential_process`, a container's agent or a role.

use std::fmt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use chrono::{DateTime, TimeDelta, Utc};
use keyship_artifacts::{Error, ErrorKind, Result};
use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use object_store::client::{HttpClient, HttpRequest};
use serde::Deserialize;
use tokio::sync::Mutex;

use super::aws::credential;
use super::aws_role::Role;

/// Who hands the credentials out.
pub(super) enum Source {
    Process(String),
    Container { agent: Issuer, token: Option<String>, token_file: Option<PathBuf> },
    Role(Role),
}

/// A server that hands credentials out.
pub(super) struct Issuer {
    pub(super) client: HttpClient,
    pub(super) url: String,
}

/// What every source answers.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Answer {
    pub(super) access_key_id: String,
    pub(super) secret_access_key: String,
    #[serde(alias = "Token")]
    pub(super) session_token: Option<String>,
    pub(super) expiration: Option<DateTime<Utc>>,
}

/// Asks its source again when half of the credentials' life has passed.
pub(super) struct Expiring {
    source: Source,
    current: Mutex<Option<(Arc<AwsCredential>, DateTime<Utc>)>>,
}

impl Expiring {
    pub(super) fn new(source: Source) -> Self {
        Self { source, current: Mutex::new(None) }
    }

    async fn fetch(&self) -> Result<(Arc<AwsCredential>, DateTime<Utc>)> {
        let answer = match &self.source {
            Source::Process(line) => parse(&run(line.clone()).await?)?,
            Source::Container { agent, token, token_file } => {
                let mut request = agent.request(String::new())?;
                let in_file = token_file.as_deref().map(read_token).transpose()?;
                if let Some(token) = in_file.as_ref().or(token.as_ref()) {
                    request
                        .headers_mut()
                        .insert("authorization", token.parse().map_err(Error::call)?);
                }
                parse(agent.send(request).await?.as_bytes())?
            }
            Source::Role(role) => role.assume().await?,
        };
        let token = answer.session_token.as_deref();
        let credential = credential(&answer.access_key_id, &answer.secret_access_key, token)?;
        let now = Utc::now();
        let life = answer.expiration.map_or(TimeDelta::days(1), |end| end - now);
        Ok((Arc::new(credential), now + life / 2))
    }
}

#[async_trait]
impl CredentialProvider for Expiring {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let mut current = self.current.lock().await;
        if let Some((credential, _)) = current.as_ref().filter(|(_, due)| Utc::now() < *due) {
            return Ok(credential.clone());
        }
        let fresh = self.fetch().await.map_err(|error| object_store::Error::Generic {
            store: "S3",
            source: Box::new(error.at(format_args!("{self:?}"))),
        })?;
        Ok(current.insert(fresh).0.clone())
    }
}

impl fmt::Debug for Expiring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.source {
            Source::Process(_) => f.write_str("the profile's credential_process"),
            Source::Container { .. } => f.write_str("the container's credential agent"),
            Source::Role(role) => write!(f, "assuming the role {}", role.arn),
        }
    }
}

impl Issuer {
    pub(super) fn request(&self, body: String) -> Result<HttpRequest> {
        let mut request = HttpRequest::new(body.into());
        *request.uri_mut() = self.url.parse().map_err(Error::call)?;
        Ok(request)
    }

    /// The body of the answer, after a few tries if the issuer is unwell.
    pub(super) async fn send(&self, request: HttpRequest) -> Result<String> {
        for pause_ms in [100, 400, 1600] {
            match self.send_once(request.clone()).await {
                Err(error) if error.kind() == ErrorKind::Retry => {}
                answer => return answer,
            }
            tokio::time::sleep(Duration::from_millis(pause_ms)).await;
        }
        self.send_once(request).await
    }

    async fn send_once(&self, request: HttpRequest) -> Result<String> {
        let response = self.client.execute(request).await.map_err(Error::retry)?;
        let status = response.status();
        let body = response.into_body().bytes().await.map_err(Error::retry)?;
        let body = String::from_utf8_lossy(&body).into_owned();
        if status.is_success() {
            return Ok(body);
        }
        // STS throttles with 400.
        let passes = status.is_server_error() || status == 429 || body.contains("Throttling");
        let kind = if passes { ErrorKind::Retry } else { ErrorKind::FixCall };
        Err(Error::new(kind, format!("the answer was {status} {body}").trim_end()))
    }
}

/// Read anew each time, since the platform replaces the file before its token runs out.
pub(super) fn read_token(file: &Path) -> Result<String> {
    let token = std::fs::read_to_string(file).map_err(|error| Error::io(file.display(), &error))?;
    Ok(token.trim().to_owned())
}

fn parse(json: &[u8]) -> Result<Answer> {
    // The parser's own message could quote a secret.
    serde_json::from_slice(json)
        .map_err(|_| Error::call("its answer is not JSON with AccessKeyId and SecretAccessKey"))
}

async fn run(line: String) -> Result<Vec<u8>> {
    let (shell, flag) = if cfg!(windows) { ("cmd", "/C") } else { ("/bin/sh", "-c") };
    let running = crate::runtime().spawn_blocking(move || {
        Command::new(shell).arg(flag).arg(line).stdin(Stdio::null()).output()
    });
    let output = running.await.map_err(Error::retry)?.map_err(|error| Error::io(shell, &error))?;
    if !output.status.success() {
        return Err(Error::call(format!("it ended with {}; run it to see why", output.status)));
    }
    Ok(output.stdout)
}
