//! `redoubt server` and `redoubt sentinel` alone, so that this crate's tests need not build the operator.

use std::process::ExitCode;

fn main() -> ExitCode {
    let mut arguments: Vec<_> = std::env::args_os().collect();
    if arguments.remove(0).as_encoded_bytes().ends_with(b"redis-sentinel") {
        arguments.push("--sentinel".into());
    }
    redoubt_server::run(arguments)
}
