//! Random numbers for identifiers and jitter. Secrets come from the TLS library's generator instead, so that no seed
//! can predict them.

use crate::real::current;

/// A random number for an identifier. It is never 0, which stored formats use for "none".
pub fn random_id() -> u64 {
    current(|environment| environment.next_u64()).max(1)
}
