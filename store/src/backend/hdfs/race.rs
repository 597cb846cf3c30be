//! Tries something in several ways at once, until one succeeds.

use std::pin::pin;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use terrace_env::time::sleep;

/// Bounds the load that one request puts on a cluster which is merely slow.
const MAX_RUNNING: usize = 8;

/// Starts `first`, and then the next of `others` whenever a candidate fails, or the latest has had its head start. Returns
/// the first success, the first error that `is_chance` does not excuse, or else the last error.
pub(super) async fn race<T, E, F: Future<Output = Result<T, E>>>(
    (head_start, first): (Duration, F),
    others: impl Iterator<Item = (Duration, F)>,
    is_chance: impl Fn(&E) -> bool,
) -> Result<T, E> {
    let mut others = others.peekable();
    let mut running = FuturesUnordered::from_iter([first]);
    let mut timer = pin!(sleep(head_start));
    loop {
        let may_start = running.len() < MAX_RUNNING && others.peek().is_some();
        tokio::select! {
            biased;
            Some(outcome) = running.next() => match outcome {
                Err(error) if is_chance(&error) && (others.peek().is_some() || !running.is_empty()) => {}
                outcome => return outcome,
            },
            () = &mut timer, if may_start => {}
        }
        if let Some((head_start, candidate)) = others.next() {
            running.push(candidate);
            timer.set(sleep(head_start));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use terrace_env::time::timeout;

    use super::*;

    /// Each letter is a candidate that succeeds, fails by chance, fails for good, or hangs. Also returns how many started.
    async fn run(plan: &str) -> (Option<Result<usize, char>>, usize) {
        let started = &Cell::new(0);
        let mut candidates = plan.chars().enumerate().map(|(at, step)| {
            let candidate = async move {
                started.set(started.get() + 1);
                match step {
                    's' => Ok(at),
                    'h' => std::future::pending().await,
                    _ => Err(step),
                }
            };
            (Duration::from_secs(1), candidate)
        });
        let race = race(candidates.next().unwrap(), candidates, |error| *error == 'c');
        (timeout(Duration::from_mins(1), race).await.ok(), started.get())
    }

    #[tokio::test(start_paused = true)]
    async fn candidates_start_only_as_they_are_needed() {
        assert_eq!(run("ss").await, (Some(Ok(0)), 1));
        assert_eq!(run("hchcss").await, (Some(Ok(4)), 5));
        assert_eq!(run("hcfs").await, (Some(Err('f')), 3));
        assert_eq!(run("ccc").await, (Some(Err('c')), 3));
        assert_eq!(run("hhhhhhhhs").await, (None, MAX_RUNNING));
    }
}
