//! The real binary: looking after a table, racing, failing at every request, and being killed.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Stdio;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use keyship_tests::faults::damage_byte;
use keyship_tests::s3::{ACCESS_KEY, Fault, Request, S3Server, SECRET_KEY};
use keyship_tests::{Run, Sandbox};
use serde_json::{Value, json};

/// Writes an input whose every value is `day`, and returns the command that builds it.
fn build_line(sandbox: &Sandbox, table: &str, day: usize, rows: usize) -> String {
    let lines: String = (0..rows).map(|row| format!("key{row},{day}\n")).collect();
    sandbox.write(&format!("{day}.csv"), format!("k,day\n{lines}"));
    let shards = rows.div_ceil(500);
    format!("build {day}.csv --key k --shards {shards} --workers 1 --to {table}")
}

fn build(sandbox: &Sandbox, table: &str, day: usize) -> Run {
    sandbox.run(&build_line(sandbox, table, day, 50))
}

/// The day that the newest version holds, once all of it has been verified. A bucket is read
/// through the server's own folder, which is a table too.
#[track_caller]
fn verified_day(sandbox: &Sandbox, dir: &Path) -> usize {
    let table = dir.display();
    sandbox.run(&format!("verify {table}")).ok();
    let row = sandbox.run(&format!("get {table} key7")).ok().json();
    row["day"].as_str().unwrap().parse().unwrap()
}

fn on_s3() -> (S3Server, Sandbox, String) {
    let server = S3Server::start();
    let (sandbox, table) = (Sandbox::new().with_env(server.env()), server.url("t"));
    (server, sandbox, table)
}

#[test]
fn an_operator_lists_rolls_back_holds_releases_and_collects() {
    let (server, sandbox, in_bucket) = on_s3();
    for (table, dir) in [("t", sandbox.path("t")), (&in_bucket, server.file("t"))] {
        let run = |line: &str| {
            sandbox.run(&line.replace("TABLE", table).replace("DIR", dir.to_str().unwrap()))
        };
        for command in ["versions", "rollback", "release", "gc"] {
            run(&format!("{command} TABLE")).fails(&["no table here"]);
        }
        build(&sandbox, table, 1).ok();
        build(&sandbox, table, 2).ok();
        sandbox.run(&build_line(&sandbox, table, 3, 10)).exits(3).says(&["under half", "--force"]);
        run("rollback TABLE 9").fails(&["no version 9"]);
        assert!(run("rollback TABLE --hold").ok().stdout.contains("rows of version 1"));
        build(&sandbox, table, 3).exits(3).says(&["held", "keyship release"]);
        assert_eq!(verified_day(&sandbox, &dir), 1);
        assert!(run("versions TABLE").ok().stdout.contains("rollback to 1, held"));
        assert_eq!(run("release TABLE --json").ok().json()["version"], 4);
        build(&sandbox, table, 3).ok();

        let versions = run("versions TABLE --json").ok().json();
        assert_eq!(versions[0]["digest"], versions[2]["digest"]);
        assert_eq!(versions[4]["digest"], run("info DIR --json").ok().json()["digest"]);
        assert!(versions[4]["created"].as_str().unwrap().ends_with('Z'));
        assert!(run("gc TABLE --keep 1").ok().stdout.contains("nothing to delete"));
        assert!(run("gc TABLE --keep 1 --grace 0s --dry-run").ok().stdout.contains("versions 1-4"));
        run("get DIR key7 --version 2").ok();
        run("gc TABLE --keep 1 --grace 0s").ok();
        run("get DIR key7 --version 2").fails(&["version 2", "collected"]);
        assert_eq!(run("versions TABLE --json").ok().json(), json!([versions[4]]));
        assert_eq!(run("versions TABLE --all --json").ok().json()[0]["state"], "collected");
        assert_eq!(verified_day(&sandbox, &dir), 3);
    }
}

#[test]
fn a_repair_mends_what_verify_found_and_a_plain_rebuild_would_reuse() {
    let (server, sandbox, in_bucket) = on_s3();
    for (table, dir) in [("t", sandbox.path("t")), (&in_bucket, server.file("t"))] {
        build(&sandbox, table, 1).ok();
        let shard = dir.join("shards").read_dir().unwrap().next().unwrap().unwrap().path();
        damage_byte(shard.join("data.bin"), 5);
        build(&sandbox, table, 1).ok();
        sandbox.run(&format!("verify {}", dir.display())).fails(&["data.bin", "--repair"]);
        sandbox.run(&format!("{} --repair", build_line(&sandbox, table, 1, 50))).ok();
        assert_eq!(verified_day(&sandbox, &dir), 1);
    }
}

#[test]
fn gc_in_another_process_leaves_an_open_table_its_files() {
    let sandbox = Sandbox::new();
    build(&sandbox, "t", 1).ok();
    let open = keyship_reader::Table::open(sandbox.path("t")).unwrap();
    build(&sandbox, "t", 2).ok();
    let gc = || sandbox.run("gc t --keep 1 --grace 0s --json").ok().json();
    assert_eq!(gc()["versions_in_use"], json!([1]));
    assert_eq!(open.get("key7").unwrap().unwrap().as_bytes(), b"1");
    drop(open);
    assert_eq!(gc()["versions_collected"], json!([1]));
}

#[test]
fn of_two_racing_builds_the_loser_exits_2_and_names_the_winner() {
    let (server, sandbox, table) = on_s3();
    build(&sandbox, &table, 1).ok();
    let ((arrived, arrival), (resume, resumed)) = (mpsc::channel(), mpsc::channel());
    let first_commit = Mutex::new(Some(resumed));
    server.on_request(move |request| {
        let commits = request.method == "PUT" && request.path.contains("log/");
        let resumed = commits.then(|| first_commit.lock().unwrap().take())??;
        arrived.send(()).ok().and(resumed.recv().ok()).and(None)
    });
    thread::scope(|scope| {
        let slow = scope.spawn(|| build(&sandbox, &table, 2));
        arrival.recv_timeout(Duration::from_secs(60)).unwrap();
        let winner = sandbox.run(&format!("{} --json", build_line(&sandbox, &table, 3, 50)));
        resume.send(()).unwrap();
        let digest = winner.ok().json()["digest"].clone();
        slow.join().unwrap().fails(&["version 2", digest.as_str().unwrap()]);
    });
    assert_eq!(verified_day(&sandbox, &server.file("t")), 3);
}

#[test]
fn whichever_request_of_a_build_fails_the_last_version_verifies_and_the_rerun_succeeds() {
    let (server, sandbox, table) = on_s3();
    let sandbox = sandbox.with_env([("KEYSHIP_STORE_RETRIES", "0")]);
    build(&sandbox, &table, 0).ok();
    for day in 1.. {
        let count = Arc::new(AtomicUsize::new(0));
        let counted = count.clone();
        // One request takes effect unknown to the build, and the store is gone from then on.
        server.on_request(move |request| {
            // The many requests that race create-if-absent are all alike, and are not counted.
            let races =
                request.path.contains("leases/") && request.headers.contains_key("if-none-match");
            match counted.fetch_add(usize::from(!races), SeqCst) + usize::from(!races) {
                n if n < day => None,
                n => Some(if n == day { Fault::LostReply } else { Fault::Status(500) }),
            }
        });
        let run = build(&sandbox, &table, day);
        server.recover();
        if count.load(SeqCst) < day {
            return assert!(run.status == Some(0) && day > 20);
        }
        let now = verified_day(&sandbox, &server.file("t"));
        run.exits(if now == day && !run.stderr.contains("cannot tell") { 0 } else { 2 });
        assert!(now == day || now == day - 1);
        assert_eq!(sandbox.files("tmp"), Vec::<std::path::PathBuf>::new());
        let rerun = sandbox.run(&format!("{} --json", build_line(&sandbox, &table, day, 50)));
        assert_eq!(rerun.ok().json()["version"], day + 1);
    }
}

/// What is in `dir`, apart from the empty folders that the S3 server leaves.
fn count_in(dir: &Path) -> usize {
    let paths = dir.read_dir().into_iter().flatten().map(|file| file.unwrap().path());
    paths.filter(|path| path.read_dir().map_or(true, |mut files| files.next().is_some())).count()
}

#[test]
fn a_build_killed_at_any_moment_leaves_a_whole_version_and_gc_clears_the_rest() {
    let (server, sandbox, in_bucket) = on_s3();
    let mut rng = fastrand::Rng::with_seed(9);
    for (table, dir) in [("t", sandbox.path("t")), (&in_bucket, server.file("t"))] {
        let (mut duration, mut newest) = (Duration::ZERO, 0);
        for day in 0..16 {
            let line = build_line(&sandbox, table, day, 1000);
            if day > 0 {
                let mut command = sandbox.command(&line);
                command
                    .env("KEYSHIP_LEASE_SECONDS", "1")
                    .stdout(Stdio::null())
                    .stderr(Stdio::null());
                let mut process = command.spawn().unwrap();
                thread::sleep(duration.mul_f64(rng.f64()));
                process.kill().and_then(|()| process.wait()).unwrap();
                let now = verified_day(&sandbox, &dir);
                assert!(now == day || now == newest);
                newest = now;
            }
            if day % 3 == 0 {
                let started = Instant::now();
                sandbox.run(&line).ok();
                (duration, newest) = (started.elapsed(), day);
            }
        }
        let count = |folder| count_in(&dir.join(folder));
        let deadline = Instant::now() + Duration::from_secs(60);
        loop {
            sandbox.run(&format!("gc {table} --keep 1 --grace 0s")).ok();
            if count("leases") == 0 {
                break;
            }
            // Only in a bucket does a lease outlive its process.
            assert!(table != "t" && Instant::now() < deadline);
            thread::sleep(Duration::from_millis(300));
        }
        assert_eq!(["shards", "manifests", "staging", "gc"].map(count), [2, 1, 0, 0]);
        assert_eq!(verified_day(&sandbox, &dir), 15);
    }
}

#[test]
fn without_credentials_a_build_fails_before_any_request() {
    let (server, sandbox, table) = on_s3();
    // The server also stands in for the metadata service, so that no mistake can reach a real one.
    let endpoint = server.endpoint();
    let sandbox = sandbox.with_env([
        ("AWS_ACCESS_KEY_ID", ""),
        ("AWS_SECRET_ACCESS_KEY", ""),
        ("AWS_EC2_METADATA_SERVICE_ENDPOINT", &endpoint),
        ("AWS_METADATA_ENDPOINT", &endpoint),
    ]);
    build(&sandbox, &table, 1).fails(&["no credentials", "AWS_ACCESS_KEY_ID", "AWS_PROFILE"]);
    assert!(server.take_requests().is_empty());
}

#[test]
fn no_secret_is_printed_or_stored() {
    let (server, sandbox, table) = on_s3();
    let token = "a-session-token";
    let sandbox = sandbox.with_env([("AWS_SESSION_TOKEN", token)]);
    let line = format!("{} --json", build_line(&sandbox, &table, 1, 50));
    let mut seen = format!("{:?}", sandbox.run(&line).ok());
    server.on_request(|request| Some(Fault::Answer(403, format!("{:?}", request.headers))));
    seen += &format!("{:?}", sandbox.run(&line).exits(2));
    let with_password = table.replace("://", &format!("://id:{SECRET_KEY}@"));
    seen += &format!("{:?}", build(&sandbox, &with_password, 1).exits(2));
    for file in sandbox.files(server.file("t").to_str().unwrap()) {
        seen += &String::from_utf8_lossy(&std::fs::read(file).unwrap());
    }
    assert!(seen.contains("commit_id"));
    assert!(![token, SECRET_KEY, ACCESS_KEY].iter().any(|secret| seen.contains(secret)), "{seen}");
}

/// The statement of `policy` that allows `request`, by its `Sid`.
fn statement_for(policy: &Value, request: &Request) -> Option<String> {
    let resource = format!("arn:aws:s3:::BUCKET/{}", request.path);
    let (action, resource) = match request.method.as_str() {
        "LIST" => ("s3:ListBucket", "arn:aws:s3:::BUCKET"),
        "GET" | "HEAD" => ("s3:GetObject", resource.as_str()),
        "PUT" | "POST" => ("s3:PutObject", resource.as_str()),
        _ if request.query.contains("uploadId") => ("s3:AbortMultipartUpload", resource.as_str()),
        _ => ("s3:DeleteObject", resource.as_str()),
    };
    let covers = |pattern: &Value| match pattern.as_str().unwrap().strip_suffix('*') {
        Some(prefix) => resource.starts_with(prefix),
        None => pattern == resource,
    };
    let allows = |statement: &&Value| {
        statement["Action"] == json!([action])
            && statement["Resource"].as_array().unwrap().iter().any(covers)
            && (statement["Condition"].is_null() || request.headers.contains_key("if-none-match"))
    };
    let statement = policy["Statement"].as_array().unwrap().iter().find(allows)?;
    statement["Sid"].as_str().map(str::to_owned)
}

#[test]
fn the_iam_policies_allow_every_request_of_their_commands_and_little_else() {
    let (server, sandbox, _) = on_s3();
    // Deleting one by one puts each path in a request's URL.
    let sandbox = sandbox.with_env([("AWS_DISABLE_BULK_DELETE", "true")]);
    let table = server.url("TABLE");
    let builds = [1, 2].map(|day| build_line(&sandbox, &table, day, 50));
    let lines = |lines: &[&str]| lines.iter().map(|line| line.replace("URL", &table)).collect();
    let roles: [(&str, Vec<String>); 3] = [
        (
            "writer",
            lines(&[
                &builds[0],
                &builds[1],
                "rollback URL --hold",
                "release URL",
                "update URL 2.csv",
                "rollback URL 1",
            ]),
        ),
        (
            "reader",
            lines(&[
                "versions URL",
                "get URL key1",
                "scan URL",
                "info URL",
                "verify URL",
                "diff URL 1 3",
                "sync URL cache",
            ]),
        ),
        ("gc", lines(&["gc URL --keep 1 --grace 0s"])),
    ];
    for (role, lines) in roles {
        let file = format!("{}/../configs/iam/{role}.json", env!("CARGO_MANIFEST_DIR"));
        let policy: Value = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
        lines.iter().for_each(|line| _ = sandbox.run(line).ok());
        let allowed =
            |r: &Request| statement_for(&policy, r).unwrap_or_else(|| panic!("{role}: {r:?}"));
        let mut used: BTreeSet<String> = server.take_requests().iter().map(allowed).collect();
        used.extend((role != "reader").then(|| "AbortUploads".to_owned()));
        assert_eq!(used.len(), policy["Statement"].as_array().unwrap().len(), "{role}: {used:?}");
    }
}

#[test]
fn a_store_that_is_being_retried_is_reported_once() {
    for (fault, warning) in [(Fault::Reset, "no answer from"), (Fault::Throttle, "answered 503")] {
        let (server, sandbox, table) = on_s3();
        let left = AtomicUsize::new(2);
        server.on_request(move |_| {
            left.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1))
                .ok()
                .map(|_| fault.clone())
        });
        let run = build(&sandbox, &table, 1);
        run.ok().says(&[warning]);
        assert_eq!(run.stderr.matches("warning: ").count(), 1, "{}", run.stderr);
    }
}
