//! Tables and inputs behind other people's web servers: the right rows, or a clear error.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use keyship::ErrorKind;
use keyship_artifacts::{FileInfo, Version, paths};
use keyship_reader::{Remote, Replica};
use keyship_store::{Download, Downloader, Store, block_on};
use keyship_tests::Sandbox;
use keyship_tests::s3::{Fault, S3Server};

use crate::fixture::refused;
use crate::web_server::{Manner, Request, WebServer};

/// The table `t`, in whose version N the key `a` has the value N, and the input of version 3.
fn three_versions() -> Sandbox {
    let sandbox = Sandbox::new().with_env([("KEYSHIP_STORE_RETRIES", "0")]);
    for version in 1..=3 {
        let rows: String = (0..500).map(|n| format!("key{n},{n}\n")).collect();
        sandbox.write("in.csv", format!("k,v\na,{version}\n{rows}"));
        sandbox.run("build in.csv --key k --to t --shards 1").ok();
    }
    sandbox
}

fn open(url: &str) -> Store {
    Store::open_with(url, &[("KEYSHIP_STORE_RETRIES".into(), "0".into())]).unwrap()
}

/// Asserts that each command that reads finds version 3 and all that gc left.
#[track_caller]
fn assert_every_command_works(sandbox: &Sandbox, url: &str) {
    let run = |line: &str| sandbox.run(&line.replace("URL", url));
    assert_eq!(run("get URL a").ok().json()["v"], "3");
    assert_eq!(run("scan URL").ok().json_lines().len(), 501);
    assert_eq!(run("versions URL --all --json").ok().stdout, run("versions t --all --json").stdout);
    run("verify URL").ok();
    run("info URL").ok();
    fs::remove_dir_all(sandbox.path("cache")).ok();
    run("sync URL cache").ok();
    assert_eq!(run("get cache a").ok().json()["v"], "3");
}

fn gzips_unless_told_not_to(request: &Request) -> Manner {
    let gzips = request.headers.get("accept-encoding").is_none_or(|coding| coding != "identity");
    Manner { gzips, ..Manner::default() }
}

fn refuses_head<const STATUS: u16>(request: &Request) -> Manner {
    Manner { refuses: (request.method == "HEAD").then_some(STATUS), ..Manner::default() }
}

const MANNERS: [fn(&Request) -> Manner; 9] = [
    refuses_head::<403>,
    refuses_head::<404>,
    refuses_head::<405>,
    refuses_head::<501>,
    gzips_unless_told_not_to,
    |_| Manner { omits_length: true, ..Manner::default() },
    |_| Manner { ignores_range: true, ..Manner::default() },
    |_| Manner { omits_length: true, ignores_range: true, ..Manner::default() },
    |_| Manner { forbids_missing_files: true, ..Manner::default() },
];

#[test]
fn every_command_reads_the_newest_version_from_any_ordinary_server() {
    let sandbox = three_versions();
    sandbox.run("gc t --keep 2 --grace 0s").ok();
    // A hint that is behind leaves the rest to the probes.
    sandbox.write("t/latest", "1");
    let digest = |table: &str| sandbox.run(&format!("info {table} --json")).json()["digest"].take();
    for (nth, manner) in MANNERS.into_iter().enumerate() {
        let server = WebServer::start(&sandbox.path(""), manner);
        assert_every_command_works(&sandbox, &server.url("t"));
        let input = server.url("in.csv");
        sandbox.run(&format!("build {input} --key k --to copy{nth} --shards 1")).ok();
        assert_eq!(digest(&format!("copy{nth}")).as_str().unwrap(), digest("t"));
    }
}

#[test]
fn large_and_empty_files_come_whole_and_sized_from_any_ordinary_server() {
    let sandbox = Sandbox::new();
    // More than is buffered of a reply that has no length.
    let large: Vec<u8> = (0..=250).collect::<Vec<u8>>().repeat(72_000);
    for contents in [&large[..], &[]] {
        sandbox.write("t/file", contents);
        for manner in &MANNERS[5..8] {
            let server = WebServer::start(&sandbox.path(""), *manner);
            let (store, info) = (open(&server.url("t")), FileInfo::of(contents));
            assert_eq!(block_on(store.size("file")), Ok(Some(info.bytes)));
            assert_eq!(block_on(store.read_verified("file", info, |_| Ok(()))), Ok(()));
            assert!(block_on(store.read_file("file", info.bytes)).unwrap() == contents);
            for bytes in [info.bytes + 1, info.bytes.wrapping_sub(1).min(info.bytes + 2)] {
                let read = store.read_verified("file", FileInfo { bytes, ..info }, |_| Ok(()));
                assert_eq!(refused(block_on(read), &["t/file: damaged"]), ErrorKind::FetchAgain);
            }
        }
    }
}

#[test]
fn no_refusal_of_a_probe_is_taken_for_the_end_of_the_log() {
    let sandbox = three_versions();
    sandbox.write("t/latest", "1");
    for status in [400, 401, 403, 405, 429, 500, 501, 503] {
        for path in [paths::log_entry(Version(2)), paths::LATEST.into()] {
            let refused_path = path.clone();
            let server = WebServer::start(&sandbox.path(""), move |request| Manner {
                refuses: request.target.ends_with(&refused_path).then_some(status),
                ..Manner::default()
            });
            let kind = refused(
                block_on(open(&server.url("t")).latest()),
                &[&path, &format!("answered {status}")],
            );
            assert_eq!(kind == ErrorKind::Retry, [429, 500, 503].contains(&status));
        }
    }
}

#[test]
fn a_signature_that_lapses_is_not_taken_for_missing_files() {
    static HAS_LAPSED: AtomicBool = AtomicBool::new(false);
    let sandbox = three_versions();
    let server = WebServer::start(&sandbox.path(""), |_| Manner {
        refuses: HAS_LAPSED.load(SeqCst).then_some(403),
        forbids_missing_files: true,
        ..Manner::default()
    });
    let store = open(&server.url("t"));
    let manifest = block_on(store.published(None)).unwrap().entry.manifest;
    HAS_LAPSED.store(true, SeqCst);
    refused(block_on(store.manifest_if_present(manifest)), &["403", "check the credentials"]);
}

#[test]
fn a_bucket_that_cannot_be_listed_or_refuses_head_is_read_after_a_gc() {
    let server = S3Server::start();
    let sandbox = three_versions().with_env(server.env());
    sandbox.run("gc t --keep 2 --grace 0s").ok();
    for file in sandbox.files("t") {
        let path = file.strip_prefix(sandbox.path("")).unwrap();
        server.put(path.to_str().unwrap(), fs::read(&file).unwrap());
    }
    for head_status in [None, Some(403), Some(405), Some(501)] {
        let root = server.file("");
        server.on_request(move |request| match request.method.as_str() {
            "HEAD" if head_status.is_some() => head_status.map(Fault::Status),
            "GET" | "HEAD" if root.join(&request.path).exists() => None,
            _ => Some(Fault::Answer(403, "<Code>AccessDenied</Code>".into())),
        });
        assert_every_command_works(&sandbox, &server.url("t"));
    }
    let shard = sandbox.files("t/shards").remove(0);
    let shard = shard.strip_prefix(sandbox.path("")).unwrap().to_str().unwrap();
    fs::remove_file(server.file(shard)).unwrap();
    sandbox.run("verify s3://bucket/t").says(&[shard, "missing, or not ours to read"]);
}

#[test]
fn a_lost_newest_entry_is_noticed_by_every_reader_of_every_store() {
    let server = S3Server::start();
    let sandbox = Sandbox::new().with_env(server.env());
    for version in 1..=2 {
        sandbox.write("in.csv", format!("k,v\na,{version}\n"));
        sandbox.run("build in.csv --key k --to s3://bucket/t").ok();
    }
    let folder = server.file("t").display().to_string();
    let manner = |_: &Request| Manner { forbids_missing_files: true, ..Manner::default() };
    let cdn = WebServer::start(&server.file(""), manner);
    for version in [Version(2), Version(1)] {
        fs::remove_file(server.file("t").join(paths::log_entry(version))).unwrap();
        let words = [&paths::log_entry(Version(2)), "it is missing, though"];
        for url in [server.url("t"), server.web_url("t"), cdn.url("t"), folder.clone()] {
            for line in ["get URL a", "scan URL", "info URL", "sync URL cache"] {
                sandbox.run(&line.replace("URL", &url)).fails(&words);
            }
            sandbox.run(&format!("verify {url}")).says(&words);
            let replica = Replica::builder(&url, sandbox.path("replica")).settings(server.env());
            assert_eq!(refused(replica.start(), &words), ErrorKind::FetchAgain);
            refused(block_on(Remote::options().settings(server.env()).open(&url)), &words);
            let store = Store::open_with(&url, &server.env()).unwrap();
            assert_eq!(block_on(store.highest_number()), Ok(Some(Version(2))));
        }
        for line in ["build in.csv --key k --to s3://bucket/t", "update s3://bucket/t in.csv"] {
            sandbox.run(line).fails(&words);
        }
    }
}

#[test]
fn one_whole_reply_to_a_range_does_not_turn_ranges_off() {
    let sandbox = Sandbox::new();
    sandbox.write("t/file", "0123456789");
    let is_first = AtomicBool::new(true);
    let server = WebServer::start(&sandbox.path(""), move |_| Manner {
        ignores_range: is_first.swap(false, SeqCst),
        ..Manner::default()
    });
    let store = open(&server.url("t"));
    assert_eq!(block_on(store.read_range("file", 3..7)).unwrap(), "3456");
    assert_eq!(block_on(store.read_range("file", 1..3)).unwrap(), "12");
    let ranges = server.take_requests().into_iter().map(|mut r| r.headers.remove("range").unwrap());
    assert_eq!(ranges.collect::<Vec<_>>(), ["bytes=3-6", "bytes=1-2"]);
}

#[test]
fn a_server_that_compresses_though_told_not_to_is_named_and_the_table_is_not_called_damaged() {
    let sandbox = three_versions();
    let gzips = |_: &Request| Manner { gzips: true, ..Manner::default() };
    let server = WebServer::start(&sandbox.path(""), gzips);
    let read = block_on(open(&server.url("t")).published(None));
    assert_eq!(refused(read, &["the server compressed it with gzip"]), ErrorKind::FixCall);
}

#[test]
fn neither_a_signed_query_nor_a_password_follows_a_redirect_to_another_server() {
    let sandbox = three_versions();
    let path_of = |request: &Request| request.target.split('?').next().unwrap().to_owned();
    let mirror = WebServer::start(&sandbox.path(""), move |request| Manner {
        redirects_to: path_of(request).strip_prefix("/moved").map(str::to_owned),
        ..Manner::default()
    });
    let moved = mirror.url("moved");
    let origin = WebServer::start(&sandbox.path(""), move |request| Manner {
        redirects_to: Some(moved.clone() + &path_of(request)),
        ..Manner::default()
    });
    for url in ["t?sig=hunter2", "t"].map(|path| origin.url(path).replace("://", "://me:pw@")) {
        assert_eq!(block_on(open(&url).latest()), Ok(Some(Version(3))));
    }
    let azure = [
        ("AZURE_STORAGE_ACCOUNT_NAME", "account".to_owned()),
        ("AZURE_STORAGE_SAS_TOKEN", "sig=hunter2".into()),
        ("AZURE_STORAGE_ENDPOINT", origin.url("")),
    ];
    let azure = Store::open_with("az://container/t", &azure.map(|(n, v)| (n.into(), v))).unwrap();
    assert_eq!(block_on(azure.read_if_present("absent", 1)), Ok(None));

    let sent = origin.take_requests();
    assert!(sent[0].headers.contains_key("authorization"));
    assert!([&sent[0], &sent[sent.len() - 1]].iter().all(|r| r.target.ends_with("?sig=hunter2")));
    let passed_on = format!("{:?}", mirror.take_requests());
    assert!(passed_on.contains("container/t/absent"), "{passed_on}");
    assert!(!passed_on.contains("hunter2") && !passed_on.contains("authorization"), "{passed_on}");
}

#[test]
fn a_redirect_in_a_circle_is_an_error() {
    let sandbox = Sandbox::new();
    let circle = |_: &Request| Manner { redirects_to: Some("/again".into()), ..Manner::default() };
    let server = WebServer::start(&sandbox.path(""), circle);
    refused(block_on(open(&server.url("t")).latest()), &["t/latest", "redirects in a circle"]);
}

#[test]
fn a_download_resumes_and_gets_past_a_missing_patch_with_or_without_ranges() {
    let sandbox = Sandbox::new();
    // Two ranges.
    let contents: Vec<u8> = (0..=250).collect::<Vec<u8>>().repeat(17_000);
    let FileInfo { bytes, digest } = FileInfo::of(&contents);
    sandbox.write("t/file", &contents);
    for ignores_range in [false, true] {
        let manner = move |_: &Request| Manner { ignores_range, ..Manner::default() };
        let server = WebServer::start(&sandbox.path(""), manner);
        let (begun, patch) = (sandbox.path("begun"), sandbox.path("patch"));
        let files = [
            Download { path: "patch".into(), target: patch.clone(), bytes, digest: None },
            Download { path: "file".into(), target: begun.clone(), bytes, digest: Some(digest) },
        ];
        for order in [[1, 0], [0, 1]] {
            fs::write(&begun, &contents[..1000]).unwrap();
            let downloader = Downloader::durable(open(&server.url("t")), 0);
            block_on(downloader.download(&order.map(|nth| files[nth].clone()))).unwrap();
            assert!(fs::read(&begun).unwrap() == contents && !patch.exists());
            assert_eq!(downloader.downloaded.load(SeqCst), bytes - 1000);
        }
    }
}
