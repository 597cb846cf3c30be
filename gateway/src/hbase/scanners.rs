//! The open scanners of one port, and the memory of the rows that they keep between fetches.

use std::sync::Arc;

use terrace_budget::{Account, RequestMemory, Reservation, Stage};
use terrace_client::{Result, Scan, Table};
use terrace_env::random::random_id;
use terrace_env::time::Instant;
use tokio::sync::Mutex;

use super::registry::Registry;
use super::scan::Pages;

/// What a scanner keeps of its request without a reservation. So an ordinary scanner is never closed to free memory
/// for that, and all of them together have 16 MiB.
const UNRESERVED_REQUEST_BYTES: usize = 16 << 10;

pub trait KeepsRows {
    /// The memory that the scanner has reserved.
    fn kept_bytes(&self) -> usize;
}

pub struct Scanners<T> {
    registry: parking_lot::Mutex<Registry<Mutex<T>>>,
    memory: RequestMemory,
    /// Holds the rows that all scanners keep between fetches.
    buffers: Account,
}

impl<T: KeepsRows> Scanners<T> {
    pub fn new(memory: RequestMemory) -> Self {
        Self { registry: Registry::new((random_id() >> 33) as i32).into(), buffers: memory.account(), memory }
    }

    pub fn pages(&self, table: &Table, scan: Scan) -> Result<Pages> {
        Ok(Pages::new(table.cursor(scan)?, self.buffers.reservation(Stage::Thrift)))
    }

    /// Counts the columns and the filter that a scanner keeps. Its [`KeepsRows::kept_bytes`] must include them.
    pub fn reserve_request(&self, bytes: usize) -> Reservation {
        let mut reservation = self.buffers.reservation(Stage::Thrift);
        reservation.resize(bytes.saturating_sub(UNRESERVED_REQUEST_BYTES));
        reservation
    }

    pub fn insert(&self, scanner: T, connection: &Account) -> Result<i32> {
        let mut registry = self.registry.lock();
        self.free_memory(&mut registry, &scanner);
        registry.insert(scanner.into(), connection, Instant::now())
    }

    /// Returns a scanner, or `None` if it has finished, and restarts its idle time.
    pub fn renew(&self, id: i32, connection: &Account) -> Result<Option<Arc<Mutex<T>>>> {
        self.registry.lock().renew(id, connection, Instant::now())
    }

    pub fn after_fetch(&self, id: i32, scanner: &T, connection: &Account) {
        let mut registry = self.registry.lock();
        // The fetch may have been long, so renew again. If the scanner was closed meanwhile, the fetched rows are still
        // returned.
        registry.renew(id, connection, Instant::now()).ok();
        self.free_memory(&mut registry, scanner);
    }

    /// Large requests and the pieces of a wide row have to be kept, whether or not memory is to spare. So they can pile
    /// up, and then the scanners that have been idle longest are closed.
    fn free_memory(&self, registry: &mut Registry<Mutex<T>>, in_use: &T) {
        let keeps_rows = |other: &Mutex<T>| other.try_lock().is_ok_and(|other| other.kept_bytes() > 0);
        while self.buffers.held_bytes() > self.memory.limit() / 2 + in_use.kept_bytes()
            && registry.remove_oldest(keeps_rows)
        {}
    }

    /// Frees a scanner that has no more rows. It can still be fetched from, and closed.
    pub fn finish(&self, id: i32) {
        self.registry.lock().finish(id);
    }

    pub fn remove(&self, id: i32) -> Result<()> {
        self.registry.lock().remove(id)
    }

    pub fn close_idle(&self) {
        self.registry.lock().remove_idle(Instant::now());
    }
}
