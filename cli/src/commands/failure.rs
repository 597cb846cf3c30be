//! Why a command failed, and the message and exit status that follow from that.

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use terrace_client::{Error, ErrorKind};
use terrace_common::text;
use terrace_import::TransferError;
use terrace_server::ServerError;

pub type Result<T = (), E = Failure> = std::result::Result<T, E>;

/// Why a command did not finish. A message is the cause, and perhaps a second line on what to do.
#[derive(Debug)]
pub enum Failure {
    /// The command line is wrong. The exit status is 2.
    Usage(String),
    /// The exit status is 1.
    Failed(String),
    /// The reader of standard output has closed the pipe, as `head` does. The exit status is 0.
    OutputClosed,
}

impl Failure {
    pub fn usage(message: impl Into<String>) -> Self {
        Self::Usage(message.into())
    }

    pub fn failed(message: impl Into<String>) -> Self {
        Self::Failed(message.into())
    }

    /// `action` completes "cannot ...".
    pub fn file(action: &str, path: &Path, cause: io::Error) -> Self {
        Self::Failed(format!("cannot {action} {}: {cause}", text::escape(path.as_os_str().as_encoded_bytes())))
    }

    /// Says what went wrong on standard error, and returns the exit status.
    pub fn report(self) -> ExitCode {
        let (status, message) = match self {
            Self::OutputClosed => return ExitCode::SUCCESS,
            Self::Failed(message) => (1, message),
            Self::Usage(message) => (2, message),
        };
        writeln!(io::stderr(), "error: {message}").ok();
        ExitCode::from(status)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Failed(match error.kind() {
            ErrorKind::OutcomeUnknown => format!("{error}\nLook at the data before you repeat the command."),
            _ => error.to_string(),
        })
    }
}

impl From<ServerError> for Failure {
    fn from(error: ServerError) -> Self {
        match error {
            ServerError::Usage(message) => Self::Usage(message),
            ServerError::Failed(error) => error.into(),
        }
    }
}

impl From<TransferError> for Failure {
    fn from(error: TransferError) -> Self {
        match error {
            TransferError::Usage(message) => Self::Usage(message),
            TransferError::Failed(error) => error.into(),
            TransferError::Output(error) => error.into(),
        }
    }
}

/// For errors of writing the output. Those of other files go through [`Failure::file`].
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::OutputClosed,
            _ => Self::Failed(format!("cannot write the output: {error}")),
        }
    }
}

/// Shortens clap's error, which has several paragraphs, to the cause and one line of help.
impl From<clap::Error> for Failure {
    fn from(error: clap::Error) -> Self {
        let rendered = error.render().to_string();
        let one_line = |paragraph: &str| paragraph.split_whitespace().collect::<Vec<_>>().join(" ");
        let mut paragraphs = rendered.trim_start_matches("error: ").split("\n\n").map(one_line);
        let mut cause = paragraphs.next().unwrap_or_default();
        // clap would repeat a bad value in full. The value parser's own message shortens and escapes it.
        if let (Some(source), Some(argument)) =
            (std::error::Error::source(&error), error.get(clap::error::ContextKind::InvalidArg))
        {
            cause = format!("bad {argument}: {source}");
        }
        let help = paragraphs.find(|text| text.starts_with("tip: ") || text.starts_with("Usage: "));
        let message = help.map_or(cause.clone(), |help| format!("{cause}\n{help}"));
        Self::Usage(message.replace(|c: char| c.is_control() && c != '\n', "?"))
    }
}
