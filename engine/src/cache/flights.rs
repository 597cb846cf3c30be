use std::sync::Arc;

use parking_lot::Mutex;
use terrace_common::IdMap;
use terrace_common::Result;
use tokio::sync::OnceCell;

use super::BlockKey;
use crate::table::Block;

/// The blocks that are being read, so that those who miss the same one wait for one read.
#[derive(Debug, Default)]
pub(crate) struct Flights(Mutex<IdMap<BlockKey, Flight>>);

#[derive(Debug, Default)]
struct Flight {
    block: Arc<OnceCell<Block>>,
    readers: usize,
}

struct Seat<'a>(&'a Flights, BlockKey);

impl Flights {
    /// Runs `read` unless another's gives the block. If that one fails or is dropped, the next in line runs.
    pub async fn share(&self, key: BlockKey, read: impl Future<Output = Result<Block>>) -> Result<Block> {
        let (block, _seat) = {
            let mut flights = self.0.lock();
            let flight = flights.entry(key).or_default();
            flight.readers += 1;
            (flight.block.clone(), Seat(self, key))
        };
        block.get_or_try_init(|| read).await.cloned()
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let mut flights = self.0.0.lock();
        if let Some(flight) = flights.get_mut(&self.1) {
            flight.readers -= 1;
            if flight.readers == 0 {
                flights.remove(&self.1);
            }
        }
    }
}
