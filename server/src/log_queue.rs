//! A bounded queue between the threads that log and standard error.
//!
//! A server logs an event for each flush and election, so a pipe that nobody reads soon fills up. Writing to it directly
//! would then block whichever task logs next, even a leader that has paused writes. With the queue, only one thread
//! blocks, and lines that do not fit are dropped and counted.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use terrace_common::Result;

/// Room for several thousand lines, which outlasts any ordinary pause of a log collector.
const MAX_QUEUED_BYTES: usize = 1 << 20;
/// How long a process that is exiting waits for its last lines to be written.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct LogQueue {
    state: Mutex<State>,
    has_lines: Condvar,
    has_written: Condvar,
}

#[derive(Default)]
struct State {
    lines: Vec<u8>,
    dropped_lines: u64,
    /// Whether the writer thread holds lines that it has taken from the queue and not yet written.
    is_writing: bool,
}

impl LogQueue {
    /// Starts the thread that writes to `sink`, and runs until the process exits.
    pub fn start(sink: impl Write + Send + 'static) -> Result<Arc<Self>> {
        let queue = Arc::<Self>::default();
        let writer = queue.clone();
        terrace_env::thread::spawn("log-writer", move || writer.write_loop(sink))?;
        Ok(queue)
    }

    fn write_loop(&self, mut sink: impl Write) {
        loop {
            let mut state = self.state.lock();
            state.is_writing = false;
            self.has_written.notify_all();
            self.has_lines.wait_while(&mut state, |state| state.lines.is_empty());
            let State { lines, dropped_lines, .. } =
                std::mem::replace(&mut *state, State { is_writing: true, ..State::default() });
            drop(state);
            // A failure to log cannot be logged.
            sink.write_all(&lines).ok();
            if dropped_lines > 0 {
                tracing::warn!("dropped {dropped_lines} log lines, because standard error was not read in time");
            }
        }
    }

    /// Waits until every queued line has been written, or for [`DRAIN_TIMEOUT`].
    pub fn drain(&self) {
        let is_busy = |state: &mut State| state.is_writing || !state.lines.is_empty();
        self.has_written.wait_while_for(&mut self.state.lock(), is_busy, DRAIN_TIMEOUT);
    }
}

/// `tracing` writes each line with one call, so a line is queued or dropped whole.
impl Write for &LogQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut state = self.state.lock();
        if state.lines.len() < MAX_QUEUED_BYTES {
            state.lines.extend_from_slice(line);
            self.has_lines.notify_one();
        } else {
            state.dropped_lines += 1;
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn logging_goes_on_while_nobody_reads_and_keeps_whole_lines_in_order() {
        let (unread, sink) = io::pipe().unwrap();
        let queue = LogQueue::start(sink).unwrap();
        let mut unread = BufReader::new(unread);
        // No pipe holds this line. So once its start has arrived, the writer is blocked and leaves the queue alone.
        let long_line = "x".repeat(4 << 20);
        (&*queue).write_all(format!("{long_line}\n").as_bytes()).unwrap();
        unread.fill_buf().unwrap();

        let line = |number: u64| format!("{number:0999}");
        for number in 0..4000 {
            (&*queue).write_all(format!("{}\n", line(number)).as_bytes()).unwrap();
        }
        let kept = MAX_QUEUED_BYTES.div_ceil(1000) as u64;
        assert_eq!(queue.state.lock().dropped_lines, 4000 - kept);
        let expected = std::iter::once(long_line).chain((0..kept).map(line));
        assert!(unread.lines().take(1 + kept as usize).map(Result::unwrap).eq(expected));
    }
}
