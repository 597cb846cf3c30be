//! The Rust client of Terrace, a distributed wide-column store.
