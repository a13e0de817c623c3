//! A web server on loopback that serves a folder, with the habits of other people's servers.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use flate2::Compression;
use flate2::write::GzEncoder;

#[derive(Clone, Debug)]
pub(crate) struct Request {
    pub(crate) method: String,
    /// The path and the query.
    pub(crate) target: String,
    /// By their names in lower case.
    pub(crate) headers: HashMap<String, String>,
}

/// How one request is answered. The default is as a good static server would.
#[derive(Clone, Default)]
pub(crate) struct Manner {
    /// Answers with this status and no file.
    pub(crate) refuses: Option<u16>,
    pub(crate) redirects_to: Option<String>,
    pub(crate) forbids_missing_files: bool,
    pub(crate) omits_length: bool,
    pub(crate) ignores_range: bool,
    pub(crate) gzips: bool,
}

/// Stops when it is dropped.
pub(crate) struct WebServer {
    address: SocketAddr,
    requests: Arc<Mutex<Vec<Request>>>,
    is_stopped: Arc<AtomicBool>,
}

impl WebServer {
    pub(crate) fn start(
        root: &Path,
        manner: impl Fn(&Request) -> Manner + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (requests, is_stopped): (Arc<Mutex<_>>, Arc<AtomicBool>) = Default::default();
        let address = listener.local_addr().unwrap();
        let server = Self { address, requests: requests.clone(), is_stopped: is_stopped.clone() };
        let root = PathBuf::from(root);
        let serve = Arc::new(move |socket: TcpStream| {
            let request = read_request(&socket)?;
            requests.lock().unwrap().push(request.clone());
            answer(&root, &request, &manner(&request), &socket).ok()
        });
        thread::spawn(move || {
            for socket in listener.incoming().flatten().take_while(|_| !is_stopped.load(SeqCst)) {
                let serve = serve.clone();
                thread::spawn(move || serve(socket));
            }
        });
        server
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://{}/{path}", self.address)
    }

    /// The requests since the last call.
    pub(crate) fn take_requests(&self) -> Vec<Request> {
        std::mem::take(&mut self.requests.lock().unwrap())
    }
}

impl Drop for WebServer {
    fn drop(&mut self) {
        self.is_stopped.store(true, SeqCst);
        TcpStream::connect(self.address).ok();
    }
}

fn read_request(socket: &TcpStream) -> Option<Request> {
    let mut lines = BufReader::new(socket).lines().map_while(Result::ok);
    let first = lines.next()?;
    let mut words = first.split(' ').map(str::to_owned);
    let headers = lines.map_while(|line| {
        line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.to_owned()))
    });
    Some(Request { method: words.next()?, target: words.next()?, headers: headers.collect() })
}

fn answer(root: &Path, request: &Request, manner: &Manner, mut to: &TcpStream) -> io::Result<()> {
    let file = std::fs::read(root.join(request.target[1..].split('?').next().unwrap()));
    let range = request.headers.get("range").filter(|_| !manner.ignores_range).map(|range| {
        let (first, last) = range["bytes=".len()..].split_once('-').unwrap();
        (first.parse::<usize>().unwrap(), last.parse::<usize>().unwrap())
    });
    let mut headers = String::from("Connection: close\r\nETag: \"tag\"\r\n");
    let (status, mut body) = match (manner.refuses, &manner.redirects_to, file, range) {
        (Some(status), ..) => (status, Vec::new()),
        (_, Some(location), ..) => {
            headers += &format!("Location: {location}\r\n");
            (302, Vec::new())
        }
        (_, _, Err(_), _) => (if manner.forbids_missing_files { 403 } else { 404 }, Vec::new()),
        (_, _, Ok(file), None) => (200, file),
        (_, _, Ok(file), Some((first, _))) if first >= file.len() => (416, Vec::new()),
        (_, _, Ok(file), Some((first, last))) => {
            let last = last.min(file.len() - 1);
            headers += &format!("Content-Range: bytes {first}-{last}/{}\r\n", file.len());
            (206, file[first..=last].to_vec())
        }
    };
    if manner.gzips {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(&body)?;
        body = encoder.finish()?;
        headers += "Content-Encoding: gzip\r\n";
    }
    if !manner.omits_length {
        headers += &format!("Content-Length: {}\r\n", body.len());
    }
    to.write_all(format!("HTTP/1.1 {status} \r\n{headers}\r\n").as_bytes())?;
    if request.method == "HEAD" { Ok(()) } else { to.write_all(&body) }
}
