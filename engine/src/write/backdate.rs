//! Moves timestamps that a wrong clock has assigned back to the present.

use bytes::Bytes;
use terrace_common::codec::{put_field, put_varint};
use terrace_common::{Result, Select};

use super::Delta;
use crate::View;
use crate::fragment::{Floor, NEVER, Version, put_column, put_header};

impl View {
    /// The delta that rewrites one column, so that none of its timestamps is above `now_ms` and at most `until_ms`. The
    /// versions keep their order and their times to live. The column must not change until the delta is applied.
    #[deprecated(note = "use write_evaluator().backdate")]
    pub async fn backdate(
        &self,
        row: &Bytes,
        family: &str,
        qualifier: &Bytes,
        now_ms: u64,
        until_ms: u64,
    ) -> Result<Delta> {
        let select = Select::new().column(family, qualifier).versions(u32::MAX);
        let mut versions = Vec::new();
        self.reader(&select, now_ms)?.stored(row, |_, _, stored| versions = stored).await?;
        move_back(&mut versions, now_ms, until_ms);

        let mut piece = Vec::new();
        put_header(&mut piece, Floor::NONE, &[]);
        put_column(&mut piece, qualifier, (Floor::COMPLETE, Floor::NONE), &versions);
        let mut delta = Vec::new();
        put_field(&mut delta, row);
        // No timestamp rises, so the region's highest expiring one does not either.
        put_varint(&mut delta, 0);
        put_varint(&mut delta, self.0.trees[self.0.schema.position(family)?].family.0.into());
        put_field(&mut delta, &piece);
        Ok(Delta(delta.into()))
    }
}

/// `versions` are newest first. Each is put just beneath the one before it, unless it is lower already.
fn move_back<V>(versions: &mut Vec<Version<V>>, now_ms: u64, until_ms: u64) {
    let mut ceiling = Some(now_ms);
    versions.retain_mut(|version| {
        if version.timestamp > until_ms {
            return true;
        }
        let Some(timestamp) = ceiling.map(|ceiling| ceiling.min(version.timestamp)) else { return false };
        if version.expires_ms != NEVER {
            version.expires_ms = version.expires_ms.saturating_sub(version.timestamp - timestamp);
        }
        version.timestamp = timestamp;
        ceiling = timestamp.checked_sub(1);
        true
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_keep_their_order_and_their_times_to_live() {
        let stored = [(9999, NEVER), (900, 950), (800, NEVER), (99, NEVER), (5, NEVER)];
        let mut versions = stored.map(|(timestamp, expires_ms)| Version { timestamp, expires_ms, value: () }).into();
        move_back(&mut versions, 100, 1000);
        let moved: Vec<_> = versions.iter().map(|version| (version.timestamp, version.expires_ms)).collect();
        assert_eq!(moved, [(9999, NEVER), (100, 150), (99, NEVER), (98, NEVER), (5, NEVER)]);
    }
}
