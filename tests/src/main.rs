//! The `keyship` binary again, since Cargo gives a test only the binaries of its own package.

fn main() -> std::process::ExitCode {
    keyship::internal::main()
}
