//! AWS credentials that run out, from a profile's `credential_process` or a container's agent.

use std::fmt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use chrono::{DateTime, TimeDelta, Utc};
use keyship_artifacts::{Error, Result};
use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use object_store::client::{HttpClient, HttpRequest, HttpRequestBody};
use serde::Deserialize;
use tokio::sync::Mutex;

use super::aws::credential;

/// Who hands the credentials out.
pub(super) enum Source {
    Process(String),
    Container {
        client: HttpClient,
        url: String,
        token: Option<String>,
        token_file: Option<PathBuf>,
    },
}

/// What either source answers.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Answer {
    access_key_id: String,
    secret_access_key: String,
    #[serde(alias = "Token")]
    session_token: Option<String>,
    expiration: Option<DateTime<Utc>>,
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
        let json = match &self.source {
            Source::Process(line) => run(line.clone()).await?,
            Source::Container { client, url, token, token_file } => {
                let token = match token_file {
                    Some(file) => Some(
                        std::fs::read_to_string(file).map_err(|e| Error::io(file.display(), &e))?,
                    ),
                    None => token.clone(),
                };
                ask_with_retries(client, url, token.as_deref()).await?
            }
        };
        // The parser's own message could quote a secret.
        let answer: Answer = serde_json::from_slice(&json).map_err(|_| {
            Error::call("its answer is not JSON with AccessKeyId and SecretAccessKey")
        })?;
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
        f.write_str(match self.source {
            Source::Process(_) => "the profile's credential_process",
            Source::Container { .. } => "the container's credential agent",
        })
    }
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

async fn ask_with_retries(client: &HttpClient, url: &str, token: Option<&str>) -> Result<Vec<u8>> {
    for pause_ms in [100, 400, 1600] {
        match ask(client, url, token).await {
            Ok(answer) => return Ok(answer),
            Err(_) => tokio::time::sleep(Duration::from_millis(pause_ms)).await,
        }
    }
    ask(client, url, token).await
}

async fn ask(client: &HttpClient, url: &str, token: Option<&str>) -> Result<Vec<u8>> {
    let mut request = HttpRequest::new(HttpRequestBody::empty());
    *request.uri_mut() = url.parse().map_err(Error::call)?;
    if let Some(token) = token {
        request.headers_mut().insert("authorization", token.trim().parse().map_err(Error::call)?);
    }
    let response = client.execute(request).await.map_err(Error::retry)?;
    if !response.status().is_success() {
        return Err(Error::retry(format!("it answered {}", response.status())));
    }
    Ok(response.into_body().bytes().await.map_err(Error::retry)?.into())
}
