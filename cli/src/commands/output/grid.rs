//! Prints a table of aligned columns.

use std::io::{self, Write};

use unicode_width::UnicodeWidthStr;

/// Lines are buffered up to either limit, and aligned together. A larger buffer aligns more, but delays the output. A
/// column may widen from one buffer to the next, and never narrows.
const MAX_BUFFERED_LINES: usize = 1024;
const MAX_BUFFERED_BYTES: usize = 1 << 20;
/// A wider entry shifts the rest of its own line instead of widening the column, so one long key does not stretch all.
const MAX_COLUMN_WIDTH: usize = 60;

/// Lines of `N` aligned columns under a heading, in bounded memory. With no lines it prints nothing.
pub struct Grid<const N: usize> {
    heading: Option<[&'static str; N]>,
    buffered: Vec<[String; N]>,
    buffered_bytes: usize,
    widths: [usize; N],
}

impl<const N: usize> Grid<N> {
    pub fn new(heading: [&'static str; N]) -> Self {
        Self { heading: Some(heading), buffered: Vec::new(), buffered_bytes: 0, widths: [0; N] }
    }

    pub fn push(&mut self, out: &mut dyn Write, line: [String; N]) -> io::Result<()> {
        self.buffered.extend(self.heading.take().map(|heading| heading.map(String::from)));
        self.buffered_bytes += line.iter().map(String::len).sum::<usize>();
        self.buffered.push(line);
        if self.buffered.len() < MAX_BUFFERED_LINES && self.buffered_bytes < MAX_BUFFERED_BYTES {
            Ok(())
        } else {
            self.flush(out)
        }
    }

    /// Prints the buffered lines.
    pub fn flush(&mut self, out: &mut dyn Write) -> io::Result<()> {
        for line in &self.buffered {
            for (width, entry) in self.widths.iter_mut().zip(&line[..N - 1]) {
                let entry_width = entry.width();
                if entry_width <= MAX_COLUMN_WIDTH {
                    *width = entry_width.max(*width);
                }
            }
        }
        self.buffered_bytes = 0;
        for line in self.buffered.drain(..) {
            let last = line.iter().rposition(|entry| !entry.is_empty()).unwrap_or(0);
            for (entry, width) in line[..last].iter().zip(self.widths) {
                write!(out, "{entry}{:padding$}", "", padding = width.saturating_sub(entry.width()) + 2)?;
            }
            writeln!(out, "{}", line[last])?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_by_their_width_on_screen() {
        let (mut grid, mut out) = (Grid::new(["KEY", "VALUE"]), Vec::new());
        for line in [["東京都", "a"], ["é", ""], ["b", "c"]] {
            grid.push(&mut out, line.map(String::from)).unwrap();
        }
        grid.flush(&mut out).unwrap();
        assert_eq!(String::from_utf8(out).unwrap(), "KEY     VALUE\n東京都  a\né\nb       c\n");
    }
}
