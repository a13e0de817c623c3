//! The command line: it parses, calls the library and prints.

mod build;
mod compact;
mod config;
mod diff;
mod gc;
mod info;
mod output;
mod read;
mod rollback;
mod serve;
mod shard_list;
mod sync;
mod update;
mod verify;
mod versions;
mod warnings;
mod watch;

use std::process::ExitCode;

use clap::error::{ContextKind, ContextValue};
use clap::{Arg, CommandFactory, Parser, Subcommand};
use keyship_artifacts::text::nearest;
use keyship_artifacts::{Error, ErrorKind, Result};

use output::{Output, say};

const EXAMPLES: &str = "\
Examples:
  keyship build users.parquet --key id --to tables/users
  keyship get tables/users 42
  keyship info tables/users

Exit status: 0 done; 1 a key is missing, or diff found a difference; 2 an error;
3 a gate or a hold refused the new version.";

/// Turns a large table into an immutable, sharded key-value artifact, which services read from
/// a local memory map.
#[derive(Parser)]
#[command(name = "keyship", bin_name = "keyship", version, after_help = EXAMPLES, arg_required_else_help = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Build(Box<build::BuildArgs>),
    Update(Box<update::UpdateArgs>),
    Compact(Box<compact::CompactArgs>),
    Get(read::GetArgs),
    Scan(read::ScanArgs),
    Info(info::InfoArgs),
    Verify(verify::VerifyArgs),
    Versions(versions::VersionsArgs),
    Diff(diff::DiffArgs),
    Rollback(rollback::RollbackArgs),
    Release(rollback::ReleaseArgs),
    Gc(gc::GcArgs),
    Sync(sync::SyncArgs),
    Serve(Box<serve::ServeArgs>),
    /// Print a script that completes commands and flags in your shell
    #[command(
        after_help = "Example:\n  keyship completions bash > ~/.local/share/bash-completion/completions/keyship"
    )]
    Completions {
        /// The shell to write it for
        shell: clap_complete::Shell,
    },
}

/// How a command that did not fail ended.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Done = 0,
    /// A key is missing, or there is a difference.
    No = 1,
}

impl Command {
    fn run(self) -> Result<Status> {
        let done = |()| Status::Done;
        match self {
            Self::Build(args) => args.run().map(done),
            Self::Update(args) => args.run().map(done),
            Self::Compact(args) => args.run().map(done),
            Self::Get(args) => args.run(),
            Self::Scan(args) => args.run().map(done),
            Self::Info(args) => args.run().map(done),
            Self::Verify(args) => args.run().map(done),
            Self::Versions(args) => args.run().map(done),
            Self::Diff(args) => args.run(),
            Self::Rollback(args) => args.run().map(done),
            Self::Release(args) => args.run().map(done),
            Self::Gc(args) => args.run().map(done),
            Self::Sync(args) => args.run().map(done),
            Self::Serve(args) => args.run().map(done),
            Self::Completions { shell } => {
                let mut out = Output::default();
                clap_complete::generate(shell, &mut Cli::command(), "keyship", &mut out.pending);
                out.flush().map(done)
            }
        }
    }
}

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    ExitCode::from(run_command(std::env::args_os().collect()))
}

/// Runs the command of `arguments`, the program's name first, and returns its exit status.
pub fn run_command(arguments: Vec<std::ffi::OsString>) -> u8 {
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !keyship_input::panic_is_expected() {
            report_panic(panic);
        }
    }));
    warnings::show();
    let arguments = config::with_config(&Cli::command(), arguments);
    match arguments.and_then(|arguments| parse(&arguments).command.run()) {
        Ok(status) => status as u8,
        Err(_) if output::reader_has_left() => 0,
        Err(error) => report(&error),
    }
}

/// Exits if the arguments are wrong. clap's own suggestion takes `--kye` for `--type`, so a
/// mistyped flag gets the one that a mistyped column or config key would get.
fn parse(arguments: &[std::ffi::OsString]) -> Cli {
    Cli::try_parse_from(arguments).unwrap_or_else(|mut error| {
        let cli = Cli::command();
        let command = arguments.get(1).and_then(|name| cli.find_subcommand(name));
        let flags = command.into_iter().flat_map(|it| it.get_arguments().filter_map(Arg::get_long));
        if error.kind() == clap::error::ErrorKind::UnknownArgument
            && let Some(ContextValue::String(typed)) = error.get(ContextKind::InvalidArg)
            && let Some(near) = typed.strip_prefix("--").and_then(|typed| nearest(typed, flags))
        {
            error.insert(ContextKind::SuggestedArg, ContextValue::String(format!("--{near}")));
            // These two are worked out from clap's own suggestion, or from its having none.
            error.remove(ContextKind::Usage);
            error.remove(ContextKind::Suggested);
        }
        error.exit()
    })
}

/// Prints `error`, and returns the exit status for it.
fn report(error: &Error) -> u8 {
    say(format_args!("error: {error}"));
    if error.kind() == ErrorKind::Review { 3 } else { 2 }
}
