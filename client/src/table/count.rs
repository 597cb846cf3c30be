//! Counts, which are scans whose pages carry a number in place of rows.

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::sync::Semaphore;

use super::Table;
use super::pager::{Pager, needs_order};
use crate::{Result, Scan};

/// Counts of rows. Like a scan, a count is not a snapshot.
impl Table {
    /// How many rows `scan` chooses. The servers count them, and send none.
    ///
    /// Up to 16 regions are counted at once, or fewer beside other counts of the same client. They are counted in turn if the scan has a limit, or a filter with
    /// [`Page`](crate::Filter::Page) or [`While`](crate::Filter::While) in it.
    pub async fn count(&self, scan: Scan) -> Result<u64> {
        scan.validate()?;
        let (limit, needs_order) = (scan.limit, needs_order(&scan));
        let pager = Pager::new(self.clone(), scan);
        if needs_order {
            count_in_turn(pager, limit).await
        } else {
            count_in_parallel(pager, &self.client.shared.extra_count_pages).await
        }
    }
}

async fn count_in_turn(mut pager: Pager, limit: Option<u64>) -> Result<u64> {
    let mut rows = 0u64;
    while let Some(page) = pager.next(limit.map(|limit| limit - rows), true).await? {
        rows = rows.saturating_add(page.counted).min(limit.unwrap_or(u64::MAX));
    }
    Ok(rows)
}

/// The pagers always divide the uncounted keys among them, so no split, merge or retry can count a row twice or skip
/// it. Each is cut at its region's border before every page, and so a region that turns out to have split is counted in
/// parallel too. The first page is fetched alone: it settles the table's order, and narrows the range to the keys that
/// the filter can pass.
async fn count_in_parallel(pager: Pager, extra_pages: &Semaphore) -> Result<u64> {
    let mut waiting = vec![pager];
    let mut running = FuturesUnordered::new();
    // One permit for each running page but the first, so that no count has to wait for another.
    let mut permits = Vec::new();
    let mut rows = 0u64;
    loop {
        while let Some(mut pager) = waiting.pop() {
            if !running.is_empty() {
                let Ok(permit) = extra_pages.try_acquire() else {
                    waiting.push(pager);
                    break;
                };
                permits.push(permit);
            }
            waiting.extend(pager.split_off());
            running.push(count_page(pager));
        }
        let Some((counted, pager)) = running.next().await.transpose()? else { return Ok(rows) };
        permits.pop();
        rows = rows.saturating_add(counted);
        if !pager.is_finished() {
            waiting.push(pager);
        }
    }
}

async fn count_page(mut pager: Pager) -> Result<(u64, Pager)> {
    let page = pager.next(None, true).await?;
    Ok((page.map_or(0, |page| page.counted), pager))
}
