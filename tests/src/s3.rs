//! An S3 server on loopback, inside the test's process, that records requests and fails on demand.
//!
//! `s3s` checks signatures and `s3s-fs` keeps the files. It has one bucket, whose files anyone
//! may get but not list, so the same server also stands for a plain web server.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use hyper::body::{Frame, Incoming};
use hyper::service::service_fn;
use hyper::{HeaderMap, Response};
use hyper_util::rt::TokioIo;
use keyship_store::Store;
use s3s::access::{S3Access, S3AccessContext};
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{Body, S3Result, s3_error};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

/// The server's one bucket.
pub const BUCKET: &str = "bucket";
/// The access key that it knows.
pub const ACCESS_KEY: &str = "KEYSHIPTESTACCESSKEY";
/// Its secret.
pub const SECRET_KEY: &str = "keyship-test-secret-key";

/// A request that the server received.
#[derive(Clone, Debug)]
pub struct Request {
    /// `GET`, `HEAD`, `PUT`, `POST` or `DELETE`; or `LIST` for a listing.
    pub method: String,
    /// The file's path in the bucket, or a listing's prefix.
    pub path: String,
    /// What followed the `?`.
    pub query: String,
    /// Its headers.
    pub headers: HeaderMap,
    /// Its body, if that is a form, as in a call to STS.
    pub form: String,
    /// The size of its body.
    pub bytes_in: u64,
    /// The size of the file or range that a `GET` was answered with.
    pub bytes_out: u64,
}

/// What happens to a request in place of a plain answer.
#[derive(Clone, Debug)]
pub enum Fault {
    /// It is refused with this status, as in 500.
    Status(u16),
    /// It is answered with this status and body.
    Answer(u16, String),
    /// It is refused with this status, and told that the bucket is in this region.
    WrongRegion(u16, &'static str),
    /// It is refused with 503 SlowDown.
    Throttle,
    /// The connection is closed, and the request has no effect.
    Reset,
    /// It takes effect, and then the connection is closed.
    LostReply,
    /// The connection is closed halfway through the answer's body.
    CutBody,
    /// It is served after this wait, even if the client has given up by then.
    Stall(Duration),
    /// It is served as if it lacked this header, as in `if-none-match` or `range`.
    IgnoreHeader(&'static str),
}

type Hook = Arc<dyn Fn(&Request) -> Option<Fault> + Send + Sync>;

/// Stops when it is dropped.
pub struct S3Server {
    runtime: Option<Runtime>,
    address: SocketAddr,
    state: Arc<State>,
    root: TempDir,
}

struct State {
    signed: S3Service,
    /// For requests whose headers were changed, and whose signatures therefore no longer match.
    unchecked: S3Service,
    requests: Mutex<Vec<Request>>,
    hook: Mutex<Option<Hook>>,
    /// S3 applies each request whole, which `s3s-fs` alone does not.
    atomicity: tokio::sync::RwLock<()>,
}

impl S3Server {
    /// Starts on a free port, with an empty bucket.
    pub fn start() -> Self {
        let root = TempDir::new().unwrap();
        std::fs::create_dir(root.path().join(BUCKET)).unwrap();
        let service = || S3ServiceBuilder::new(s3s_fs::FileSystem::new(root.path()).unwrap());
        let mut signed = service();
        signed.set_auth(s3s::auth::SimpleAuth::from_single(ACCESS_KEY, SECRET_KEY));
        signed.set_access(AnyoneMayGet);
        let (requests, hook, atomicity) = Default::default();
        let (signed, unchecked) = (signed.build(), service().build());
        let state = Arc::new(State { signed, unchecked, requests, hook, atomicity });

        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let address = listener.local_addr().unwrap();
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(2).enable_all().build().unwrap();
        runtime.spawn(accept(listener, state.clone()));
        Self { runtime: Some(runtime), address, state, root }
    }

    /// `http://127.0.0.1:PORT`.
    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The variables that lead a command here, or the settings for `Store::open_with`. A request
    /// is tried four times, so that a server that is down is given up on within two seconds.
    pub fn env(&self) -> Vec<(String, String)> {
        let variables = [
            ("AWS_ENDPOINT_URL", self.endpoint()),
            ("AWS_REGION", "us-east-1".into()),
            ("AWS_ACCESS_KEY_ID", ACCESS_KEY.into()),
            ("AWS_SECRET_ACCESS_KEY", SECRET_KEY.into()),
            ("KEYSHIP_STORE_RETRIES", "3".into()),
        ];
        variables.map(|(name, value)| (name.to_owned(), value)).into()
    }

    /// `s3://bucket/PATH`.
    pub fn url(&self, path: &str) -> String {
        format!("s3://{BUCKET}/{path}")
    }

    /// The same place as a plain `http://` URL.
    pub fn web_url(&self, path: &str) -> String {
        format!("{}/{BUCKET}/{path}", self.endpoint())
    }

    /// The table at `path`.
    pub fn store(&self, path: &str) -> Store {
        Store::open_with(&self.url(path), &self.env()).unwrap()
    }

    /// Where the server keeps `path`, for a test to look at or to damage.
    pub fn file(&self, path: &str) -> PathBuf {
        self.root.path().join(BUCKET).join(path)
    }

    /// Stores a file, with no request.
    pub fn put(&self, path: &str, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.file(path).parent().unwrap()).unwrap();
        std::fs::write(self.file(path), contents).unwrap();
    }

    /// How many uploads in parts were begun, and neither completed nor aborted.
    pub fn open_uploads(&self) -> usize {
        let files = std::fs::read_dir(self.root.path()).unwrap().flatten();
        files.filter(|file| file.file_name().to_string_lossy().starts_with(".upload-")).count()
    }

    /// The requests since the last call, in the order in which they were dealt with.
    pub fn take_requests(&self) -> Vec<Request> {
        std::mem::take(&mut self.state.requests.lock().unwrap())
    }

    /// Asks `hook` about every request from now on. It may block, to hold a request back.
    pub fn on_request(&self, hook: impl Fn(&Request) -> Option<Fault> + Send + Sync + 'static) {
        *self.state.hook.lock().unwrap() = Some(Arc::new(hook));
    }

    /// Gives `fault` to the next `times` requests of `method` whose path contains `part`.
    pub fn fail(&self, method: &str, part: &str, times: usize, fault: Fault) {
        let (method, part, seen) = (method.to_owned(), part.to_owned(), AtomicUsize::new(0));
        self.on_request(move |request| {
            let matches = request.method == method && request.path.contains(&part);
            (matches && seen.fetch_add(1, Ordering::SeqCst) < times).then(|| fault.clone())
        });
    }

    /// Closes the connection of every request from now on.
    pub fn go_down(&self) {
        self.on_request(|_| Some(Fault::Reset));
    }

    /// Ends all faults.
    pub fn recover(&self) {
        self.on_request(|_| None);
    }
}

impl Drop for S3Server {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

struct AnyoneMayGet;

#[async_trait::async_trait]
impl S3Access for AnyoneMayGet {
    async fn check(&self, context: &mut S3AccessContext<'_>) -> S3Result<()> {
        let is_get = matches!(context.s3_op().name(), "GetObject" | "HeadObject");
        if is_get || context.credentials().is_some() {
            Ok(())
        } else {
            Err(s3_error!(AccessDenied))
        }
    }
}

async fn accept(listener: std::net::TcpListener, state: Arc<State>) {
    let listener = TcpListener::from_std(listener).unwrap();
    loop {
        let Ok((socket, _)) = listener.accept().await else { continue };
        socket.set_nodelay(true).ok();
        let state = state.clone();
        // A task of its own, so that a client that dies does not stop its request halfway.
        let service = service_fn(move |request| {
            let answering = tokio::spawn(answer(state.clone(), request));
            async { answering.await? }
        });
        let server = hyper::server::conn::http1::Builder::new();
        tokio::spawn(server.serve_connection(TokioIo::new(socket), service));
    }
}

/// An error closes the connection.
async fn answer(
    state: Arc<State>,
    request: hyper::Request<Incoming>,
) -> io::Result<Response<Body>> {
    let (head, body) = request.into_parts();
    let body = Body::from(body).store_all_limited(usize::MAX).await.map_err(io::Error::other)?;
    let mut record = describe(&head, &body);
    let mut request = hyper::Request::from_parts(head, Body::from(body));
    let hook = state.hook.lock().unwrap().clone();
    let fault = hook.and_then(|hook| tokio::task::block_in_place(|| hook(&record)));
    let closed = || Err(io::ErrorKind::ConnectionReset.into());
    let response = match fault {
        None => state.serve(&state.signed, request).await,
        Some(Fault::Status(status)) => Ok(refusal(status, "InjectedFault")),
        Some(Fault::Answer(status, body)) => Ok(respond(status, body)),
        Some(Fault::WrongRegion(status, region)) => {
            let mut response = respond(status, String::new());
            response.headers_mut().insert("x-amz-bucket-region", region.parse().unwrap());
            Ok(response)
        }
        Some(Fault::Throttle) => Ok(refusal(503, "SlowDown")),
        Some(Fault::Reset) => closed(),
        Some(Fault::LostReply) => state.serve(&state.signed, request).await.and(closed()),
        Some(Fault::CutBody) => cut_in_half(state.serve(&state.signed, request).await?).await,
        Some(Fault::Stall(wait)) => {
            tokio::time::sleep(wait).await;
            state.serve(&state.signed, request).await
        }
        Some(Fault::IgnoreHeader(name)) => {
            request.headers_mut().remove(name);
            request.headers_mut().remove("authorization");
            state.serve(&state.unchecked, request).await
        }
    };
    if let Some(response) = response.as_ref().ok().filter(|_| record.method == "GET") {
        let length = response.headers().get("content-length");
        record.bytes_out = length.and_then(|n| n.to_str().ok()?.parse().ok()).unwrap_or(0);
    }
    state.requests.lock().unwrap().push(record);
    response
}

impl State {
    async fn serve(
        &self,
        service: &S3Service,
        request: s3s::HttpRequest,
    ) -> io::Result<Response<Body>> {
        let _guard = match request.method().is_safe() {
            true => (Some(self.atomicity.read().await), None),
            false => (None, Some(self.atomicity.write().await)),
        };
        service.call(request).await.map_err(|error| io::Error::other(format!("{error:?}")))
    }
}

fn describe(head: &hyper::http::request::Parts, body: &[u8]) -> Request {
    let query = head.uri.query().unwrap_or_default().to_owned();
    let (method, path) = if query.contains("list-type=") {
        let prefix = query.split('&').find_map(|pair| pair.strip_prefix("prefix="));
        ("LIST", prefix.unwrap_or_default().replace("%2F", "/"))
    } else {
        let path = head.uri.path().trim_start_matches('/');
        let path = path.strip_prefix(BUCKET).unwrap_or(path).trim_start_matches('/');
        (head.method.as_str(), path.to_owned())
    };
    let (method, headers) = (method.to_owned(), head.headers.clone());
    let is_form =
        headers.get("content-type").is_some_and(|t| t.as_bytes().ends_with(b"urlencoded"));
    let form = if is_form { String::from_utf8_lossy(body).into() } else { String::new() };
    Request { method, path, query, headers, form, bytes_in: body.len() as u64, bytes_out: 0 }
}

fn refusal(status: u16, code: &str) -> Response<Body> {
    respond(status, format!("<Error><Code>{code}</Code></Error>"))
}

fn respond(status: u16, body: String) -> Response<Body> {
    Response::builder().status(status).body(body.into()).unwrap()
}

async fn cut_in_half(response: Response<Body>) -> io::Result<Response<Body>> {
    let (head, mut body) = response.into_parts();
    let whole = body.store_all_limited(usize::MAX).await.map_err(io::Error::other)?;
    let half = stream::iter([Ok(Frame::data(whole.slice(..whole.len() / 2)))]);
    let cut = stream::once(async {
        // Lets the first half leave.
        tokio::time::sleep(Duration::from_millis(20)).await;
        Err::<Frame<Bytes>, io::Error>(io::ErrorKind::ConnectionReset.into())
    });
    let body = http_body_util::StreamBody::new(half.chain(cut));
    Ok(Response::from_parts(head, Body::http_body_unsync(body)))
}
