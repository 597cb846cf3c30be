use bytes::Bytes;
use terrace_common::{Cell, Result, Select};

use crate::table::Cost;
use crate::{Step, View};

/// How one get of a whole row went.
#[derive(Debug, Clone)]
pub struct Explanation {
    /// In the order in which they were made.
    pub steps: Vec<Step>,
    /// What the get would have returned.
    pub cells: usize,
    pub bytes: usize,
}

impl View {
    /// Reads a row, and tells where it looked. The caches and the tracker of hot rows see the read like any other.
    pub async fn explain(&self, row: &Bytes, now_ms: u64) -> Result<Explanation> {
        let (select, layout, cost) = (Select::new(), self.0.layout.load_full(), Cost::traced());
        let cells = self.reader(&select, now_ms)?.get_from(row, layout.as_deref(), &cost).await?;
        Ok(Explanation { steps: cost.into_steps(), cells: cells.len(), bytes: cells.iter().map(Cell::size).sum() })
    }
}
