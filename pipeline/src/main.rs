//! The `keyship` binary.

fn main() -> std::process::ExitCode {
    keyship::cli::main()
}
