//! Cuts a failing run down to few faults, by Zeller's delta debugging. Pure.

/// Returns the fewest of `faults` that it finds to cause the failure, in at most `max_runs` calls of `run`.
///
/// `run` gets a subset. If that fails in the same way, it returns those that had begun by then. Leaving a fault out
/// changes all timing after it, so a failure that needs a race can keep faults that have no part in it.
pub(super) fn shrink<E>(
    mut faults: Vec<usize>,
    max_runs: usize,
    mut run: impl FnMut(&[usize]) -> Result<Option<Vec<usize>>, E>,
) -> Result<Vec<usize>, E> {
    let mut tried: Vec<Vec<usize>> = Vec::new();
    let mut chunk = faults.len();
    while !faults.is_empty() {
        let (before, mut start) = (faults.len(), 0);
        while start < faults.len() {
            let rest = [&faults[..start], &faults[(start + chunk).min(faults.len())..]].concat();
            if tried.len() == max_runs {
                return Ok(faults);
            }
            if tried.contains(&rest) {
                start += chunk;
                continue;
            }
            match run(&rest)? {
                Some(begun) => faults = begun,
                None => start += chunk,
            }
            tried.push(rest);
        }
        if chunk == 1 && faults.len() == before {
            break;
        }
        chunk = chunk.min(faults.len()).div_ceil(2);
    }
    Ok(faults)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Shrinks 40 faults, of which those `needed` cause a failure together. Also returns the number of runs.
    fn shrink_to(needed: &[usize], max_runs: usize) -> (Vec<usize>, usize) {
        let mut runs = 0;
        let faults = shrink((0..40).collect(), max_runs, |faults| {
            runs += 1;
            let begun = faults.iter().copied().filter(|fault| Some(fault) <= needed.last()).collect();
            Ok::<_, ()>(needed.iter().all(|fault| faults.contains(fault)).then_some(begun))
        });
        (faults.unwrap(), runs)
    }

    #[test]
    fn only_the_faults_that_cause_the_failure_are_left() {
        for needed in [&[0][..], &[39], &[3, 4], &[2, 17, 38]] {
            assert_eq!(shrink_to(needed, 40).0, needed);
        }
    }

    #[test]
    fn a_failure_that_needs_no_fault_takes_one_run() {
        assert_eq!(shrink_to(&[], 40), (vec![], 1));
    }

    #[test]
    fn it_stops_at_the_limit_with_faults_that_still_fail() {
        let (faults, runs) = shrink_to(&[2, 38], 6);
        assert_eq!(runs, 6);
        assert!(faults.contains(&2) && faults.contains(&38) && faults.len() < 40, "{faults:?}");
        assert_eq!(shrink_to(&[2], 0), ((0..40).collect(), 0));
    }

    #[test]
    fn a_failure_that_needs_every_fault_keeps_them_all() {
        let all: Vec<_> = (0..40).collect();
        assert_eq!(shrink_to(&all, usize::MAX).0, all);
    }
}
