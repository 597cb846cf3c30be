//! Turns symptoms, which come and go, into periods of sickness. Pure.
//!
//! ```text
//! well ──symptom──▶ sick ──no symptom──▶ on probation ──time──▶ well
//!                     ▲───────symptom────────┘
//! ```

use std::time::Duration;

use terrace_env::time::Instant;

/// How long a server must be free of symptoms to be well. After an outage of the store, the others have recovered too by
/// then, and so hand it nothing.
const MIN_PROBATION: Duration = Duration::from_secs(3);
/// Failing flushes and a slow disk may show only while the server leads. Each relapse into those doubles the probation,
/// up to this, so that leaderships do not keep moving to the server and back.
const MAX_PROBATION: Duration = Duration::from_mins(1);
/// A sickness is a relapse if it begins this soon after the last one ended. That leaves the balancer time to give the
/// server leaderships again.
const RELAPSE_TIME: Duration = Duration::from_mins(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    FullDisk,
    Store,
    Flush,
    SlowDisk,
}

impl Cause {
    pub const ALL: [Self; 4] = [Self::FullDisk, Self::Store, Self::Flush, Self::SlowDisk];

    /// For events and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::FullDisk => "full_disk",
            Self::Store => "store",
            Self::Flush => "flush",
            Self::SlowDisk => "slow_disk",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Symptom {
    pub cause: Cause,
    /// The rest of a sentence that begins with the server's name.
    pub description: String,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Change {
    Began(Symptom),
    Ended { cause: Cause, lasted: Duration },
}

#[derive(Default)]
pub(super) struct Sickness {
    present: Option<Period>,
    /// When the last period ended, and its probation.
    previous: Option<(Instant, Duration)>,
}

struct Period {
    began: Instant,
    /// The latest symptom.
    symptom: Symptom,
    probation: Duration,
    on_probation_since: Option<Instant>,
}

impl Sickness {
    pub fn observe(&mut self, symptom: Option<Symptom>, now: Instant) -> Option<Change> {
        let Some(period) = &mut self.present else {
            let symptom = symptom?;
            let probation = self.probation_after(symptom.cause, now);
            self.present = Some(Period { began: now, symptom: symptom.clone(), probation, on_probation_since: None });
            return Some(Change::Began(symptom));
        };
        if let Some(symptom) = symptom {
            period.symptom = symptom;
            period.on_probation_since = None;
            return None;
        }
        if now - *period.on_probation_since.get_or_insert(now) < period.probation {
            return None;
        }
        let period = self.present.take()?;
        self.previous = Some((now, period.probation));
        Some(Change::Ended { cause: period.symptom.cause, lasted: now - period.began })
    }

    fn probation_after(&self, cause: Cause, now: Instant) -> Duration {
        match self.previous {
            Some((ended, probation))
                if matches!(cause, Cause::Flush | Cause::SlowDisk) && now - ended < RELAPSE_TIME =>
            {
                (2 * probation).min(MAX_PROBATION)
            }
            _ => MIN_PROBATION,
        }
    }

    pub fn cause(&self) -> Option<Cause> {
        self.present.as_ref().map(|period| period.symptom.cause)
    }

    pub fn has_symptom(&self) -> bool {
        self.present.as_ref().is_some_and(|period| period.on_probation_since.is_none())
    }

    pub fn describe(&self) -> String {
        match &self.present {
            None => String::new(),
            Some(Period { symptom, on_probation_since: None, .. }) => symptom.description.clone(),
            Some(Period { symptom, probation, .. }) => format!(
                "was sick ({}), and is given no leadership until it has been well for {} s",
                symptom.cause.name().replace('_', " "),
                probation.as_secs()
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn symptom(cause: Cause) -> Symptom {
        Symptom { cause, description: "ails".into() }
    }

    /// Shows one symptom, and returns the seconds without any until the server is well.
    fn probation(sickness: &mut Sickness, now: &mut Instant, cause: Cause) -> u64 {
        assert_eq!(sickness.observe(Some(symptom(cause)), *now), Some(Change::Began(symptom(cause))));
        let began = *now;
        while sickness.observe(None, *now).is_none() {
            assert!(sickness.cause() == Some(cause) && !sickness.has_symptom());
            *now += SECOND;
        }
        (*now - began).as_secs()
    }

    #[test]
    fn relapses_that_only_leading_reveals_lengthen_the_probation() {
        let (sickness, now) = (&mut Sickness::default(), &mut Instant::now());
        assert_eq!([Cause::Store; 2].map(|cause| probation(sickness, now, cause)), [3, 3]);
        assert_eq!([Cause::Flush; 6].map(|cause| probation(sickness, now, cause)), [6, 12, 24, 48, 60, 60]);
        *now += RELAPSE_TIME;
        assert_eq!(probation(sickness, now, Cause::SlowDisk), 3);
    }

    #[test]
    fn a_symptom_that_comes_and_goes_is_one_sickness() {
        let (mut sickness, start) = (Sickness::default(), Instant::now());
        let is_seen = |second| second < 20 && second % 3 == 0;
        let observe =
            |second| sickness.observe(is_seen(second).then(|| symptom(Cause::Store)), start + second * SECOND);
        let changes: Vec<_> = (0..30u32).filter_map(observe).collect();
        assert_eq!(
            changes,
            [Change::Began(symptom(Cause::Store)), Change::Ended { cause: Cause::Store, lasted: 22 * SECOND }]
        );
    }
}
