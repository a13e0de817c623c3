//! The layer under every client, which sees each request and each answer.
//!
//! It makes every broken connection worth a retry, and cuts a refusal down to its code and
//! message: S3 echoes the whole request, session token included, in some of them.

use std::error::Error as StdError;
use std::fmt;

use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use futures::StreamExt;
use keyship_artifacts::Error;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService, ReqwestConnector,
};
use object_store::{ClientOptions, HeaderValue};

use crate::on_runtime;
use crate::settings::Settings;

/// What a web URL carries besides its place. It is added here, where no message can quote it.
#[derive(Clone, Default)]
pub(super) struct Login {
    pub(super) authorization: Option<HeaderValue>,
    pub(super) query: Option<String>,
}

/// Makes the HTTP clients of one store.
#[derive(Clone)]
pub(super) struct Transport {
    secrets: Arc<[String]>,
    login: Login,
}

impl Transport {
    pub(super) fn new(settings: &Settings) -> Self {
        Self { secrets: settings.secrets().into(), login: Login::default() }
    }

    pub(super) fn with_login(self, login: Login) -> Self {
        Self { login, ..self }
    }

    pub(super) fn client(&self, options: ClientOptions) -> HttpClient {
        HttpClient::new(Service { transport: self.clone(), options, client: OnceLock::new() })
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transport").finish_non_exhaustive()
    }
}

impl HttpConnector for Transport {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(self.client(options.clone()))
    }
}

#[derive(Debug)]
struct Service {
    transport: Transport,
    options: ClientOptions,
    /// Made on first use, since loading the system's certificates takes milliseconds.
    client: OnceLock<Result<HttpClient, Error>>,
}

impl Service {
    fn client(&self, request: &HttpRequest) -> Result<&HttpClient, HttpError> {
        let client = self.client.get_or_init(|| {
            let connect = |options| ReqwestConnector::default().connect(options);
            let without_certificates = self.options.clone().with_no_system_certificates(true);
            // Plain HTTP needs them only for a redirect, which a local server does not send.
            let is_plain = request.uri().scheme_str() == Some("http");
            let client = match request.uri().host() {
                Some("127.0.0.1" | "localhost") if is_plain => connect(&without_certificates),
                _ if is_plain => connect(&self.options).or_else(|_| connect(&without_certificates)),
                _ => connect(&self.options),
            };
            client.map_err(|error| {
                let cause = redact(innermost(&error), &self.transport.secrets);
                Error::call(format!("cannot set up HTTP: {cause}; are CA certificates installed?"))
            })
        });
        client.as_ref().map_err(|error| HttpError::new(HttpErrorKind::Unknown, error.clone()))
    }

    fn log_in(&self, request: &mut HttpRequest) {
        let Login { authorization, query } = &self.transport.login;
        if let Some(authorization) = authorization {
            request.headers_mut().insert("authorization", authorization.clone());
        }
        if let Some(uri) =
            query.as_ref().and_then(|q| format!("{}?{q}", request.uri()).parse().ok())
        {
            *request.uri_mut() = uri;
        }
    }
}

#[async_trait]
impl HttpService for Service {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let client = self.client(&request)?;
        let authority = request.uri().authority().map_or("", |authority| authority.as_str());
        let host = authority.rsplit('@').next().unwrap_or_default().to_owned();
        let mut secrets = self.transport.secrets.to_vec();
        let token = request.headers().get("x-amz-security-token");
        secrets.extend(token.and_then(|token| token.to_str().ok()).map(str::to_owned));
        self.log_in(&mut request);

        // A pooled connection must not belong to a caller's runtime, which may stop or block.
        let response =
            on_runtime(client.execute(request)).await.map_err(|error| no_answer(&host, &error))?;
        if response.status().is_success() {
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let summary = redact(summarize(&start_of(body).await), &secrets);
        if head.status.is_server_error() || head.status == 429 {
            tracing::warn!("{host} answered {}", head.status);
        }
        Ok(HttpResponse::from_parts(head, summary.into()))
    }
}

/// `object_store` does not resend a write that may have arrived. All of ours can be: files are
/// named by their content, and a commit knows its own entry.
fn no_answer(host: &str, error: &HttpError) -> HttpError {
    let cause = innermost(error);
    if cause.contains("certificate") {
        let message = format!("{host}: {cause}; set SSL_CERT_FILE to the authority that signed it");
        return HttpError::new(HttpErrorKind::Unknown, Error::call(message));
    }
    // The retries can take half a minute, which should not pass in silence.
    tracing::warn!("no answer from {host}: {cause}");
    let message = format!("no answer from {host}: {cause}; check the address, or try again later");
    HttpError::new(HttpErrorKind::Request, Error::retry(message))
}

fn innermost(error: &(dyn StdError + 'static)) -> String {
    std::iter::successors(Some(error), |&cause| cause.source()).last().unwrap_or(error).to_string()
}

async fn start_of(body: HttpResponseBody) -> String {
    const ENOUGH: usize = 16 << 10;
    let (mut pieces, mut start) = (body.bytes_stream(), Vec::new());
    while start.len() < ENOUGH
        && let Some(Ok(piece)) = pieces.next().await
    {
        start.extend_from_slice(&piece);
    }
    String::from_utf8_lossy(&start).into_owned()
}

/// The code and the first line of the message in an error document, and nothing else of it.
fn summarize(body: &str) -> String {
    let json = serde_json::from_str::<serde_json::Value>(body).unwrap_or_default();
    let field = |tag, name| xml_text(body, tag).or(json[name].as_str())?.lines().next();
    let fields = [field("Code", "error"), field("Message", "error_description")];
    fields.into_iter().flatten().collect::<Vec<_>>().join(": ").trim_end_matches('.').to_owned()
}

/// The text of the first `<tag>`, in a document whose values need no unescaping.
pub(super) fn xml_text<'a>(xml: &'a str, tag: &str) -> Option<&'a str> {
    xml.split_once(&format!("<{tag}>"))?.1.split('<').next()
}

pub(super) fn redact(text: String, secrets: &[String]) -> String {
    let secrets = secrets.iter().filter(|secret| !secret.is_empty());
    secrets.fold(text, |text, secret| text.replace(secret, "***"))
}
