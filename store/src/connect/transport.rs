//! The layer under every client, which sees each request and each answer.
//!
//! It decides what is worth a retry, and cuts a refusal down to its status, code and message:
//! S3 echoes the whole request, session token included, in some of them.

use std::error::Error as StdError;
use std::sync::{Arc, Mutex, PoisonError};
use std::{fmt, io};

use async_trait::async_trait;
use futures::StreamExt;
use http::header::{ACCEPT_ENCODING, AUTHORIZATION};
use http::response::Parts;
use keyship_artifacts::Error;
use object_store::client::{
    ClientConfigKey, HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest,
    HttpResponse, HttpResponseBody, HttpService, ReqwestConnector,
};
use object_store::{ClientOptions, HeaderValue};

use super::redirects::Redirecting;
use super::replies::Expected;
use crate::errors::{Refusal, innermost};
use crate::fork::PerProcess;
use crate::runtime::on_runtime;
use crate::settings::{SHORTEST_SECRET, Settings, is_on};

/// The password and the query of a web URL. They are added here, where no message can quote them.
#[derive(Clone, Default)]
pub(super) struct WebLogin {
    pub(super) authorization: Option<HeaderValue>,
    pub(super) query: Option<String>,
}

/// Makes the HTTP clients of one store.
#[derive(Clone)]
pub(super) struct Transport {
    settings: Arc<Settings>,
    /// Present for a plain web server.
    web: Option<WebLogin>,
    /// `object_store`'s client tells the target of a redirect the whole URL, as `Referer`, and
    /// sends `Authorization` again at a second redirect. A secret URL must not go through it.
    follows_redirects_itself: bool,
}

impl Transport {
    pub(super) fn new(settings: &Settings) -> Self {
        Self { settings: Arc::new(settings.clone()), web: None, follows_redirects_itself: false }
    }

    pub(super) fn for_web(self, login: WebLogin) -> Self {
        Self { web: Some(login), follows_redirects_itself: true, ..self }
    }

    /// For a client that signs its requests in their URLs.
    pub(super) fn with_secret_query(self, has_secret_query: bool) -> Self {
        Self { follows_redirects_itself: has_secret_query, ..self }
    }

    pub(super) fn client(&self, options: ClientOptions) -> HttpClient {
        HttpClient::new(Service { transport: self.clone(), options, client: PerProcess::new() })
    }

    fn build_client(&self, options: &ClientOptions) -> Result<HttpClient, Box<dyn StdError>> {
        if !self.follows_redirects_itself {
            return Ok(ReqwestConnector::default().connect(options)?);
        }
        use ClientConfigKey as Key;
        let get = |key| options.get_config_value(&key);
        let on = |key| get(key).is_some_and(|value| is_on(&value));
        let timeout = self.settings.timeout()?;
        let mut builder = reqwest::Client::builder()
            .redirect(reqwest::redirect::Policy::none())
            .user_agent(concat!("keyship/", env!("CARGO_PKG_VERSION")))
            .http1_only()
            .https_only(!on(Key::AllowHttp))
            .danger_accept_invalid_certs(on(Key::AllowInvalidCertificates))
            .connect_timeout(timeout)
            .read_timeout(timeout);
        if let Some(url) = get(Key::ProxyUrl) {
            let excluded = get(Key::ProxyExcludes).and_then(|x| reqwest::NoProxy::from_string(&x));
            builder = builder.proxy(reqwest::Proxy::all(url)?.no_proxy(excluded));
        }
        let pem = get(Key::ProxyCaCertificate);
        let authority =
            pem.map(|pem| reqwest::Certificate::from_pem(pem.as_bytes())).transpose()?;
        builder = match on(Key::NoSystemCertificates) {
            true => builder.tls_certs_only(authority),
            false => builder.tls_certs_merge(authority),
        };
        Ok(HttpClient::new(Redirecting(HttpClient::new(builder.build()?))))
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
    /// A forked child must not share its pool of connections.
    client: PerProcess<Mutex<Option<HttpClient>>>,
}

impl Service {
    /// A failure is not kept, since a process may lack a descriptor for only a moment.
    fn client(&self, request: &HttpRequest) -> Result<HttpClient, HttpError> {
        let made = self.client.get_or_init(|_| Mutex::default());
        let mut made = made.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(client) = &*made {
            return Ok(client.clone());
        }
        let connect = |options| self.transport.build_client(options);
        let without_certificates = self.options.clone().with_no_system_certificates(true);
        // Plain HTTP needs them only for a redirect, which a local server does not send.
        let is_plain = request.uri().scheme_str() == Some("http");
        let client = match request.uri().host() {
            Some("127.0.0.1" | "localhost") if is_plain => connect(&without_certificates),
            _ if is_plain => connect(&self.options).or_else(|_| connect(&without_certificates)),
            _ => connect(&self.options),
        };
        let client = client.map_err(|error| {
            let secrets = self.transport.settings.secrets();
            let cause = redact(innermost(&*error).to_string(), &secrets);
            Error::call(format!("cannot set up HTTP: {cause}; are CA certificates installed?"))
        });
        let client = client.map_err(|error| HttpError::new(HttpErrorKind::Unknown, error))?;
        Ok(made.insert(client).clone())
    }

    fn log_in(&self, request: &mut HttpRequest) {
        let Some(WebLogin { authorization, query }) = &self.transport.web else { return };
        if let Some(authorization) = authorization {
            request.headers_mut().insert(AUTHORIZATION, authorization.clone());
        }
        if let Some(uri) =
            query.as_ref().and_then(|q| format!("{}?{q}", request.uri()).parse().ok())
        {
            *request.uri_mut() = uri;
        }
    }

    async fn send(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let client = self.client(&request)?;
        let authority = request.uri().authority().map_or("", |authority| authority.as_str());
        let host = authority.rsplit('@').next().unwrap_or_default().to_owned();
        let token = request.headers().get("x-amz-security-token").cloned();
        let asks_for_metadata_token =
            request.headers().contains_key("x-aws-ec2-metadata-token-ttl-seconds");
        self.log_in(&mut request);
        // Without this header a server may compress as it likes.
        request.headers_mut().insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        let expected = Expected::prepare(&mut request, self.transport.web.is_some());

        let broken = |error| no_answer(&host, error);
        let response = client.execute(request).await.map_err(broken)?;
        if expected.accepts(response.status()) {
            return expected.conform(response, &host).await.map_err(broken);
        }
        let mut secrets = self.transport.settings.secrets();
        secrets.extend(token.and_then(|token| token.to_str().ok().map(str::to_owned)));
        let query = self.transport.web.as_ref().and_then(|login| login.query.clone());
        secrets.extend(query);
        // Nothing this short is a real secret, and taking it out could garble the error's code.
        secrets.retain(|secret| secret.len() >= SHORTEST_SECRET);
        let (head, body) = response.into_parts();
        let refusal = read_refusal(&head, &start_of(body).await, &secrets);
        // `object_store` acts on these statuses itself, and gives each an error variant.
        let has_variant = match head.status.as_u16() {
            304 | 409 | 412 => true,
            403 => asks_for_metadata_token,
            404 => !refusal.is_missing_bucket(),
            _ => false,
        };
        if has_variant {
            return Ok(HttpResponse::from_parts(head, refusal.code.into()));
        }
        if refusal.is_transient() {
            tracing::warn!("{host} answered {}", head.status);
            return Err(HttpError::new(HttpErrorKind::Request, refusal));
        }
        Err(HttpError::new(HttpErrorKind::Unknown, refusal))
    }
}

#[async_trait]
impl HttpService for Service {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        // A pooled connection must not belong to a caller's runtime, which may stop or block.
        let sent = on_runtime(async { Ok(self.send(request).await) }).await;
        sent.map_err(|error| HttpError::new(HttpErrorKind::Unknown, error))?
    }
}

/// Marks a broken connection as worth a retry, even for a write that may have arrived. All of our
/// writes can be sent twice: files are named by their content, and a commit knows its own entry.
fn no_answer(host: &str, error: HttpError) -> HttpError {
    let cause = innermost(&error);
    if cause.is::<Error>() || cause.is::<Refusal>() {
        return error;
    }
    if is_bad_certificate(cause) {
        let message = format!("{host}: {cause}; set SSL_CERT_FILE to the authority that signed it");
        return HttpError::new(HttpErrorKind::Unknown, Error::call(message));
    }
    // The retries can take half a minute, which should not pass in silence.
    tracing::warn!("no answer from {host}: {cause}");
    let message = format!("no answer from {host}: {cause}; check the address, or try again later");
    HttpError::new(HttpErrorKind::Request, Error::retry(message))
}

fn is_bad_certificate(error: &(dyn StdError + 'static)) -> bool {
    // An `io::Error` does not give the error that it wraps as its source.
    match error.downcast_ref::<io::Error>().and_then(io::Error::get_ref) {
        Some(wrapped) => is_bad_certificate(wrapped),
        None => matches!(error.downcast_ref(), Some(rustls::Error::InvalidCertificate(_))),
    }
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

/// Reads an error document in the XML of S3 and Azure, or in the JSON of OAuth and Google.
fn read_refusal(head: &Parts, body: &str, secrets: &[String]) -> Refusal {
    let json = serde_json::from_str::<serde_json::Value>(body).unwrap_or_default();
    let field = |tag, oauth: &str, google: &str| {
        let text = xml_text(body, tag).or(json[oauth].as_str()).or(json["error"][google].as_str());
        let line = text.and_then(|text| text.lines().next()).unwrap_or_default();
        redact(line.to_owned(), secrets).trim_end_matches('.').to_owned()
    };
    let region = head.headers.get("x-amz-bucket-region").and_then(|name| name.to_str().ok());
    // The region becomes part of a host's name.
    let is_name = |name: &&str| name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-');
    Refusal {
        status: head.status,
        code: field("Code", "error", "status"),
        message: field("Message", "error_description", "message"),
        region: region.or(xml_text(body, "Region")).filter(is_name).map(str::to_owned),
    }
}

/// The text of the first `<tag>`, in a document whose values need no unescaping.
pub(super) fn xml_text<'a>(xml: &'a str, tag: &str) -> Option<&'a str> {
    xml.split_once(&format!("<{tag}>"))?.1.split('<').next()
}

pub(super) fn redact(text: String, secrets: &[String]) -> String {
    let secrets = secrets.iter().filter(|secret| !secret.is_empty());
    secrets.fold(text, |text, secret| text.replace(secret, "***"))
}
