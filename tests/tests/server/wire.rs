//! Plain clients of both protocols, which show exactly what the server sent.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::Value;

pub(crate) fn socket(address: &str) -> TcpStream {
    let socket = TcpStream::connect(address).unwrap();
    socket.set_nodelay(true).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    socket.set_write_timeout(Some(Duration::from_secs(60))).unwrap();
    socket
}

/// A request as an array of strings.
pub(crate) fn encode(words: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<u8> {
    let word = |word: &[u8]| [format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat();
    let words: Vec<_> = words.into_iter().map(|each| word(each.as_ref())).collect();
    [format!("*{}\r\n", words.len()).into_bytes(), words.concat()].concat()
}

fn line(input: &mut impl BufRead) -> String {
    let mut line = String::new();
    input.read_line(&mut line).unwrap();
    line.strip_suffix("\r\n")
        .unwrap_or_else(|| panic!("the connection ended after {line:?}"))
        .into()
}

pub(crate) struct Redis<S = TcpStream>(pub(crate) BufReader<S>);

impl Redis {
    pub(crate) fn connect(address: &str) -> Self {
        Self(BufReader::new(socket(address)))
    }
}

impl<S: Read + Write> Redis<S> {
    pub(crate) fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// Sends `line`, split at spaces, and reads its reply.
    pub(crate) fn ask(&mut self, line: &str) -> String {
        self.send(encode(line.split(' '))).reply()
    }

    /// Asserts each reply, or its start where that ends in `...`.
    #[track_caller]
    pub(crate) fn check(&mut self, exchanges: &[(&str, &str)]) {
        for (line, expected) in exchanges {
            let reply = self.ask(line);
            let is_right = expected
                .strip_suffix("...")
                .map_or(reply == *expected, |start| reply.starts_with(start));
            assert!(is_right, "{line}: got {reply}, not {expected}");
        }
    }

    /// One reply in a form that keeps its types: `'text'`, `[a b]`, `%[key value]`, and the others
    /// as they were sent, as in `:1`, `+OK` and `$-1`.
    pub(crate) fn reply(&mut self) -> String {
        let head = line(&mut self.0);
        match (&head[..1], head[1..].parse::<usize>()) {
            ("$" | "=", Ok(length)) => {
                let mut bytes = vec![0; length + 2];
                self.0.read_exact(&mut bytes).unwrap();
                assert_eq!(bytes.split_off(length), b"\r\n");
                let text = String::from_utf8(bytes)
                    .unwrap_or_else(|bytes| bytes.as_bytes().escape_ascii().to_string());
                format!("'{text}'")
            }
            (mark @ ("*" | "%" | "~"), Ok(count)) => {
                let items: Vec<_> = (0..if mark == "%" { 2 * count } else { count })
                    .map(|_| self.reply())
                    .collect();
                format!("{}[{}]", mark.trim_matches('*'), items.join(" "))
            }
            _ => head,
        }
    }

    /// One step of a `SCAN`: the next cursor, and the keys.
    pub(crate) fn scan(&mut self, cursor: &str, options: &str) -> (String, Vec<String>) {
        let reply = self.ask(format!("SCAN {cursor} {options}").trim_end());
        assert!(reply.starts_with('['), "{reply}");
        let mut strings = reply.split('\'').skip(1).step_by(2).map(str::to_owned);
        (strings.next().unwrap(), strings.collect())
    }

    /// The keys of a `SCAN` from `cursor` to its end, sorted.
    pub(crate) fn scan_on(&mut self, cursor: &str, options: &str) -> Vec<String> {
        let (mut cursor, mut all) = (cursor.to_owned(), Vec::new());
        loop {
            let keys;
            (cursor, keys) = self.scan(&cursor, options);
            all.extend(keys);
            if cursor == "0" {
                all.sort();
                return all;
            }
        }
    }

    /// What is left to read when the server has closed the connection.
    pub(crate) fn rest(&mut self) -> String {
        rest(&mut self.0)
    }
}

fn rest(input: &mut impl Read) -> String {
    let mut rest = Vec::new();
    if let Err(error) = input.read_to_end(&mut rest) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8_lossy(&rest).into()
}

pub(crate) struct Http<S = TcpStream>(pub(crate) BufReader<S>);

#[derive(Debug)]
pub(crate) struct Answer {
    pub(crate) status: u16,
    headers: Vec<(String, String)>,
    pub(crate) body: Vec<u8>,
}

impl Http {
    pub(crate) fn connect(address: &str) -> Self {
        Self(BufReader::new(socket(address)))
    }
}

impl<S: Read + Write> Http<S> {
    pub(crate) fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// Every answer is held against the OpenAPI file.
    pub(crate) fn request(
        &mut self,
        method: &str,
        target: &str,
        headers: &[&str],
        body: &str,
    ) -> Answer {
        let mut head = format!("{method} {target} HTTP/1.1\r\nContent-Length: {}\r\n", body.len());
        let host =
            headers.iter().all(|header| !header.starts_with("Host")).then_some(&"Host: localhost");
        head.extend(headers.iter().chain(host).map(|header| format!("{header}\r\n")));
        let answer = self.send(format!("{head}\r\n{body}")).answer();
        crate::openapi::check(method, target, &answer);
        answer
    }

    pub(crate) fn answer(&mut self) -> Answer {
        let status = line(&mut self.0)[9..12].parse().unwrap();
        let lines =
            std::iter::repeat_with(|| line(&mut self.0)).take_while(|line| !line.is_empty());
        let pair = |line: String| {
            line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.into()))
        };
        let mut answer =
            Answer { status, headers: lines.filter_map(pair).collect(), body: Vec::new() };
        answer.body = vec![0; answer.header("content-length").unwrap().parse().unwrap()];
        self.0.read_exact(&mut answer.body).unwrap();
        answer
    }

    pub(crate) fn rest(&mut self) -> String {
        rest(&mut self.0)
    }
}

impl Answer {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|header| header.0 == name).map(|header| &*header.1)
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body)
            .unwrap_or_else(|error| panic!("{error}: {}", self.text()))
    }

    /// Asserts an error whose message holds `part`.
    #[track_caller]
    pub(crate) fn fails(&self, status: u16, code: &str, part: &str) {
        let json = self.json();
        assert_eq!((self.status, json["code"].as_str()), (status, Some(code)), "{json}");
        assert!(json["message"].as_str().unwrap().contains(part), "{json}");
    }
}
