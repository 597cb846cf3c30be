//! Operators' accidents, such as restoring an old data directory or setting a wrong clock, and ways to see their
//! effects.

use std::fs;
use std::path::Path;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{Server, eventually, files_in};

/// Copies a directory that may be in use, as `cp -r` does. A file that is deleted meanwhile is left out.
pub fn copy_directory(from: impl AsRef<Path>, to: impl AsRef<Path>) {
    for file in files_in(&from) {
        let target = to.as_ref().join(file.strip_prefix(&from).unwrap());
        fs::create_dir_all(target.parent().unwrap()).unwrap();
        match fs::copy(&file, target) {
            Err(cause) if file.exists() => panic!("cannot copy {}: {cause}", file.display()),
            _ => {}
        }
    }
}

impl Server {
    /// Moves the system clock this far from the true time. It needs [`Self::allow_faults`].
    pub fn set_clock_offset(&self, ms: i64) {
        self.begin_fault_of("clock-offset", ms);
    }

    /// `Ok` if `/readyz` passes, and otherwise its response.
    pub async fn readiness(&self) -> Result<(), String> {
        let (mut stream, mut page) = (tokio::net::TcpStream::connect(&self.http).await.unwrap(), String::new());
        stream.write_all(b"GET /readyz HTTP/1.0\r\n\r\n").await.unwrap();
        stream.read_to_string(&mut page).await.unwrap();
        if page.starts_with("HTTP/1.0 200") { Ok(()) } else { Err(page) }
    }

    /// Waits until `/readyz` fails for a reason with these words.
    pub async fn wait_unready(&self, words: &str) {
        eventually(words, async || match self.readiness().await {
            Err(page) if page.contains(words) => Ok(()),
            other => Err(format!("{other:?}")),
        })
        .await;
    }
}
