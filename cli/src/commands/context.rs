//! What every client command works with: the options, the connection and the output.

use std::fmt::Display;
use std::io::{self, BufWriter, Write};

use serde_json::{Value, json};
use terrace_client::{Client, Table};
use terrace_common::text;

use super::failure::Result;
use super::options::Options;
use super::transaction::OpenTransaction;

/// A context connects only when a command first needs the cluster, so that wrong usage is reported without a cluster.
pub struct Context {
    pub(super) options: Options,
    pub(super) client: Option<Client>,
    /// Only a shell ever opens one.
    pub(super) transaction: OpenTransaction,
    /// Buffered standard output.
    pub(super) out: Box<dyn Write>,
}

impl Context {
    pub fn new(options: Options) -> Self {
        Self {
            options,
            client: None,
            transaction: OpenTransaction::default(),
            out: Box::new(BufWriter::with_capacity(64 << 10, io::stdout())),
        }
    }

    pub async fn client(&mut self) -> Result<Client> {
        match &self.client {
            Some(client) => Ok(client.with_timeout(self.options.timeout())),
            None => Ok(self.client.insert(self.options.connect().await?).clone()),
        }
    }

    pub async fn table(&mut self, name: &str) -> Result<Table> {
        Ok(self.client().await?.table(name))
    }

    /// Prints a result as `json` if the user asked for JSON, and otherwise as `words`.
    pub fn print(&mut self, json: Value, words: impl Display) -> Result {
        Ok(if self.options.json { writeln!(self.out, "{json}") } else { writeln!(self.out, "{words}") }?)
    }

    /// Reports an action on a whole table. `done` is a past participle, such as "created".
    pub fn print_done(&mut self, done: &str, table: &str) -> Result {
        self.print(json!({"table": table, done: true}), format!("{done} table {}", text::escape(table)))
    }
}
