//! The docs, tried as a new user would.
//!
//! A page's `sh` blocks run in order in one folder, beside an S3 server. A `console` block is
//! for commands that never end or need other machines, and only its flags are checked. `rust`
//! blocks are doctests of this crate.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use keyship_tests::s3::S3Server;
use keyship_tests::{Run, Sandbox};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn pages() -> Vec<(PathBuf, String)> {
    let files =
        [root().to_owned(), root().join("docs")].map(|folder| fs::read_dir(folder).unwrap());
    let paths = files.into_iter().flatten().map(|file| file.unwrap().path());
    let pages = paths.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    pages.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

fn blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    page.split("```")
        .skip(1)
        .step_by(2)
        .filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

/// Runs `script` in a folder that looks like the repository, with `keyship` and three text tools.
fn run(sandbox: &Sandbox, script: &str) -> Run {
    for file in ["configs/airports.csv", "configs/quickstart.toml"] {
        sandbox.write(file, fs::read(root().join(file)).unwrap());
    }
    let keyship = sandbox.command("");
    let prelude = r#"keyship() { "$0" "$@"; }; cargo() { if [ "$1" = run ]; then shift 2; keyship "$@"; fi; }; .ci/test() { :; }
        for tool in grep sed seq; do eval "$tool() { command -p $tool \"\$@\"; }"; done"#;
    let mut shell = Command::new("/bin/bash");
    shell
        .args(["-euxc", &format!("PATH=/nowhere\n{prelude}\n{script}")])
        .arg(keyship.get_program());
    shell.current_dir(sandbox.path("")).env_clear();
    shell.envs(keyship.get_envs().filter_map(|(name, value)| Some((name, value?))));
    shell.output().unwrap().into()
}

#[test]
fn the_commands_of_each_page_run_in_order() {
    let mut scripts = 0;
    for (path, page) in pages() {
        let script: String = blocks(&page, "sh").collect();
        if !script.is_empty() {
            println!("{}", path.display());
            assert!(!script.contains("--hosts") && !script.contains("http"), "this reaches out");
            let server = S3Server::start();
            run(&Sandbox::new().with_env(server.env()), &script).ok();
            scripts += 1;
        }
    }
    assert!(scripts >= 4);
}

#[test]
fn the_commands_that_cannot_run_here_have_real_flags() {
    let mut commands = Vec::new();
    for (_, page) in pages() {
        let joined: String =
            blocks(&page, "console").map(|block| block.replace("\\\n", "")).collect();
        let lines = joined.lines().filter_map(|line| line.strip_prefix("$ keyship "));
        commands.extend(
            lines.map(|line| format!("keyship {} --help\n", line.split('#').next().unwrap())),
        );
    }
    assert!(!commands.is_empty());
    run(&Sandbox::new(), &commands.concat()).ok();
}

#[test]
fn every_link_between_pages_leads_somewhere() {
    for (path, page) in pages() {
        for link in page
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split(')').next())
            .filter(|link| !link.contains("://"))
        {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            assert!(target.exists(), "{}: {link}", path.display());
            let anchor = |line: &str| {
                let title = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
                title.replace(|c: char| !c.is_alphanumeric() && c != '-' && c != '_', "")
            };
            let has_heading = |text: String| {
                text.lines().any(|line| line.starts_with('#') && anchor(line) == heading)
            };
            assert!(
                heading.is_empty() || has_heading(fs::read_to_string(target).unwrap()),
                "{}: {link}",
                path.display()
            );
        }
    }
}

#[test]
fn the_readme_code_reads_the_table_that_its_first_command_builds() {
    macro_rules! kept_as_text {
        ($code:item) => {{ $code(stringify!($code), main) }};
    }
    let (code, main) = kept_as_text! {
        fn main() -> keyship_reader::Result<()> {
            let table = keyship_reader::Table::open("target/quickstart")?;
            let row = table.get("FRA")?.expect("it is in the table");
            assert_eq!(row.get::<&str>("city")?, "Frankfurt");
            assert_eq!(row.get::<Option<i32>>("runways")?, Some(4));
            Ok(())
        }
    };
    let (readme, sandbox) = (fs::read_to_string(root().join("README.md")).unwrap(), Sandbox::new());
    let squeezed = |code: &str| code.split_whitespace().collect::<String>();
    assert_eq!(squeezed(blocks(&readme, "rust,no_run").next().unwrap()), squeezed(code));
    run(&sandbox, blocks(&readme, "sh").next().unwrap()).ok();
    // No other test in this file depends on the working directory.
    std::env::set_current_dir(sandbox.path("")).unwrap();
    let read = main();
    std::env::set_current_dir(root()).unwrap();
    assert_eq!(read, Ok(()));
}
