//! Turns the pages of a scan, which may end anywhere in a row, into the rows that the caller sees.
//!
//! A row with more cells than `Scan::max_cells`, or larger than a get may return, is delivered in *pieces*.

use std::collections::VecDeque;

use crate::{Row, Scan, limits};

pub(super) struct RowAssembler {
    max_cells: usize,
    /// How many more rows may begin.
    rows_left: Option<u64>,
    /// The latest cells of a row that may continue on the next page, and their size. At least one cell is always held
    /// back here, so a piece is marked partial only when another is certain to follow.
    open: Option<(Row, usize)>,
    ready: VecDeque<Row>,
}

impl RowAssembler {
    pub fn new(scan: &Scan) -> Self {
        Self {
            max_cells: scan.max_cells.unwrap_or(usize::MAX),
            rows_left: scan.limit,
            open: None,
            ready: VecDeque::new(),
        }
    }

    pub fn pop(&mut self) -> Option<Row> {
        self.ready.pop_front()
    }

    /// The rows that [`Self::pop`] will return.
    pub fn ready(&self) -> impl Iterator<Item = &Row> {
        self.ready.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.ready.is_empty() && self.open.is_none()
    }

    /// The size of the cells that wait for the rest of their row.
    pub fn open_bytes(&self) -> usize {
        self.open.as_ref().map_or(0, |(_, bytes)| *bytes)
    }

    /// The most rows that the next page should hold, a continued one included.
    pub fn rows_wanted(&self) -> Option<u64> {
        self.rows_left.map(|left| left.saturating_add(self.open.is_some().into()))
    }

    /// Adds a page. `unfinished` is the key of the row that the page ended inside, if any.
    pub fn push(&mut self, rows: Vec<Row>, unfinished: Option<&[u8]>) {
        for row in rows.into_iter().filter(|row| !row.cells.is_empty()) {
            if self.open.as_ref().is_none_or(|(open, _)| open.key != row.key) {
                self.close();
                match &mut self.rows_left {
                    Some(0) => break,
                    Some(left) => *left -= 1,
                    None => {}
                }
            }
            self.extend(row);
        }
        if self.open.as_ref().is_some_and(|(open, _)| Some(&open.key[..]) != unfinished) {
            self.close();
        }
    }

    fn extend(&mut self, row: Row) {
        let size = row.size();
        if self.open.is_none() && row.cells.len() <= self.max_cells && size <= limits::GET_BYTES {
            self.open = Some((row, size));
            return;
        }
        let empty = || Row::new(row.key.clone(), Vec::new());
        let (open, open_bytes) = self.open.get_or_insert_with(|| (empty(), row.key.len()));
        for cell in row.cells {
            if open.cells.len() == self.max_cells || *open_bytes + cell.size() > limits::GET_BYTES {
                let mut piece = std::mem::replace(open, empty());
                *open_bytes = row.key.len();
                piece.partial = true;
                self.ready.push_back(piece);
            }
            *open_bytes += cell.size();
            open.cells.push(cell);
        }
    }

    fn close(&mut self) {
        self.ready.extend(self.open.take().map(|(row, _)| row));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Bytes, Cell};

    fn row(key: &'static str, cells: usize, value: &Bytes) -> Row {
        Row::new(key.into(), vec![Cell::new("f".into(), Bytes::new(), 1, value.clone()); cells])
    }

    /// Assembles pages of `(key, cell count)`, each with the row that it ends inside. The result reads like `a2+ a1`: a
    /// key, its number of cells, and `+` if the piece is partial.
    fn cut(scan: Scan, pages: &[(&[(&'static str, usize)], &str)]) -> String {
        let mut assembler = RowAssembler::new(&scan);
        for (rows, unfinished) in pages {
            let rows = rows.iter().map(|(key, cells)| row(key, *cells, &Bytes::new())).collect();
            assembler.push(rows, Some(unfinished.as_bytes()).filter(|key| !key.is_empty()));
        }
        let show =
            |row: Row| format!("{}{}{}", row.key[0] as char, row.cells.len(), if row.partial { "+" } else { "" });
        std::iter::from_fn(|| assembler.pop()).map(show).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn a_row_is_joined_across_pages_even_empty_ones() {
        assert_eq!(
            cut(Scan::new(), &[(&[("a", 1), ("b", 2)], "b"), (&[], "b"), (&[("b", 3), ("c", 1)], "")]),
            "a1 b5 c1"
        );
    }

    #[test]
    fn the_last_piece_is_never_partial_although_its_page_ended_inside_the_row() {
        assert_eq!(cut(Scan::new().max_cells(2), &[(&[("a", 4)], "a"), (&[("b", 3)], "")]), "a2+ a2 b2+ b1");
        assert_eq!(cut(Scan::new().max_cells(2), &[(&[("a", 2)], "a"), (&[], "")]), "a2");
    }

    #[test]
    fn the_limit_counts_rows_and_lets_the_last_one_finish() {
        assert_eq!(cut(Scan::new().limit(1).max_cells(2), &[(&[("a", 3)], "a"), (&[("a", 2)], "")]), "a2+ a2+ a1");
        assert_eq!(cut(Scan::new().limit(1), &[(&[("a", 3)], "a"), (&[("b", 2)], "b")]), "a3");
    }

    #[test]
    fn a_row_past_the_size_of_a_get_is_cut() {
        let (mut assembler, value) = (RowAssembler::new(&Scan::new()), Bytes::from(vec![0; limits::VALUE_BYTES]));
        assembler.push(vec![row("a", 20, &value)], Some(b"a"));
        assembler.push(vec![row("a", 10, &value)], None);
        let shapes: Vec<_> = std::iter::from_fn(|| assembler.pop()).map(|row| (row.cells.len(), row.partial)).collect();
        assert_eq!(shapes, [(25, true), (5, false)]);
    }
}
