//! Prometheus metrics, the event log and its audit lines. Internal to Terrace.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

pub mod audit;
pub mod events;
pub mod metrics;
