//! The `keyship` binary.

fn main() -> std::process::ExitCode {
    keyship::internal::main()
}
