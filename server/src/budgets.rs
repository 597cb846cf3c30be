//! Starts the budgets that all ports of a process share.

use terrace_budget::{Budgets, Descriptors, RequestMemory};
use terrace_common::Result;
use terrace_store::{RequestLimits, Store};
use tokio::task::JoinSet;

use crate::config::Config;
use crate::machine;
use crate::sizing::Sizing;

/// With fewer requests of a kind, none could be kept free for flushes.
const MIN_STORE_REQUESTS: usize = 4;

/// Adds the task that closes stalled connections to `tasks`.
pub(crate) fn start(config: &Config, descriptors: Descriptors, tasks: &mut JoinSet<()>) -> Budgets {
    let memory = RequestMemory::new(Sizing::choose(config, machine::memory_bytes()).request_bytes);
    tasks.spawn(memory.clone().close_stalled_forever());
    Budgets { memory, descriptors }
}

/// Opens the store, with no more requests in flight than it has descriptors for. Only a setting can ask for more.
pub(crate) fn open_store(url: &str, config: &Config, descriptors: &Descriptors) -> Result<Store> {
    let store = Store::open_with_limits(url, config.foreground_requests, config.background_requests)?;
    let fitted = fit_store_requests(store.limits(), descriptors.store_requests());
    let foreground = config.foreground_requests.unwrap_or(fitted.foreground);
    let background = config.background_requests.unwrap_or(fitted.background);
    if foreground + background > fitted.foreground + fitted.background {
        let (requests, files) = (foreground + background, descriptors.limit());
        tracing::warn!(
            "{requests} requests to the store may take more than their eighth of the {files} open files allowed"
        );
    }
    store.set_limits(RequestLimits { foreground, background });
    Ok(store)
}

/// Lowers both limits in proportion, until they come to `total` at most.
fn fit_store_requests(wanted: RequestLimits, total: usize) -> RequestLimits {
    let sum = wanted.foreground + wanted.background;
    let fit = |requests: usize| (requests * total.min(sum) / sum).max(MIN_STORE_REQUESTS);
    RequestLimits { foreground: fit(wanted.foreground), background: fit(wanted.background) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_to_the_store_are_lowered_only_to_fit_their_descriptors() {
        let fit = |total| {
            let fitted = fit_store_requests(RequestLimits { foreground: 128, background: 64 }, total);
            (fitted.foreground, fitted.background)
        };
        assert_eq!([10_000, 192, 128, 0].map(fit), [(128, 64), (128, 64), (85, 42), (4, 4)]);
    }
}
