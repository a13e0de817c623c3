//! A web server on loopback that costs next to nothing, so that what is timed is its client.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

/// Serves a folder until the process ends.
pub struct Server {
    pub address: SocketAddr,
    gets: Arc<AtomicU64>,
}

impl Server {
    pub fn start(root: &Path) -> io::Result<Self> {
        let (listener, root) = (TcpListener::bind("127.0.0.1:0")?, root.to_owned());
        let server = Self { address: listener.local_addr()?, gets: Arc::default() };
        let gets = server.gets.clone();
        thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let (root, gets) = (root.clone(), gets.clone());
                thread::spawn(move || serve(&socket, &root, &gets));
            }
        });
        Ok(server)
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The GETs so far.
    pub fn gets(&self) -> u64 {
        self.gets.load(Relaxed)
    }
}

/// The lines of a request's or an answer's head, in lower case.
pub fn read_head(input: &mut impl BufRead) -> io::Result<Vec<String>> {
    let lines = input.lines().take_while(|line| !line.as_ref().is_ok_and(String::is_empty));
    lines.map(|line| Ok(line?.to_lowercase())).collect()
}

fn serve(mut socket: &TcpStream, root: &Path, gets: &AtomicU64) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let mut input = BufReader::new(socket);
    loop {
        let head = read_head(&mut input)?;
        let mut words = head.iter().flat_map(|line| line.split(' '));
        let (Some(method), Some(path)) = (words.next(), words.next()) else { return Ok(()) };
        gets.fetch_add((method == "get").into(), Relaxed);
        let path = Some(path.trim_start_matches('/')).filter(|path| !path.contains(".."));
        let Some(mut file) = path.and_then(|path| File::open(root.join(path)).ok()) else {
            socket.write_all(b"HTTP/1.1 404 Not Found\r\ncontent-length: 0\r\n\r\n")?;
            continue;
        };
        let size = file.metadata()?.len();
        let range = head.iter().find_map(|line| {
            let (first, last) = line.strip_prefix("range: bytes=")?.split_once('-')?;
            Some((first.parse::<u64>().ok()?, last.parse::<u64>().ok()?))
        });
        let (status, length) = match range {
            Some((first, last)) => {
                file.seek(SeekFrom::Start(first))?;
                (
                    format!("206 Partial Content\r\ncontent-range: bytes {first}-{last}/{size}"),
                    last + 1 - first,
                )
            }
            None => ("200 OK".into(), size),
        };
        socket.write_all(
            format!("HTTP/1.1 {status}\r\ncontent-length: {length}\r\n\r\n").as_bytes(),
        )?;
        if method == "get" {
            io::copy(&mut file.take(length), &mut socket)?;
        }
    }
}
