//! Prometheus metrics and the event log. Internal to Terrace.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

pub mod events;
pub mod metrics;
