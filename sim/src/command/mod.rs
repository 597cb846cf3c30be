//! The command `terrace-sim`, which runs seeds in child processes and reports on them.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "this module is outside the simulation")]

mod arguments;
mod case;
mod failure;
mod planted;
mod report;
mod shrink;
mod summary;
mod sweep;

use std::process::ExitCode;

use clap::Parser;

use arguments::Arguments;

pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    if arguments.child {
        arguments.case(arguments.seed[0]).run_here();
        return ExitCode::SUCCESS;
    }
    match sweep::run(&arguments) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}
