//! A state machine that remembers the first word of every command. Some words also trigger a snapshot or an error.

use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use futures::future::{BoxFuture, ready};
use parking_lot::Mutex;
use terrace_common::{Error, NodeId, Result};

use crate::{Applied, Position, Snapshot, StateMachine};

#[derive(Default)]
pub struct Journal {
    words: Mutex<Vec<String>>,
    sealed: Mutex<Option<Snapshot>>,
    pub restores: AtomicUsize,
    pub feedback: Mutex<Vec<(NodeId, Bytes)>>,
}

impl Journal {
    pub fn new(data: &[u8]) -> Self {
        Self { words: Mutex::new(parse(data)), ..Self::default() }
    }

    pub fn words(&self) -> Vec<String> {
        self.words.lock().clone()
    }

    fn snapshot(&self, position: &Position) -> Snapshot {
        Snapshot { position: position.clone(), data: self.words.lock().join(" ").into() }
    }

    fn run(&self, position: &Position, command: &[u8]) -> Result<Applied> {
        let word = command.split(|byte| *byte == b' ').next().unwrap();
        self.words.lock().push(String::from_utf8(word.to_vec()).unwrap());
        let mut applied = Applied { reply: Ok(self.words.lock().len().to_string().into()), snapshot: None };
        match word {
            b"seal" => *self.sealed.lock() = Some(self.snapshot(position)),
            b"flushed" => applied.snapshot = self.sealed.lock().take(),
            b"snapshot" => applied.snapshot = Some(self.snapshot(position)),
            b"huge" => {
                // Zeroed memory that is never touched costs nothing.
                let data = vec![0; crate::log::MAX_SNAPSHOT_BYTES + 1].into();
                applied.snapshot = Some(Snapshot { position: position.clone(), data });
            }
            b"refuse" => applied.reply = Err(Error::invalid("refused")),
            b"poison" => return Err(Error::corrupt("poisoned")),
            _ => {}
        }
        Ok(applied)
    }
}

fn parse(data: &[u8]) -> Vec<String> {
    str::from_utf8(data).unwrap().split_whitespace().map(str::to_owned).collect()
}

impl StateMachine for Journal {
    fn apply(&self, position: &Position, command: Bytes) -> BoxFuture<'_, Result<Applied>> {
        Box::pin(ready(self.run(position, &command)))
    }

    fn restore(&self, data: Bytes) -> Result<()> {
        *self.words.lock() = parse(&data);
        self.restores.fetch_add(1, Ordering::SeqCst);
        Ok(())
    }

    fn release_log(&self, applied: &Position) -> Option<Bytes> {
        Some(self.snapshot(applied).data)
    }

    fn on_feedback(&self, from: NodeId, feedback: Bytes) -> bool {
        self.feedback.lock().push((from, feedback));
        true
    }
}
