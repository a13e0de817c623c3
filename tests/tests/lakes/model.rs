//! Beside another implementation: `deltalake` writes at random, and says what it then reads.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use keyship_tests::Sandbox;
use keyship_tests::cluster::{Process, wait_until};
use serde_json::Value;

use crate::fixture::{scan, taken};

const STEPS: usize = 24;

#[test]
fn a_build_and_a_follower_equal_the_writers_own_reading() {
    let Some(python) = std::env::var_os("KEYSHIP_TEST_PYTHON").filter(|path| !path.is_empty())
    else {
        writeln!(std::io::stderr(), "skipped: deltalake needs KEYSHIP_TEST_PYTHON").ok();
        return;
    };
    for seed in ["1", "2"] {
        let sandbox = Sandbox::new();
        let mut writer = Command::new(&python);
        writer.args(["-c", include_str!("random_writer.py"), seed]).arg(sandbox.path("lake"));
        let mut writer =
            writer.env_clear().stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (mut asks, mut answers) =
            (writer.stdin.take().unwrap(), BufReader::new(writer.stdout.take().unwrap()).lines());
        let mut step = || {
            writeln!(asks).unwrap();
            let answer: Value = serde_json::from_str(&answers.next().unwrap().unwrap()).unwrap();
            (answer["version"].as_u64(), answer["rows"].as_array().unwrap().clone())
        };
        let mut history = vec![step()];
        for table in ["followed", "late"] {
            sandbox.run(&format!("build lake --key id --shards 2 --to {table}")).ok();
        }
        let follow = || {
            Process::start(
                &mut sandbox
                    .command("update followed lake --follow --interval 20ms --workers 1 --force"),
            )
        };
        let mut follower = follow();
        for nth in 1..=STEPS {
            let (version, rows) = step();
            if nth % 7 == 0 {
                follower.signal(libc::SIGKILL);
                assert_eq!(follower.wait().status, None);
                follower = follow();
            }
            if nth % 2 == 0 {
                wait_until("the follower has the version", || {
                    taken(&sandbox, "followed") == version
                });
                assert_eq!(scan(&sandbox, "followed"), rows, "seed {seed}, version {version:?}");
            }
            history.push((version, rows));
        }
        drop(asks);
        writer.wait().unwrap();
        sandbox.run("update late lake --force").ok();
        let mut digests = Vec::new();
        for (version, rows) in history.iter().step_by(3) {
            let version = version.unwrap();
            sandbox
                .run(&format!(
                    "build lake --key id --shards 2 --to built --force --source-version {version}"
                ))
                .ok();
            assert_eq!(&scan(&sandbox, "built"), rows, "seed {seed}, version {version}");
        }
        for table in ["built", "followed", "late"] {
            digests.push(sandbox.run(&format!("info {table} --json")).json()["digest"].clone());
        }
        assert!(digests.iter().all(|digest| *digest == digests[0]), "{digests:?}");
    }
}
