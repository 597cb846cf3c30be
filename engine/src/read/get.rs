use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use terrace_common::{Cell, Error, Result, limits, text};

use super::row::Cells;
use super::{Buffered, Reader, Wanted};
use crate::fragment::Version;
use crate::table::Cost;

impl Reader<'_> {
    /// Reads one row at one instant. No cells means that the row is missing.
    pub async fn get(&self, key: &Bytes) -> Result<Vec<Cell>> {
        self.get_within(key, limits::GET_BYTES).await.map(Option::unwrap_or_default)
    }

    /// Gives up with `None` if the cells, or the blocks that are read for them, take more than `most_bytes`. It never
    /// does at the size of the largest row.
    pub async fn get_within(&self, key: &Bytes, most_bytes: usize) -> Result<Option<Vec<Cell>>> {
        let cost = Cost::within(Some(most_bytes).filter(|most| *most < limits::GET_BYTES));
        let layout = self.version.layout.load_full();
        let mut cells = self.get_from(key, layout.as_deref(), &cost).await;
        if self.blames_buffer(layout.as_deref(), &cells) {
            cells = Box::pin(self.get_from(key, None, &cost)).await;
        }
        if cost.is_overspent() {
            return Ok(None);
        }
        self.version.engine.0.shelf.counters.served_by(cost.layer()).fetch_add(1, Relaxed);
        cells.map(Some)
    }

    pub(super) async fn get_from(&self, key: &Bytes, layout: Buffered<'_>, cost: &Cost) -> Result<Vec<Cell>> {
        let mut row = self.gather(key, layout, cost).await?;
        let mut filter = self.filter.as_ref().map(|filter| filter.evaluator(&[])).transpose()?;
        let most_bytes = cost.most_bytes.unwrap_or(limits::GET_BYTES);
        let mut cells = Cells::new(most_bytes, usize::MAX);
        self.read_row(filter.as_mut(), &mut row, None, &mut cells).await?;
        if cells.bytes > most_bytes {
            cost.spend(cells.bytes)?;
            return Err(Error::invalid(format!(
                "row {} is past the limit of {} MiB for one get: choose fewer columns, or scan it",
                text::quote(key),
                limits::GET_BYTES >> 20
            )));
        }
        Ok(cells.cells)
    }

    /// Shows `visitor` the stored versions of each selected column, expired ones too. Only as many of them as
    /// the selection asks for are certain to be there.
    pub(crate) async fn stored(
        &self,
        key: &Bytes,
        mut visitor: impl FnMut(usize, Bytes, Vec<Version<Bytes>>) + Send,
    ) -> Result<()> {
        let cost = Cost::default();
        let mut row = self.gather(key, None, &cost).await?;
        for Wanted { position, selected, .. } in &self.families {
            let rules = self.version.trees[*position].rules(self.now_ms);
            row.visit(*position, rules, selected, Bytes::new(), |column, owner| {
                let keep = |version: &Version<&[u8]>| Version {
                    timestamp: version.timestamp,
                    expires_ms: version.expires_ms,
                    value: owner.share(version.value),
                };
                visitor(*position, owner.share(column.qualifier), column.versions.iter().map(keep).collect());
                ControlFlow::<()>::Continue(())
            })
            .await?;
        }
        Ok(())
    }
}
