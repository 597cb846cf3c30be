use std::io::{self, Write};

use unicode_width::UnicodeWidthStr;

/// How many lines are measured together. Columns widen between such stretches, and never narrow.
const HELD_LINES: usize = 1024;
const HELD_BYTES: usize = 1 << 20;
/// A longer entry pushes the rest of its own line aside, and widens no column.
const WIDEST: usize = 60;

/// Lines of `N` aligned columns under a heading, in bounded memory. With no lines it prints nothing.
pub struct Grid<const N: usize> {
    heading: Option<[&'static str; N]>,
    held: Vec<[String; N]>,
    held_bytes: usize,
    widths: [usize; N],
}

impl<const N: usize> Grid<N> {
    pub fn new(heading: [&'static str; N]) -> Self {
        Self { heading: Some(heading), held: Vec::new(), held_bytes: 0, widths: [0; N] }
    }

    pub fn push(&mut self, out: &mut dyn Write, line: [String; N]) -> io::Result<()> {
        self.held.extend(self.heading.take().map(|heading| heading.map(String::from)));
        self.held_bytes += line.iter().map(String::len).sum::<usize>();
        self.held.push(line);
        if self.held.len() < HELD_LINES && self.held_bytes < HELD_BYTES { Ok(()) } else { self.flush(out) }
    }

    /// Prints the lines that are held.
    pub fn flush(&mut self, out: &mut dyn Write) -> io::Result<()> {
        for line in &self.held {
            for (width, entry) in self.widths.iter_mut().zip(&line[..N - 1]) {
                *width = Some(entry.width()).filter(|own| *own <= WIDEST).unwrap_or(0).max(*width);
            }
        }
        self.held_bytes = 0;
        for line in self.held.drain(..) {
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
