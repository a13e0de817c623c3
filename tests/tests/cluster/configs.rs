//! The examples in `configs/`: each is parsed, and the commands in it are run on loopback.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use keyship_tests::Sandbox;
use keyship_tests::cluster::{Hosts, Port, Process};
use keyship_tests::s3::S3Server;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::fixture::*;

const TABLE: &str = "s3://bucket/tables/users";

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// A file of `configs/`, with the tests' bucket in place of the example's.
fn config(name: &str) -> String {
    let text = std::fs::read_to_string(repository().join("configs").join(name)).unwrap();
    text.replace("example-bucket", "bucket")
}

fn with_exports() -> (Sandbox, S3Server) {
    let (sandbox, server) = with_bucket(0);
    (0..FILES).for_each(|n| server.put(&format!("exports/users/{n}.csv"), part(n, 600, 1)));
    sandbox.write("nightly.toml", config("nightly.toml"));
    (sandbox, server)
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().unwrap().iter()
}

#[test]
fn the_cron_job_names_its_own_pods_and_its_command_builds_on_all_of_them() {
    let text = config("kubernetes/cronjob.yaml");
    let documents = serde_yaml_ng::Deserializer::from_str(&text);
    let objects: Vec<Value> = documents.map(|yaml| Value::deserialize(yaml).unwrap()).collect();
    let object = |kind: &str| objects.iter().find(|object| object["kind"] == kind).unwrap();
    let (service, policy) = (object("Service"), &object("NetworkPolicy")["spec"]);
    let job = &object("CronJob")["spec"]["jobTemplate"]["spec"];
    let (pod, labels) = (&job["template"]["spec"], &job["template"]["metadata"]["labels"]);
    let (container, port) = (&pod["containers"][0], &service["spec"]["ports"][0]["port"]);
    assert_eq!(
        (&job["completionMode"], &job["parallelism"]),
        (&json!("Indexed"), &job["completions"])
    );
    assert_eq!(
        (&service["spec"]["clusterIP"], &service["spec"]["selector"]),
        (&json!("None"), labels)
    );
    assert_eq!(pod["subdomain"], service["metadata"]["name"]);
    assert_eq!(pod["serviceAccountName"], object("ServiceAccount")["metadata"]["name"]);
    assert_eq!(&policy["ingress"][0]["from"][0]["podSelector"]["matchLabels"], labels);
    assert_eq!(&policy["ingress"][0]["ports"][0]["port"], port);
    for name in ["JOB", "KEYSHIP_CLUSTER_SECRET"] {
        assert!(list(&container["env"]).any(|variable| variable["name"] == name));
    }

    let (sandbox, _server) = with_exports();
    let count = job["completions"].as_u64().unwrap() as usize;
    let (hosts, subdomain) = (Hosts::new(&sandbox, count), pod["subdomain"].as_str().unwrap());
    let pods: Vec<_> = (0..count).map(|nth| format!("$(JOB)-{nth}.{subdomain}:{port}")).collect();
    let words: Vec<_> = list(&container["args"]).map(|word| word.as_str().unwrap()).collect();
    let scratch =
        format!("--temp-dir={}", container["volumeMounts"][0]["mountPath"].as_str().unwrap());
    assert!(words.contains(&&*format!("--hosts={}", pods.join(","))) && words.contains(&&*scratch));
    let line = words.join(" ").replace(&pods.join(","), &hosts.list()).replace(&scratch, "");
    let start = |nth: usize| {
        let variables =
            [("JOB_COMPLETION_INDEX", nth.to_string()), ("KEYSHIP_CLUSTER_SECRET", "s".into())];
        Process::start(sandbox.command(&line).envs(variables))
    };
    let report = common_report(&wait_all((0..count).map(start).collect::<Vec<_>>()));
    assert_eq!((&report["rows"], list(&report["hosts"]).count()), (&json!(600), count));
    assert_eq!(sound_version(&sandbox, TABLE), 1);
}

/// Stand-ins for Slurm's programs. Linux has all of 127.0.0.0/8 on loopback.
const SCONTROL: &str = "#!/bin/sh\nprintf '%s\\n' 127.0.0.1 127.0.0.2\n";
const SRUN: &str = r#"#!/bin/sh
while [ "${1#--}" != "$1" ]; do shift; done
[ ${#KEYSHIP_CLUSTER_SECRET} -eq 64 ] || exit 9
SLURM_PROCID=1 "$@" >/dev/null &
SLURM_PROCID=0 "$@" && wait $!
"#;

#[test]
#[cfg(target_os = "linux")]
fn the_slurm_script_builds_on_every_node() {
    let ((sandbox, server), port) = (with_exports(), Port::reserve());
    for (name, script) in [("bin/scontrol", SCONTROL), ("bin/srun", SRUN)] {
        std::fs::set_permissions(sandbox.write(name, script), PermissionsExt::from_mode(0o755))
            .unwrap();
    }
    symlink(sandbox.command("").get_program(), sandbox.path("bin/keyship")).unwrap();
    let mut command = Command::new("bash");
    command.arg(repository().join("configs/slurm/build.sbatch"));
    command.args(["--config", "nightly.toml", "--json"]).current_dir(sandbox.path(""));
    command.env_clear().envs(server.env()).env("HOME", sandbox.path(""));
    command.env(
        "PATH",
        format!("{}:{}", sandbox.path("bin").display(), std::env::var("PATH").unwrap()),
    );
    command.env("KEYSHIP_PORT", port.address.rsplit(':').next().unwrap());
    command.env("SLURM_JOB_NODELIST", "node[1-2]").env("SLURM_CPUS_PER_TASK", "2");
    let report = Process::start(&mut command).wait().ok().json();
    assert_eq!(report["hosts"][1]["address"], port.address.replace("127.0.0.1", "127.0.0.2"));
    assert_eq!(sound_version(&sandbox, TABLE), 1);
}

/// The values that a systemd unit gives to `name`.
fn settings<'a>(unit: &'a str, name: &str) -> Vec<&'a str> {
    let lines = unit.lines().filter(|line| !line.is_empty() && !line.starts_with(['#', '[']));
    let pairs = lines.map(|line| line.split_once('=').expect("a setting"));
    pairs.filter(|pair| pair.0 == name).map(|pair| pair.1).collect()
}

#[test]
fn the_timer_starts_a_service_whose_commands_publish_once_and_collect() {
    let (sandbox, _server) = with_exports();
    let timer = config("systemd/keyship-users.timer");
    let service = config(&format!("systemd/{}", settings(&timer, "Unit")[0]));
    // The spill folder is one that systemd makes on a disk, and lets the dynamic user write.
    let spill = format!("TMPDIR=%C/{}", settings(&service, "CacheDirectory")[0]);
    assert_eq!(settings(&service, "Environment"), [spill]);
    for _night in 0..2 {
        for command in settings(&service, "ExecStart") {
            let line = command.strip_prefix("/usr/local/bin/keyship ").unwrap();
            sandbox.run(&line.replace("/etc/keyship/", "")).ok();
        }
    }
    assert_eq!(sound_version(&sandbox, TABLE), 1);
}

#[test]
fn the_dockerfile_builds_with_the_projects_rust_and_runs_what_it_installs() {
    let text = config("Dockerfile");
    let steps = |name: &str| -> Vec<&str> {
        text.lines().filter_map(|line| line.strip_prefix(name)?.strip_prefix(' ')).collect()
    };
    assert!(steps("FROM")[0].starts_with(&format!("rust:{}-", env!("CARGO_PKG_RUST_VERSION"))));
    let after = |flag| steps("RUN")[0].split(' ').skip_while(|word| *word != flag).nth(1).unwrap();
    assert!(repository().join(after("--path")).join("src/main.rs").exists());
    let words = |name| serde_json::from_str::<Vec<String>>(steps(name)[0]).unwrap().join(" ");
    let copy = format!("--from=build {}/bin/keyship {}", after("--root"), words("ENTRYPOINT"));
    assert!(steps("COPY").contains(&&*copy));
    Sandbox::new().run(&words("CMD")).ok();
}
