//! `redoubt server` alone, so that this crate's tests need not build the operator.

use std::process::ExitCode;

fn main() -> ExitCode {
    redoubt_server::run(std::env::args_os().skip(1).collect())
}
