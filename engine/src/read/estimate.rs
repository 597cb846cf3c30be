use terrace_common::{Estimate, KeyRange, Result};

use crate::View;
use crate::table::{Loader, Purpose};

impl View {
    /// About how much the region holds in a range. Of the files that reach past its ends it reads two blocks of the
    /// index, and of the others nothing. A row that is in several levels counts once for each.
    #[deprecated(note = "use size_estimator().estimate")]
    pub async fn estimate(&self, range: &KeyRange) -> Result<Estimate> {
        let Some(range) = range.intersect(&self.0.range) else { return Ok(Estimate::default()) };
        let mut total = Estimate::default();
        for tree in &self.0.manifest.trees {
            let (mut rows, mut markers) = (0.0, 0.0);
            for file in tree.runs.iter().filter(|run| !run.is_hot()).flat_map(|run| &run.files) {
                let Some(keys) = file.keys().intersect(&range) else { continue };
                let bytes = if keys == file.keys() && !file.is_clipped() {
                    file.size
                } else {
                    let table = self.0.engine.0.shelf.table(file.id(), file.size);
                    table.bytes_in(&keys, &mut Loader::new(Purpose::Lookup)).await?
                };
                let share = bytes as f64 / file.size.max(1) as f64;
                rows += share * file.rows as f64;
                markers += share * file.markers as f64;
                total.bytes += bytes;
            }
            // A marker is no row, and as a rule hides one.
            total.rows = total.rows.max((rows - 2.0 * markers).round() as u64);
        }
        let mut deleted = 0;
        for (rows, markers, bytes) in self.0.memtables().map(|memtable| memtable.measure(&range)) {
            (total.rows, total.bytes, deleted) = (total.rows + rows, total.bytes + bytes, deleted + markers);
        }
        total.rows = total.rows.saturating_sub(deleted);
        Ok(total)
    }
}
