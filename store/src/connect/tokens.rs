//! The three ways to come by a token or keys: a file, a program and a server.

use std::io;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{HeaderName, HeaderValue, Method};
use keyship_artifacts::{Error, ErrorKind, Result};
use object_store::client::{HttpClient, HttpError, HttpRequest};

use super::options::{check_endpoint, client_options};
use super::transport::{Transport, redact};
use crate::errors::{Refusal, innermost};
use crate::runtime::on_runtime;
use crate::settings::Settings;

pub(super) const FORM: &str = "application/x-www-form-urlencoded";
/// Long enough for a person to answer a program's prompt.
const LONGEST_RUN: Duration = Duration::from_secs(300);

/// Read anew each time, since the platform replaces the file before its token runs out.
pub(super) fn read_token(file: &Path) -> Result<String> {
    let token = std::fs::read_to_string(file).map_err(|error| Error::io(file.display(), &error))?;
    Ok(token.trim().to_owned())
}

/// The standard output of the command `line`, which gets `variables` beside our own.
pub(super) async fn run(line: &str, variables: Vec<(&'static str, String)>) -> Result<Vec<u8>> {
    run_within(LONGEST_RUN, line, variables).await
}

/// A program that hangs is left to end by itself. It has a thread of its own, since the runtime
/// has only a few to block.
async fn run_within(
    patience: Duration,
    line: &str,
    variables: Vec<(&'static str, String)>,
) -> Result<Vec<u8>> {
    let shell = if cfg!(windows) { ["cmd", "/C"] } else { ["/bin/sh", "-c"] };
    let (line, (sender, output)) = (line.to_owned(), futures::channel::oneshot::channel());
    let running = move || drop(sender.send(run_in(shell, &line, &variables)));
    std::thread::Builder::new().spawn(running).map_err(|error| Error::io("starting it", &error))?;
    let too_slow = |_| Error::retry(format!("it did not end in {patience:?}; run it to see why"));
    on_runtime(async {
        tokio::time::timeout(patience, output).await.map_err(too_slow)?.map_err(Error::retry)?
    })
    .await
}

/// In an image that has no `shell`, the line is split into words as a shell would split it.
fn run_in(shell: [&str; 2], line: &str, variables: &[(&str, String)]) -> Result<Vec<u8>> {
    let output_of = |program: &str, arguments: &[String]| {
        let mut command = Command::new(program);
        command.args(arguments).envs(variables.iter().cloned()).stdin(Stdio::null()).output()
    };
    let output = match output_of(shell[0], &[shell[1].into(), line.into()]) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            let words = shlex::split(line).unwrap_or_default();
            let no_command = || Error::call("it is no command; check its quotes");
            let (program, arguments) = words.split_first().ok_or_else(no_command)?;
            output_of(program, arguments).map_err(|error| Error::io(program, &error))?
        }
        output => output.map_err(|error| Error::io(shell[0], &error))?,
    };
    if !output.status.success() {
        return Err(Error::call(format!("it ended with {}; run it to see why", output.status)));
    }
    Ok(output.stdout)
}

/// A server that hands out tokens or keys.
pub(super) struct TokenServer {
    client: HttpClient,
    url: String,
}

impl TokenServer {
    /// The server at `url`, which came from the setting `name`.
    pub(super) fn new(name: &str, url: &str, settings: &Settings) -> Result<Self> {
        check_endpoint(name, url)?;
        let client = Transport::new(settings).client(client_options(settings, Some(url))?);
        Ok(Self { client, url: url.to_owned() })
    }

    pub(super) fn get<'a>(
        &self,
        headers: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Result<HttpRequest> {
        let mut request = HttpRequest::new(String::new().into());
        *request.uri_mut() = self.url.parse().map_err(Error::call)?;
        for (name, value) in headers {
            let name: HeaderName = name.parse().map_err(Error::call)?;
            request.headers_mut().insert(name, value.parse().map_err(Error::call)?);
        }
        Ok(request)
    }

    pub(super) fn post(&self, content_type: &'static str, body: String) -> Result<HttpRequest> {
        let mut request = self.get([])?;
        (*request.method_mut(), *request.body_mut()) = (Method::POST, body.into());
        request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        Ok(request)
    }

    /// The body of the answer, after a few tries if the server is unwell. No error shows `secret`.
    pub(super) async fn send(&self, request: HttpRequest, secret: Option<&str>) -> Result<String> {
        let mut answer = self.send_once(request.clone()).await;
        for pause_ms in [100, 400, 1600] {
            if answer.as_ref().is_err_and(|error| error.kind() == ErrorKind::Retry) {
                tokio::time::sleep(Duration::from_millis(pause_ms)).await;
                answer = self.send_once(request.clone()).await;
            }
        }
        let secret = secret.map(str::to_owned);
        answer.map_err(|e| Error::new(e.kind(), redact(e.to_string(), secret.as_slice())))
    }

    async fn send_once(&self, request: HttpRequest) -> Result<String> {
        let failed = |error: HttpError| match (Refusal::behind(&error), innermost(&error)) {
            (Some(refusal), _) => Error::new(refusal.kind(), format!("the answer was {refusal}")),
            (None, cause) => cause.downcast_ref().cloned().unwrap_or(Error::retry(cause)),
        };
        let response = self.client.execute(request).await.map_err(failed)?;
        if !response.status().is_success() {
            return Err(Error::call(format!("the answer was {}", response.status())));
        }
        let body = response.into_body().bytes().await.map_err(failed)?;
        Ok(String::from_utf8_lossy(&body).into_owned())
    }
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn a_command_that_hangs_is_given_up_on() {
        let running = run_within(Duration::from_millis(20), "sleep 5", Vec::new());
        let error = crate::block_on(running).unwrap_err();
        assert_eq!(error.to_string(), "it did not end in 20ms; run it to see why");
    }

    #[test]
    fn a_command_runs_alike_with_and_without_a_shell() {
        let line = r#"printf '%s|' "two words" it\'s # a note"#;
        let no_shell = ["/no/such/sh", "-c"];
        for shell in [["/bin/sh", "-c"], no_shell] {
            assert_eq!(run_in(shell, line, &[]).unwrap(), b"two words|it's|");
            assert!(run_in(shell, "false", &[]).unwrap_err().to_string().contains("ended with"));
        }
        assert!(run_in(no_shell, "echo 'a", &[]).unwrap_err().to_string().contains("quotes"));
        let absent = run_in(no_shell, "/no/such/helper", &[]).unwrap_err();
        assert!(absent.to_string().starts_with("/no/such/helper: "));
    }
}
