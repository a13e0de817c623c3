//! The IAM policies, enforced by a server that is not ours: MinIO, started on loopback from the
//! folder `KEYSHIP_TEST_MINIO`, which holds the programs `minio` and `mc`.

use std::io::Write;
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use keyship_tests::{Run, Sandbox};
use serde_json::Value;

const SECRET: &str = "dummy-secret";

struct Minio {
    process: Child,
    programs: PathBuf,
    address: String,
    sandbox: Sandbox,
}

impl Minio {
    fn start() -> Option<Self> {
        let Some(programs) = std::env::var_os("KEYSHIP_TEST_MINIO").filter(|p| !p.is_empty())
        else {
            // Written directly, since the test runner swallows `eprintln!` in a test that passes.
            writeln!(std::io::stderr(), "skipped: enforced policies need KEYSHIP_TEST_MINIO").ok();
            return None;
        };
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        let (programs, sandbox) = (PathBuf::from(programs), Sandbox::new());
        let mut command = Command::new(programs.join("minio"));
        command.args(["server", "--address", &address]).arg(sandbox.path("minio")).env_clear();
        command.env("HOME", sandbox.path("")).envs([
            ("MINIO_ROOT_USER", "root"),
            ("MINIO_ROOT_PASSWORD", SECRET),
            // No command is told this region, so each must follow the bucket there.
            ("MINIO_SITE_REGION", "eu-west-2"),
            ("MINIO_UPDATE", "off"),
            ("MINIO_BROWSER", "off"),
        ]);
        let process = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let mut minio = Self { process, programs, address, sandbox };
        let deadline = Instant::now() + Duration::from_secs(120);
        while minio.mc("mb --region eu-west-2 local/bucket").status != Some(0) {
            assert!(minio.process.try_wait().unwrap().is_none() && Instant::now() < deadline);
            std::thread::sleep(Duration::from_millis(200));
        }
        Some(minio)
    }

    fn mc(&self, line: &str) -> Run {
        let mut command = Command::new(self.programs.join("mc"));
        command.args(line.split(' ')).current_dir(self.sandbox.path("")).env_clear();
        command.args(["--config-dir", "mc"]).env("HOME", self.sandbox.path(""));
        command.env("MC_HOST_local", format!("http://root:{SECRET}@{}", self.address));
        command.output().unwrap().into()
    }

    /// Adds `user`, with the statements of the policy files `names` that `is_kept`.
    fn add_user(&self, user: &str, names: &[&str], is_kept: fn(&Value) -> bool) {
        self.mc(&format!("admin user add local {user} {SECRET}")).ok();
        for name in names {
            let file = format!("{}/../configs/iam/{name}.json", env!("CARGO_MANIFEST_DIR"));
            let text = std::fs::read_to_string(file).unwrap().replace("BUCKET", "bucket");
            let mut policy: Value = serde_json::from_str(&text).unwrap();
            policy["Statement"].as_array_mut().unwrap().retain(is_kept);
            self.sandbox.write("policy.json", policy.to_string());
            self.mc(&format!("admin policy create local {user}-{name} policy.json")).ok();
            self.mc(&format!("admin policy attach local {user}-{name} --user {user}")).ok();
        }
    }

    fn run(&self, user: &str, line: &str) -> Run {
        let mut command = self.sandbox.command(&line.replace("URL", "s3://bucket/TABLE"));
        command.env("AWS_ENDPOINT_URL", format!("http://{}", self.address));
        command.envs([("AWS_ACCESS_KEY_ID", user), ("AWS_SECRET_ACCESS_KEY", SECRET)]);
        command.output().unwrap().into()
    }
}

impl Drop for Minio {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).ok();
    }
}

#[test]
fn each_policy_is_accepted_and_allows_its_own_commands_and_not_the_others() {
    let Some(minio) = Minio::start() else { return };
    minio.add_user("writer", &["writer", "input"], |_| true);
    minio.add_user("collector", &["gc"], |_| true);
    minio.add_user("reader", &["reader"], |_| true);
    minio.add_user("unlisted", &["reader"], |statement| statement["Sid"] != "List");
    for day in 1..=2 {
        let rows: String = (0..500).map(|n| format!("key{n},{n}\n")).collect();
        minio.sandbox.write(&format!("{day}.csv"), format!("k,v\na,day{day}\n{rows}"));
    }
    minio.mc("cp 1.csv local/bucket/INPUT/1.csv").ok();
    for line in [
        "build s3://bucket/INPUT/ --key k --to URL",
        "build 2.csv --key k --to URL",
        "rollback URL --hold",
        "release URL",
        "update URL 2.csv",
    ] {
        minio.run("writer", line).ok();
    }
    minio.run("reader", "build 1.csv --key k --to URL").fails(&["403"]);
    minio.run("collector", "build 1.csv --key k --to URL").fails(&["403"]);
    minio.run("writer", "gc URL --keep 1 --grace 0s").fails(&["403"]);
    minio.run("collector", "gc URL --keep 1 --grace 0s").ok();

    let history = minio.run("root", "versions URL --all --json").ok().stdout.clone();
    assert!(history.contains("collected"), "{history}");
    for user in ["reader", "unlisted"] {
        assert_eq!(minio.run(user, "get URL a").ok().json()["v"], "day2");
        assert_eq!(minio.run(user, "versions URL --all --json").ok().stdout, history);
        for line in
            ["scan URL", "info URL", "verify URL", "diff URL 5 5", &format!("sync URL {user}")]
        {
            minio.run(user, line).ok();
        }
    }
}
