#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "tests use the real system")]

mod ageing;
mod allocations;
mod caching;
mod cold_gets;
mod cold_scans;
mod costs;
mod damage;
mod expiry;
mod families;
mod filters;
mod histories;
mod long_columns;
mod owner;
mod pauses;
mod race;
mod slow_runs;
mod slow_store;
mod tiering;
mod time_ranges;
mod writes;
