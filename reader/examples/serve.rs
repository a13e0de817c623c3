//! A small HTTP service that follows a table with a text or integer key.
//!
//! ```text
//! cargo run -p keyship-reader --example serve --features serde,sync -- TABLE CACHE_DIR [ADDRESS]
//! curl localhost:8080/rows/FRA
//! curl localhost:8080/status
//! ```

use std::error::Error;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use keyship_reader::{DataType, ErrorKind, Replica};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

const THREADS: usize = 16;

fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1);
    let (Some(url), Some(cache_dir)) = (arguments.next(), arguments.next()) else {
        return Err("usage: serve TABLE CACHE_DIR [ADDRESS]".into());
    };
    let replica = Replica::builder(url, cache_dir)
        .poll_interval(Duration::from_secs(2))
        .on_swap(|table| eprintln!("now serving version {}", table.version()))
        .start()?;
    let listener = TcpListener::bind(arguments.next().as_deref().unwrap_or("127.0.0.1:8080"))?;
    println!("listening on {}", listener.local_addr()?);
    std::thread::scope(|scope| {
        for _ in 0..THREADS {
            // A client that goes away spoils only its own request.
            scope.spawn(|| {
                listener.incoming().flatten().for_each(|client| drop(serve(&replica, client)))
            });
        }
    });
    Ok(())
}

fn serve(replica: &Replica, mut client: TcpStream) -> io::Result<()> {
    client.set_read_timeout(Some(Duration::from_secs(5)))?;
    let lines = BufReader::new((&client).take(16 << 10)).lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let path = head.first().and_then(|line| line.strip_prefix("GET ")?.split(' ').next());
    let (code, body) = match path.map(|path| (path, path.strip_prefix("/rows/"))) {
        Some(("/status", _)) => (200, status(replica)),
        Some((_, Some(key))) => match row(replica, &percent_decode_str(key).decode_utf8_lossy()) {
            Ok(Some(row)) => (200, row),
            Ok(None) => (404, Value::Null),
            Err(error) if error.kind() == ErrorKind::FixCall => (400, error.to_string().into()),
            Err(error) => (503, error.to_string().into()),
        },
        _ => (404, "try /rows/KEY or /status".into()),
    };
    let headers = "content-type: application/json\r\nconnection: close";
    client.write_all(format!("HTTP/1.1 {code} \r\n{headers}\r\n\r\n{body}\n").as_bytes())
}

fn row(replica: &Replica, key: &str) -> keyship_reader::Result<Option<Value>> {
    // One snapshot a request: all that is read from it is of one version.
    let table = replica.snapshot();
    let is_text = table.key_columns().all(|column| column.data_type == DataType::Text);
    let found = match key.parse::<i128>() {
        Ok(number) if !is_text => table.get(number)?,
        _ => table.get(key)?,
    };
    found.map(|row| row.deserialize()).transpose()
}

fn status(replica: &Replica) -> Value {
    let status = replica.status();
    json!({
        "version": status.version,
        "age_seconds": status.age.as_secs(),
        "newest_seen": status.newest_seen,
        "last_error": status.last_error.map(|error| error.to_string()),
    })
}
