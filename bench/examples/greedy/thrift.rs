//! Just enough of Thrift's binary protocol, with frames, to misuse a gateway.

use terrace_bench::cluster::Result;
use terrace_env::net::{self, Stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const I32: u8 = 8;
const STRING: u8 = 11;
/// A reply has a version, the length of its method's name and a sequence number, beside that name.
const HEADER_BYTES: usize = 12;

pub enum Argument<'a> {
    Text(&'a str),
    Number(i32),
}

pub struct Connection(Stream);

impl Connection {
    pub async fn open(address: &str) -> Result<Self> {
        Ok(Self(net::connect(address).await?))
    }

    /// Sends a call whose arguments are numbered from 1.
    pub async fn send(&mut self, method: &str, arguments: &[Argument<'_>]) -> Result {
        let text = |text: &str| [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat();
        let mut call = [&[0x80, 1, 0, 1], &text(method)[..], &[0; 4]].concat();
        for (id, argument) in (1..).zip(arguments) {
            call.extend(match argument {
                Argument::Text(value) => [&[STRING, 0, id], &text(value)[..]].concat(),
                Argument::Number(value) => [&[I32, 0, id], &value.to_be_bytes()[..]].concat(),
            });
        }
        call.push(0);
        Ok(self.0.write_all(&[&(call.len() as u32).to_be_bytes(), &call[..]].concat()).await?)
    }

    /// Returns the encoded result, or the text of an exception.
    pub async fn call(&mut self, method: &str, arguments: &[Argument<'_>]) -> Result<Result<Vec<u8>, String>> {
        self.send(method, arguments).await?;
        let mut reply = vec![0; self.0.read_u32().await? as usize];
        self.0.read_exact(&mut reply).await?;
        Ok(match reply.get(HEADER_BYTES + method.len()..) {
            // The result is the field with id 0.
            Some([_, 0, 0, result @ ..]) => Ok(result.to_vec()),
            _ => Err(format!("{method} failed: {}", reply.escape_ascii())),
        })
    }

    /// Opens a scanner over a whole table.
    pub async fn open_scanner(&mut self, table: &str) -> Result<Result<i32, String>> {
        let id = self.call("scannerOpen", &[Argument::Text(table)]).await?;
        Ok(id.and_then(|id| id.first_chunk().copied().map(i32::from_be_bytes).ok_or("the id is cut short".into())))
    }
}
