//! Clients' row operations, and the checks of what they saw.

use std::sync::Arc;

use crate::run::Context;

pub struct Workloads;

pub async fn start(_context: &Arc<Context>) -> Workloads {
    Workloads
}

impl Workloads {
    pub async fn finish(self) {}
}
