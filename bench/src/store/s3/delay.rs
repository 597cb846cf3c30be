//! How long the model takes to answer.

use std::f64::consts::TAU;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

/// The first byte's delay is log-normal. This deviation, ln(4) / 2.326, puts its p99 at four times its median.
const SIGMA: f64 = 0.596;
/// The speed of each request after its first byte. Requests do not slow each other down.
const BYTES_PER_SECOND: f64 = (90 << 20) as f64;

#[derive(Debug, Clone, Copy)]
pub(super) enum Latency {
    /// A read, a delete, or the start of a multipart upload.
    Single,
    /// A write or a listing, whose first byte takes twice as long.
    Double,
}

/// Draws delays. The same seed gives the same sequence.
pub(super) struct Delays {
    median: Duration,
    rng: SmallRng,
}

impl Delays {
    pub fn new(median: Duration, seed: u64) -> Self {
        Self { median, rng: SmallRng::seed_from_u64(seed) }
    }

    /// The time to the last byte of a request that moves `bytes`.
    pub fn sample(&mut self, latency: Latency, bytes: u64) -> Duration {
        // The Box-Muller transform turns two uniform numbers into a normal one.
        let radius = (-2.0 * (1.0 - self.rng.random::<f64>()).ln()).sqrt();
        let normal = radius * (TAU * self.rng.random::<f64>()).cos();
        let median = match latency {
            Latency::Single => self.median,
            Latency::Double => 2 * self.median,
        };
        median.mul_f64((SIGMA * normal).exp()) + Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND)
    }
}
