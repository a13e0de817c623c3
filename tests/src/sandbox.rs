//! A scratch folder in which the real binary runs with an empty environment.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use serde_json::Value;
use tempfile::TempDir;

/// The working directory, home and temporary folder of the commands of one test.
pub struct Sandbox {
    dir: TempDir,
    env: Vec<(String, String)>,
}

impl Default for Sandbox {
    fn default() -> Self {
        Self::new()
    }
}

impl Sandbox {
    /// An empty folder.
    pub fn new() -> Self {
        let dir = TempDir::new().unwrap();
        fs::create_dir(dir.path().join("tmp")).unwrap();
        Self { dir, env: Vec::new() }
    }

    /// Gives every later command these variables.
    pub fn with_env<K: Into<String>, V: Into<String>>(
        mut self,
        env: impl IntoIterator<Item = (K, V)>,
    ) -> Self {
        self.env.extend(env.into_iter().map(|(name, value)| (name.into(), value.into())));
        self
    }

    /// The full path of `name` in the folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Writes a file, and the folders above it.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        path
    }

    /// Every file below `name`, sorted.
    pub fn files(&self, name: &str) -> Vec<PathBuf> {
        fn below(dir: &Path) -> Vec<PathBuf> {
            let paths = fs::read_dir(dir).into_iter().flatten().map(|entry| entry.unwrap().path());
            paths.flat_map(|path| if path.is_dir() { below(&path) } else { vec![path] }).collect()
        }
        let mut files = below(&self.path(name));
        files.sort();
        files
    }

    /// The binary with the arguments in `line`, which is split at spaces.
    pub fn command(&self, line: &str) -> Command {
        let deps = std::env::current_exe().unwrap();
        let name = format!("keyship-tests{}", std::env::consts::EXE_SUFFIX);
        // With a build directory of its own, cargo puts the binary elsewhere, and says where.
        let named = std::env::var_os("CARGO_BIN_EXE_keyship-tests").map(PathBuf::from);
        let beside = deps.parent().unwrap().with_file_name(name);
        let mut command = Command::new(named.unwrap_or(beside));
        command.args(line.split_whitespace()).current_dir(self.dir.path()).stdin(Stdio::null());
        command.env_clear().env("HOME", self.dir.path()).env("TMPDIR", self.path("tmp"));
        command.envs(self.env.iter().cloned());
        command
    }

    /// Runs `line` to its end.
    pub fn run(&self, line: &str) -> Run {
        self.command(line).output().unwrap().into()
    }

    /// Runs `line` with `input` on standard input.
    pub fn run_with_input(&self, line: &str, input: impl AsRef<[u8]>) -> Run {
        let mut command = self.command(line);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let (mut stdin, input) = (child.stdin.take().unwrap(), input.as_ref());
        std::thread::scope(|scope| {
            // A command that fails early stops reading, and its status says so.
            scope.spawn(move || stdin.write_all(input).ok());
            child.wait_with_output().unwrap().into()
        })
    }
}

/// How a command ended.
#[derive(Debug)]
#[must_use = "check the status with ok(), exits() or fails()"]
pub struct Run {
    /// The exit status, or `None` if a signal ended it.
    pub status: Option<i32>,
    /// Its results.
    pub stdout: String,
    /// Its messages.
    pub stderr: String,
}

impl From<Output> for Run {
    fn from(output: Output) -> Self {
        Self {
            status: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into(),
            stderr: String::from_utf8_lossy(&output.stderr).into(),
        }
    }
}

impl Run {
    /// Asserts the exit status, and that nothing panicked.
    #[track_caller]
    pub fn exits(&self, status: i32) -> &Self {
        assert_eq!(self.status, Some(status), "stderr: {}", self.stderr);
        assert!(!self.stderr.contains("panicked"), "stderr: {}", self.stderr);
        self
    }

    /// Asserts success.
    #[track_caller]
    pub fn ok(&self) -> &Self {
        self.exits(0)
    }

    /// Asserts that standard error holds every one of `parts`.
    #[track_caller]
    pub fn says(&self, parts: &[&str]) -> &Self {
        for part in parts {
            assert!(self.stderr.contains(part), "{part:?} is not in: {}", self.stderr);
        }
        self
    }

    /// Asserts exit status 2, with a message that holds every one of `parts`.
    #[track_caller]
    pub fn fails(&self, parts: &[&str]) {
        self.exits(2).says(parts);
    }

    /// Standard output as one JSON value.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout)
            .unwrap_or_else(|error| panic!("{error}: {}", self.stdout))
    }

    /// Standard output as one JSON value a line.
    pub fn json_lines(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

/// The path of `name` among the public test files, or `None`, with a note, if they are not here.
pub fn test_data(name: &str) -> Option<PathBuf> {
    let folder = std::env::var_os("KEYSHIP_TEST_DATA").filter(|folder| !folder.is_empty());
    if folder.is_none() {
        // Written directly, since the test runner swallows `eprintln!` in a test that passes.
        writeln!(std::io::stderr(), "skipped: {name} needs KEYSHIP_TEST_DATA").ok();
    }
    Some(PathBuf::from(folder?).join(name))
}
