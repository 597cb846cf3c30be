//! `terrace certs create`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::Subcommand;
use serde_json::json;
use terrace_common::text::{escape, quote};
use terrace_server::certs::{self, CA_CERTIFICATE, CA_KEY, CreatedCerts};

use crate::commands::Failure;

#[derive(Subcommand)]
pub enum Command {
    /// Make a node's certificates, and also a certificate authority if the directory has none
    #[command(after_help = "\
Give DIR/NAME to servers as --certs, and DIR/ca.crt to clients as --ca. Keep DIR/ca.key to yourself.

Examples:
  terrace certs create certs --host db1.example.org --host db2.example.org --host 10.0.0.3
  terrace certs create certs --name db4 --host db4.example.org")]
    Create {
        /// The authority's directory
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        /// The new directory for the node's files, inside DIR
        #[arg(long, default_value = "node", value_parser = directory_name)]
        name: String,
        /// A name or IP address at which servers with these files are reached, in addition to localhost [repeatable]
        #[arg(long = "host", value_name = "HOST", value_delimiter = ',', value_parser = host)]
        hosts: Vec<String>,
    },
}

impl Command {
    pub fn run(self, as_json: bool) -> Result<(), Failure> {
        let Self::Create { directory, name, hosts } = self;
        let CreatedCerts { hosts, expires } = certs::create(&directory, &name, hosts)?;
        let [node, ca, ca_key] = [name.as_str(), CA_CERTIFICATE, CA_KEY].map(|name| escape_path(&directory.join(name)));
        let report = if as_json {
            json!({"certs": node, "ca": ca, "hosts": hosts, "expires": expires}).to_string()
        } else {
            format!(
                "servers  --certs {node}\nclients  --ca {ca}\nhosts    {}\nexpires  {expires}\n\
                 Keep {ca_key} to yourself: it can make further nodes.",
                hosts.join(", ")
            )
        };
        Ok(writeln!(io::stdout(), "{report}")?)
    }
}

fn escape_path(path: &Path) -> String {
    escape(path.as_os_str().as_encoded_bytes())
}

fn host(given: &str) -> Result<String, String> {
    if !certs::is_valid_host(given) {
        return Err(format!("{} is no host name or IP address; leave out the port", quote(given)));
    }
    Ok(given.to_owned())
}

/// The name also goes into the certificate's common name, after "Terrace ", and X.509 limits that to 64 characters.
fn directory_name(given: &str) -> Result<String, &'static str> {
    let is_plain = given.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    (is_plain && given.starts_with(char::is_alphanumeric) && given.len() <= 56)
        .then(|| given.to_owned())
        .ok_or("use up to 56 letters, digits, '-', '_' and '.'")
}
