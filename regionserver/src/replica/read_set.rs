//! Checks that a transaction's reads still return what they did.
//!
//! The reads are repeated, and their digests compared. So the leader keeps nothing between a read and the commit, and
//! any change of a result counts alike, whether a write, a range delete, a bulk load or a time to live has caused it,
//! and whichever server answered the read.

use bytes::Bytes;
use futures::{StreamExt, stream};
use terrace_common::{Error, KeyRange, Result, Select, limits};
use terrace_engine::{PageRequest, View};
use terrace_proto::v1::commit::read::Keys as WireKeys;
use terrace_proto::{ReadDigest, v1};

use super::read::{LARGE_ROW_BYTES, PARALLEL_ROWS};
use crate::row_quota::{RowPermit, RowQuota, SMALL_ROW_BYTES};

pub(super) enum Keys {
    Row(Bytes),
    Range { range: KeyRange, reverse: bool },
}

/// One get or scan of a transaction.
pub(super) struct Read {
    pub keys: Keys,
    select: Select,
    digest: Bytes,
    pub bytes: u64,
}

impl Read {
    pub fn decode(v1::commit::Read { keys, reverse, select, digest, bytes }: v1::commit::Read) -> Result<Self> {
        let keys = match keys {
            Some(WireKeys::Row(row)) => limits::check_row_key(&row).map(|()| Keys::Row(row))?,
            Some(WireKeys::Range(range)) => Keys::Range { range: range.into(), reverse },
            None => return Err(Error::invalid("a read of a transaction needs a row or a range")),
        };
        if matches!(&keys, Keys::Range { range, .. } if range.is_empty()) {
            return Err(Error::invalid("a range that a transaction has read holds no key"));
        }
        Ok(Self { keys, select: select.unwrap_or_default().try_into()?, digest, bytes })
    }

    /// `None` for a row that is larger than `row_bytes`.
    async fn is_unchanged(&self, view: &View, now_ms: u64, row_bytes: usize) -> Result<Option<bool>> {
        let mut digest = ReadDigest::default();
        match &self.keys {
            Keys::Row(row) => {
                let reader = view.prepare_reader(&self.select, now_ms).await?;
                let Some(cells) = reader.get_within(row, row_bytes).await? else { return Ok(None) };
                digest.add(row, &cells);
            }
            Keys::Range { range, reverse } => Box::pin(self.scan(view, range, *reverse, now_ms, &mut digest)).await?,
        }
        Ok(Some(digest.bytes() == self.bytes && digest.finish() == self.digest))
    }

    /// Stops early once it has more than the transaction had.
    async fn scan(
        &self,
        view: &View,
        range: &KeyRange,
        reverse: bool,
        now_ms: u64,
        digest: &mut ReadDigest,
    ) -> Result<()> {
        let mut request =
            PageRequest { range: range.clone(), reverse, select: self.select.clone(), ..PageRequest::default() };
        loop {
            let page = view.scan(&request, now_ms).await?;
            page.rows.iter().for_each(|row| digest.add(&row.key, &row.cells));
            match page.rest.filter(|rest| !rest.is_empty() && digest.bytes() <= self.bytes) {
                Some(rest) => (request.range, request.resume) = (rest, page.resume),
                None => return Ok(()),
            }
        }
    }
}

/// Small rows are read concurrently, within the memory of the call. Scans and large rows are then read one at a time.
pub(super) async fn are_unchanged(reads: &[Read], view: &View, now_ms: u64, quota: &RowQuota) -> Result<bool> {
    let check_small = |index: usize| async move {
        match reads[index].keys {
            Keys::Row(_) => (index, reads[index].is_unchanged(view, now_ms, SMALL_ROW_BYTES).await),
            Keys::Range { .. } => (index, Ok(None)),
        }
    };
    let (mut checks, mut left) = (stream::iter(0..reads.len()).map(check_small).buffered(PARALLEL_ROWS), Vec::new());
    while let Some((index, is_unchanged)) = checks.next().await {
        match is_unchanged? {
            Some(true) => {}
            Some(false) => return Ok(false),
            None => left.push(index),
        }
    }
    for index in left {
        let (read, mut permit, mut is_unchanged) = (&reads[index], RowPermit::default(), None);
        for row_bytes in LARGE_ROW_BYTES {
            if matches!(read.keys, Keys::Row(_)) {
                quota.reacquire(&mut permit, row_bytes).await;
            }
            is_unchanged = read.is_unchanged(view, now_ms, row_bytes).await?;
            if is_unchanged.is_some() {
                break;
            }
        }
        if is_unchanged != Some(true) {
            return Ok(false);
        }
    }
    Ok(true)
}
