//! The cells of a bulk import that have a time to live of their own. A region takes no such cells in bulk, and having one
//! it refuses older cells in bulk. So they wait in a temporary file, and are written as puts after all others.
//!
//! The file holds `length: u32 | checksum: u32 | v1::Mutation` records, and does not outlive the process.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};

use prost::Message;
use terrace_client::{Error, Mutation, Result, Table};
use terrace_env::fs::File;
use terrace_proto::v1;

use super::{BATCH_BYTES, BATCH_ROWS};

#[derive(Default)]
pub(crate) struct ExpiringWrites {
    file: Option<BufWriter<File>>,
}

impl ExpiringWrites {
    pub(super) fn add(&mut self, mutation: Mutation) -> Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(BufWriter::new(tempfile::tempfile().map_err(failure)?)),
        };
        let record = v1::Mutation::from(mutation).encode_to_vec();
        let header = [record.len() as u32, crc32fast::hash(&record)].map(u32::to_le_bytes);
        file.write_all(header.as_flattened()).and_then(|()| file.write_all(&record)).map_err(failure)
    }

    pub async fn write(self, table: &Table) -> Result<()> {
        let Some(mut file) = self.file else { return Ok(()) };
        file.rewind().map_err(failure)?;
        let mut records = BufReader::new(file.get_ref());
        loop {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while batch.len() < BATCH_ROWS && bytes < BATCH_BYTES && !records.fill_buf().map_err(failure)?.is_empty() {
                let mutation = Mutation::try_from(read_record(&mut records).map_err(failure)?)?;
                bytes += mutation.size();
                batch.push(mutation);
            }
            if batch.is_empty() {
                return Ok(());
            }
            table.batch(batch).await.into_iter().try_for_each(|outcome| outcome.map(drop))?;
        }
    }
}

fn read_record(records: &mut impl Read) -> io::Result<v1::Mutation> {
    let (mut header, mut record) = ([[0; 4]; 2], Vec::new());
    records.read_exact(header.as_flattened_mut())?;
    let [length, checksum] = header.map(u32::from_le_bytes);
    records.take(length.into()).read_to_end(&mut record)?;
    let mutation = v1::Mutation::decode(&record[..]).ok().filter(|_| crc32fast::hash(&record) == checksum);
    mutation.ok_or_else(|| io::Error::other("it has been damaged"))
}

fn failure(cause: io::Error) -> Error {
    Error::unavailable(format!("cannot use a temporary file, which TMPDIR says where to put: {cause}"))
}
