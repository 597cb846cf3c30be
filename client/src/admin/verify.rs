//! [`Client::verify_table`], and its results.

use bytes::Bytes;
use terrace_common::check_table_name;
use terrace_proto::v1;

use crate::{Client, Error, ErrorKind, KeyRange, Result};

/// What [`Client::verify_table`] has read and found.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verification {
    /// How many regions were checked.
    pub regions: u64,
    /// How many files they have. One that several share is counted for each.
    pub files: u64,
    /// The size of those files.
    pub bytes: u64,
    /// Empty if everything was intact.
    pub findings: Vec<Finding>,
}

/// A damaged copy of a file, or a replica that differs from the others or is out of reach.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// The region's id.
    pub region: u64,
    /// The file's name, or `None` for a replica as a whole.
    pub file: Option<String>,
    /// The server's address, or `None` for the copy in the store.
    pub server: Option<String>,
    /// The rows that it may concern.
    pub range: KeyRange,
    /// What is wrong, in words.
    pub problem: String,
    /// Whether an intact copy has replaced the damaged one, or is being fetched.
    pub repaired: bool,
}

impl Client {
    /// Checks a table while it stays in use: reads every file in the store and on each replica's disk, and compares the
    /// replicas' lists of files. A damaged copy is repaired from an intact one, if there is one.
    ///
    /// Regions are checked one at a time. The client's timeout only limits retries.
    pub async fn verify_table(&self, table: impl AsRef<str>) -> Result<Verification> {
        check_table_name(table.as_ref())?;
        let (mut verification, mut key) = (Verification::default(), Bytes::new());
        loop {
            let request = v1::VerifyRegionRequest { table: table.as_ref().to_owned(), key };
            let verified = self
                .run_operation(request, |mut master, request| async move { master.verify_region(request).await })
                .await;
            // Verification changes no row, so a call with an unknown outcome is safe to repeat.
            let verified = verified.map_err(|error| match error.kind() {
                ErrorKind::OutcomeUnknown => Error::unavailable(error.message()),
                _ => error,
            })?;
            let finding = |v1::Finding { file, server, range, problem, repaired }| {
                let [file, server] = [file, server].map(|name| Some(name).filter(|name| !name.is_empty()));
                let range = terrace_proto::key_range(&range);
                Finding { region: verified.region_id, file, server, range, problem, repaired }
            };
            verification.findings.extend(verified.findings.into_iter().map(finding));
            verification.regions += 1;
            verification.files += verified.files;
            verification.bytes += verified.bytes;
            key = terrace_proto::key_range(&verified.range).end;
            if key.is_empty() {
                return Ok(verification);
            }
        }
    }
}
