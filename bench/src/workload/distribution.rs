//! Which record a request goes to.

use rand::Rng;
use rand::rngs::SmallRng;

use super::records::fnv1a;

/// How requests are spread over the records.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Distribution {
    /// YCSB's: Zipf over 10^10 items, hashed onto the records. It is flatter than `PlainZipf`.
    Zipfian,
    Uniform,
    /// Zipf over the records, the newest first.
    Latest,
    /// 80% of the requests go to 20% of the records.
    Hotspot,
    /// Zipf over the records. Their keys are hashes, so the popular ones are still scattered.
    PlainZipf,
    /// 98% of the requests go to a range that holds about this percentage of the keys.
    HotRange(u64),
    /// 95% of the requests go to 5% of the records: the first such share, or the second, and so on.
    FivePercent(u64),
}

impl Distribution {
    /// The distributions that YCSB has.
    pub const YCSB: [Self; 4] = [Self::Zipfian, Self::Uniform, Self::Latest, Self::Hotspot];

    pub fn name(self) -> &'static str {
        match self {
            Self::Zipfian => "zipfian",
            Self::Uniform => "uniform",
            Self::Latest => "latest",
            Self::Hotspot => "hotspot",
            Self::PlainZipf => "plain Zipf",
            Self::HotRange(_) => "hot range",
            Self::FivePercent(_) => "hotspot-5%",
        }
    }
}

/// Draws record numbers.
pub struct Chooser {
    distribution: Distribution,
    loaded: u64,
    zipf: Zipf,
}

impl Chooser {
    pub fn new(distribution: Distribution, loaded: u64) -> Self {
        let items = if distribution == Distribution::Zipfian { 10_000_000_000 } else { loaded };
        Self { distribution, loaded, zipf: Zipf::new(items) }
    }

    /// A record below `present`. Only `Latest` follows inserts: the others choose among the loaded records, so that
    /// the popular ones stay the same.
    pub fn next(&mut self, rng: &mut SmallRng, present: u64) -> u64 {
        match self.distribution {
            Distribution::Zipfian => fnv1a(&self.zipf.rank(rng).to_le_bytes()) % self.loaded,
            Distribution::Uniform => rng.random_range(0..self.loaded),
            Distribution::PlainZipf => self.zipf.rank(rng),
            Distribution::Latest => {
                if self.zipf.items != present {
                    self.zipf = Zipf::new(present);
                }
                present - 1 - self.zipf.rank(rng)
            }
            Distribution::FivePercent(share) => {
                let hot = self.loaded.div_ceil(20);
                let to_hot = hot == self.loaded || rng.random_ratio(95, 100);
                (share * hot + rng.random_range(if to_hot { 0..hot } else { hot..self.loaded })) % self.loaded
            }
            Distribution::HotRange(percent) => {
                let to_hot = rng.random_ratio(98, 100);
                // The smallest tables may have no key on that side.
                let mut drawn = (0..1000).map(|_| rng.random_range(0..self.loaded));
                drawn.find(|record| is_in_hot_range(*record, percent) == to_hot).unwrap_or(0)
            }
            Distribution::Hotspot => {
                let hot = self.loaded.div_ceil(5);
                let to_hot = hot == self.loaded || rng.random_ratio(4, 5);
                rng.random_range(if to_hot { 0..hot } else { hot..self.loaded })
            }
        }
    }
}

/// The range begins at `user30`. From there on, each pair of digits starts 0.6% of the keys.
fn is_in_hot_range(record: u64, percent: u64) -> bool {
    let hash = fnv1a(&record.to_le_bytes()).max(10);
    (30..30 + percent * 5 / 3).contains(&(hash / 10u64.pow(hash.ilog10() - 1)))
}

/// Zipf's law with YCSB's constant, by YCSB's method: the first two ranks exactly, the others from a continuous
/// curve. Building one and drawing from it both take constant time.
struct Zipf {
    items: u64,
    total_weight: f64,
    weight_of_two: f64,
    slope: f64,
}

impl Zipf {
    const SKEW: f64 = 0.99;
    /// 1 / (1 - SKEW).
    const POWER: i32 = 100;

    fn new(items: u64) -> Self {
        let (total_weight, weight_of_two) = (Self::weight(items), Self::weight(2));
        let slope = (1.0 - (2.0 / items as f64).powf(1.0 - Self::SKEW)) / (1.0 - weight_of_two / total_weight);
        Self { items, total_weight, weight_of_two, slope }
    }

    /// The sum of `1 / rank^SKEW` over the first ranks, by the Euler-Maclaurin formula.
    fn weight(ranks: u64) -> f64 {
        const RIEMANN_ZETA_OF_SKEW: f64 = -99.423_512_977_728;
        let (n, last) = (ranks as f64, (ranks as f64).powf(-Self::SKEW));
        RIEMANN_ZETA_OF_SKEW + last * (n / (1.0 - Self::SKEW) + 0.5 - Self::SKEW / (12.0 * n))
    }

    /// 0 is the most popular.
    fn rank(&self, rng: &mut SmallRng) -> u64 {
        let point: f64 = rng.random();
        let rank = match point * self.total_weight {
            ..1.0 => 0,
            weight if weight < self.weight_of_two => 1,
            _ => (self.items as f64 * (self.slope * (point - 1.0) + 1.0).powi(Self::POWER)) as u64,
        };
        rank.min(self.items - 1)
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    /// The standard error of a share is then 0.0016 at most, and every margin below is over six of its own.
    const DRAWS: usize = 100_000;

    /// The share of the draws that each record got.
    fn shares(distribution: Distribution, loaded: u64, present: u64) -> Vec<f64> {
        let mut rng = SmallRng::seed_from_u64(terrace_env::sim::test_seed());
        let (mut chooser, mut shares) = (Chooser::new(distribution, loaded), vec![0.0; present as usize]);
        for _ in 0..DRAWS {
            shares[chooser.next(&mut rng, present) as usize] += 1.0 / DRAWS as f64;
        }
        shares
    }

    fn exact_weight(ranks: u64) -> f64 {
        (1..=ranks).map(|rank| (rank as f64).powf(-0.99)).sum()
    }

    #[track_caller]
    fn assert_near(found: f64, expected: f64, margin: f64) {
        assert!((found - expected).abs() < margin, "{found} is not within {margin} of {expected}");
    }

    #[test]
    fn the_closed_form_of_the_weights_matches_their_sum() {
        assert_near(Zipf::weight(2), exact_weight(2), 1e-3);
        for ranks in [100, 100_000] {
            assert_near(Zipf::weight(ranks), exact_weight(ranks), 1e-8);
        }
        // YCSB has this sum as a constant.
        assert_near(Zipf::weight(10_000_000_000), 26.469_028_2, 1e-6);
    }

    #[test]
    fn plain_zipf_follows_the_law() {
        let shares = shares(Distribution::PlainZipf, 10_000, 10_000);
        for (ranks, margin) in [(1, 0.01), (2, 0.01), (100, 0.025), (1000, 0.02)] {
            let expected = exact_weight(ranks) / exact_weight(10_000);
            assert_near(shares[..ranks as usize].iter().sum(), expected, margin);
        }
    }

    #[test]
    fn the_zipfian_of_ycsb_is_flatter_and_scattered() {
        let shares = shares(Distribution::Zipfian, 10_000, 10_000);
        assert_near(shares[(fnv1a(&[0; 8]) % 10_000) as usize], 1.0 / 26.469, 0.004);
        assert!(shares[..100].iter().sum::<f64>() < 0.1);
        assert!(shares.iter().filter(|share| **share > 0.0).count() > 9_900);
    }

    #[test]
    fn latest_follows_the_inserts() {
        let shares = shares(Distribution::Latest, 1000, 2000);
        assert_near(shares[1999], 1.0 / exact_weight(2000), 0.01);
        assert_near(shares[1000..].iter().sum(), exact_weight(1000) / exact_weight(2000), 0.01);
    }

    #[test]
    fn uniform_is_even_and_hotspot_is_eighty_twenty() {
        for tenth in shares(Distribution::Uniform, 1000, 1000).chunks(100) {
            assert_near(tenth.iter().sum(), 0.1, 0.01);
        }
        for (tenth, shares) in shares(Distribution::Hotspot, 1000, 1000).chunks(100).enumerate() {
            assert_near(shares.iter().sum(), if tenth < 2 { 0.4 } else { 0.025 }, 0.01);
        }
    }

    #[test]
    fn the_hot_range_is_contiguous_and_gets_nearly_all_requests() {
        let shares = shares(Distribution::HotRange(15), 10_000, 10_000);
        let is_hot = |record: &u64| ("user30".."user55").contains(&&*crate::workload::Records::key(*record));
        assert_near((0..10_000).filter(is_hot).count() as f64 / 10_000.0, 0.15, 0.01);
        assert_near((0..10_000).filter(is_hot).map(|record| shares[record as usize]).sum(), 0.98, 0.003);
    }

    #[test]
    fn five_percent_of_the_records_get_ninety_five_of_the_requests() {
        for (at, shares) in shares(Distribution::FivePercent(1), 1000, 1000).chunks(50).enumerate() {
            assert_near(
                shares.iter().sum(),
                if at == 1 { 0.95 } else { 0.05 / 19.0 },
                if at == 1 { 0.005 } else { 0.001 },
            );
        }
    }

    #[test]
    fn the_smallest_tables_have_every_record_drawn() {
        for distribution in Distribution::YCSB.into_iter().chain([Distribution::PlainZipf]) {
            for records in 1..=3 {
                assert!(shares(distribution, records, records).iter().all(|share| *share > 0.05), "{distribution:?}");
            }
        }
    }
}
