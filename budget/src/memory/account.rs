//! One connection's standing with the budget.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use parking_lot::Mutex;

use super::ledger::{Ledger, Stage};
use super::reservation::{Balances, Reservation};
use super::stalls::{CloseSignal, Stalls, Transfer, Watched};

/// A connection's local port, and its peer.
type Endpoints = (u16, SocketAddr);

/// The accounts that requests look up. It is locked when a connection or a stream opens, and not for each data call.
#[derive(Default)]
pub(super) struct Accounts(Mutex<BTreeMap<Endpoints, Weak<Shared>>>);

/// What one connection holds, and whether it is still open. Clones are the same account.
#[derive(Clone)]
pub struct Account(Arc<Shared>);

struct Shared {
    endpoints: Option<Endpoints>,
    balances: Arc<Balances>,
    signal: Arc<CloseSignal>,
    accounts: Arc<Accounts>,
    stalls: Arc<Stalls>,
}

impl Accounts {
    pub fn open(self: &Arc<Self>, endpoints: Option<Endpoints>, ledger: &Arc<Ledger>, stalls: &Arc<Stalls>) -> Account {
        let balances = Arc::new(Balances { ledger: ledger.clone(), held: Arc::default() });
        let (accounts, stalls) = (self.clone(), stalls.clone());
        let shared = Arc::new(Shared { endpoints, balances, signal: Arc::default(), accounts, stalls });
        if let Some(endpoints) = endpoints {
            self.0.lock().insert(endpoints, Arc::downgrade(&shared));
        }
        Account(shared)
    }

    pub fn find(&self, endpoints: Endpoints) -> Option<Account> {
        self.0.lock().get(&endpoints).and_then(Weak::upgrade).map(Account)
    }
}

impl Account {
    /// A reservation of no bytes yet.
    pub fn reservation(&self, stage: Stage) -> Reservation {
        Reservation::empty(self.0.balances.clone(), stage)
    }

    /// The bytes in all the account's reservations.
    pub fn held_bytes(&self) -> usize {
        self.0.balances.held.total()
    }

    /// Starts to watch a stream that holds memory while it waits for its client.
    pub fn transfer(&self) -> Transfer {
        self.watch(true)
    }

    /// Starts to watch a connection that should be closed after a long silence, though it holds no reservation.
    pub fn idle_timer(&self) -> Transfer {
        self.watch(false)
    }

    fn watch(&self, holds_memory: bool) -> Transfer {
        let Shared { endpoints, balances, signal, stalls, .. } = &*self.0;
        let peer = endpoints.map(|(_, peer)| peer);
        stalls.add(Watched { peer, held: balances.held.clone(), signal: signal.clone(), holds_memory })
    }

    /// Records that the connection has ended.
    pub fn close(&self) {
        self.0.signal.close();
    }

    pub fn is_closed(&self) -> bool {
        self.0.signal.is_closed()
    }

    /// Is ready once the connection must be closed. Only the task that owns the socket may poll this.
    pub fn poll_closed(&self, context: &Context<'_>) -> Poll<()> {
        self.0.signal.poll(context)
    }
}

impl PartialEq for Account {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        let Some(endpoints) = &self.endpoints else { return };
        let mut accounts = self.accounts.0.lock();
        // A newer connection may have the same endpoints.
        if accounts.get(endpoints).is_some_and(|account| account.strong_count() == 0) {
            accounts.remove(endpoints);
        }
    }
}
