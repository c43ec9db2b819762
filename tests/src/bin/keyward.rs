//! The `keyward` command, built where the tests can find it.

fn main() -> std::process::ExitCode {
    keyward_server::cli::main()
}
