//! Racing builds against SeaweedFS, whose create-if-absent held only one request after another
//! in 4.09. Each test starts the `weed` that its variable names, on loopback.

use std::collections::BTreeMap;
use std::io::Write;
use std::process::Command;

use keyship_store::{Store, block_on};
use keyship_tests::Sandbox;
use keyship_tests::cluster::{Port, Process, wait_until};
use object_store::ObjectStoreExt;

use crate::moto::make_bucket;

const ROUNDS: usize = 8;
const WRITERS: usize = 4;
const PARTS: [&str; 4] = ["s3", "master", "volume", "filer"];

/// Anyone may make the bucket, so that the test needs no signature for that.
const IDENTITIES: &str = r#"{"identities": [
  {"name": "anonymous", "actions": ["Admin"]},
  {"name": "test", "actions": ["Admin"], "credentials": [{"accessKey": "dummy", "secretKey": "dummy"}]}
]}"#;

struct Seaweed {
    // Dropped first, so that it ends before its folder goes.
    _process: Process,
    ports: Vec<Port>,
    sandbox: Sandbox,
}

impl Seaweed {
    fn start(variable: &str) -> Option<Self> {
        let Some(program) = std::env::var_os(variable).filter(|path| !path.is_empty()) else {
            // Written directly, since the test runner swallows `eprintln!` in a test that passes.
            writeln!(std::io::stderr(), "skipped: racing builds need {variable}").ok();
            return None;
        };
        let (sandbox, mut ports) = (Sandbox::new(), Vec::new());
        let mut command = Command::new(program);
        sandbox.write("s3.json", IDENTITIES);
        command.env_clear().env("HOME", sandbox.path("")).current_dir(sandbox.path(""));
        command.args(["server", "-dir=tmp", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-s3"]);
        command.args(["-master.telemetry=false", "-master.peers=none", "-s3.port.iceberg=0"]);
        command.args([
            "-filer.localSocket=filer.sock",
            "-s3.localSocket=s3.sock",
            "-s3.config=s3.json",
        ]);
        command.args([
            "-master.volumeSizeLimitMB=16",
            "-volume.max=32",
            "-volume.minFreeSpace=1MiB",
        ]);
        for part in PARTS {
            for flag in ["port", "port.grpc"] {
                let port = Port::reserve();
                command.arg(format!("-{part}.{flag}={}", port.address.rsplit(':').next()?));
                ports.push(port);
            }
        }
        let (process, address) = (Process::start(&mut command), &ports[0].address);
        wait_until("it has made the bucket", || make_bucket(address).unwrap_or(false));
        let settings = [
            ("AWS_ENDPOINT_URL", format!("http://{address}")),
            ("AWS_ACCESS_KEY_ID", "dummy".into()),
            ("AWS_SECRET_ACCESS_KEY", "dummy".into()),
        ];
        let settings = settings.map(|(name, value)| (name.to_owned(), value));
        let store = Store::open_with("s3://bucket/ready", &settings).unwrap();
        let file = store.object_path("file");
        wait_until("it stores a file", || block_on(store.objects().put(&file, "x".into())).is_ok());
        Some(Self { _process: process, ports, sandbox: sandbox.with_env(settings) })
    }

    /// Races builds, checks that every one that succeeded is in the log, and returns how many did
    /// and how many were refused for the store's fault.
    fn race(&self) -> (usize, usize) {
        let (mut published, mut refused) = (BTreeMap::new(), 0);
        for round in 0..ROUNDS {
            let start = |writer| {
                self.sandbox.write(&format!("{writer}.csv"), format!("k,v\na,{round}-{writer}\n"));
                let line = format!("build {writer}.csv --key k --to s3://bucket/t --json");
                Process::start(&mut self.sandbox.command(&line))
            };
            for run in (0..WRITERS).map(start).collect::<Vec<_>>().into_iter().map(Process::wait) {
                if run.status == Some(0) {
                    let (version, digest) =
                        (run.json()["version"].take(), run.json()["digest"].take());
                    let twin = published.insert(version.to_string(), digest);
                    assert_eq!(twin, None, "two builds published version {version}");
                } else if run.stderr.contains("create-if-absent") {
                    refused += 1;
                } else {
                    run.fails(&["another writer published"]);
                }
            }
        }
        for (version, digest) in &published {
            let info = self.sandbox.run(&format!("info s3://bucket/t --json --version {version}"));
            assert_eq!(info.ok().json()["digest"], *digest, "version {version} is lost");
        }
        println!("{} published and {refused} refused, of {}", published.len(), ROUNDS * WRITERS);
        (published.len(), refused)
    }
}

/// 4.18 puts a socket in `/tmp` for each of its gRPC ports, whatever it is told.
impl Drop for Seaweed {
    fn drop(&mut self) {
        for (part, ports) in PARTS.iter().zip(self.ports.chunks(2)) {
            let port = ports[1].address.rsplit(':').next().unwrap();
            std::fs::remove_file(format!("/tmp/seaweedfs-{part}-grpc-{port}.sock")).ok();
        }
    }
}

#[test]
fn a_seaweedfs_that_lets_racing_creates_all_win_is_refused_and_loses_nothing() {
    let Some(server) = Seaweed::start("KEYSHIP_TEST_SEAWEEDFS_4_09") else { return };
    assert!(server.race().1 > 0);
}

#[test]
fn on_a_seaweedfs_with_sound_creates_every_round_of_racing_builds_publishes() {
    let Some(server) = Seaweed::start("KEYSHIP_TEST_SEAWEEDFS_4_18") else { return };
    let (published, refused) = server.race();
    assert!(published >= ROUNDS && refused == 0);
    server.sandbox.run("gc s3://bucket/t --keep 1 --grace 0s").ok();
    server.sandbox.run("verify s3://bucket/t").ok();
}
