//! Operators' calls, which reshape the cluster while faults strike.

use std::sync::Arc;

use crate::run::Context;

pub struct Operators;

pub async fn start(_context: &Arc<Context>) -> Operators {
    Operators
}

impl Operators {
    pub async fn finish(self) {}
}

pub async fn recover(_context: &Arc<Context>) {}
