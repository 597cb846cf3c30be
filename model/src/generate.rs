//! Random operations over few keys, so that they meet often.

use std::ops::{Bound, Range};
use std::time::Duration;

use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use terrace_common::{
    ColumnTest, Comparator, Compare, Compression, Condition, Family, Filter, KeyRange, Mutation, Placement, Select,
};

/// How far back the timestamps of a long column reach.
const HISTORY_STEPS: u64 = 2000;

pub struct Generator {
    pub random: SmallRng,
    pub now: u64,
    /// Timestamps lie whole steps from `now`, and times to live are whole steps, so that they often coincide.
    pub step_ms: u64,
    pub families: Vec<String>,
    rows: u32,
    /// Whether writes get times to live, which makes many later ones evaluated.
    ttls: bool,
    has_future_timestamps: bool,
    /// Whether few columns get many versions each, and reads look into the middle of those.
    pub has_long_columns: bool,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        let (rows, ttls) = (*[3, 12, 60, 150].choose(&mut random).unwrap(), random.random());
        let has_future_timestamps = random.random();
        let families = Vec::new();
        Self { random, now: 100, step_ms: 1, families, rows, ttls, has_future_timestamps, has_long_columns: false }
    }

    pub fn with_long_columns(seed: u64) -> Self {
        Self { rows: 1 + seed as u32 % 3, has_long_columns: true, ..Self::new(seed) }
    }

    pub fn one_in(&mut self, n: u32) -> bool {
        self.random.random_ratio(1, n)
    }

    fn below(&mut self, n: u64) -> u64 {
        self.random.random_range(0..n)
    }

    fn steps(&mut self, count: Range<u64>) -> u64 {
        self.random.random_range(count) * self.step_ms
    }

    pub fn row(&mut self) -> Bytes {
        let n = self.random.random_range(0..self.rows);
        [format!("{}", n / 4).as_bytes(), [&b""[..], b"\0", b"a", b"\xff"][n as usize % 4]].concat().into()
    }

    fn family(&mut self) -> String {
        self.families.choose(&mut self.random).unwrap().clone()
    }

    fn qualifier(&mut self) -> Bytes {
        match self.below(if self.has_long_columns { 6 } else { 8 }) {
            0 => Bytes::new(),
            1..6 => Bytes::from_static([&b"a"[..], b"a\0", b"b"][self.below(3) as usize]),
            _ => format!("q{}", self.below(40)).into(),
        }
    }

    fn value(&mut self) -> Bytes {
        let len = [0, 1, 1, 8, 8, 90][self.below(6) as usize];
        vec![b'u' + self.below(4) as u8; len].into()
    }

    fn timestamp(&mut self) -> u64 {
        match self.below(40) {
            0..10 => self.below(6),
            11..30 if self.has_long_columns => self.now - self.steps(1..self.now.min(HISTORY_STEPS) + 1),
            // Far enough ahead to outlast many jobs, and near enough to expire within a history.
            10 if self.has_future_timestamps => self.now + self.steps(0..150),
            _ => self.now + 5 * self.step_ms - self.steps(0..40),
        }
    }

    fn range(&mut self, key: fn(&mut Self) -> Bytes) -> KeyRange {
        let mut end = || if self.one_in(3) { Bytes::new() } else { key(self) };
        let (a, b) = (end(), end());
        if b.is_empty() { KeyRange::new(a, b) } else { KeyRange::new((&a).min(&b), (&a).max(&b)) }
    }

    pub fn row_range(&mut self) -> KeyRange {
        self.range(Self::row)
    }

    pub fn settings(&mut self, name: &str) -> Family {
        let (choices, min_step) = if self.has_long_columns { ([4, 12, 30, 1000], 5) } else { ([1, 2, 3, 100], 1) };
        let versions = choices[self.below(4) as usize];
        let mut family =
            Family::new(name).versions(versions).min_versions((min_step * self.below(3) as u32).min(versions));
        family.ttl = self.one_in(2).then(|| Duration::from_millis(self.steps(10..160)));
        family.compression = [Compression::None, Compression::Lz4, Compression::Zstd][self.below(3) as usize];
        family
            .prefix_bytes(self.below(3) as u32)
            .placement([Placement::Auto, Placement::Auto, Placement::Fast, Placement::Slow][self.below(4) as usize])
    }

    pub fn mutation(&mut self) -> Mutation {
        let mut mutation = Mutation::new(self.row());
        if self.has_long_columns && !self.one_in(3) {
            let (f, q) = (self.family(), self.qualifier());
            for _ in 0..=self.below(12) {
                mutation = mutation.put_at(&f, &q, self.timestamp(), self.value());
            }
        }
        let choices = if mutation.ops.is_empty() { [1, 1, 1, 2, 4, 12] } else { [0, 0, 0, 0, 1, 2] };
        for _ in 0..choices[self.below(6) as usize] {
            let (f, q, value, at) = (self.family(), self.qualifier(), self.value(), self.timestamp());
            mutation = match self.below(80) {
                0 => mutation.delete_row(),
                1 => mutation.delete_row_up_to(at),
                2 => mutation.delete_family(&f),
                3 => mutation.delete_family_up_to(&f, at),
                4 => mutation.replace(&f, [(q, value)]),
                5..8 => mutation.delete_column(&f, q),
                8..11 => mutation.delete_column_up_to(&f, q, at),
                11..14 => mutation.delete_version(&f, q, at),
                14..17 => mutation.delete_newest_version(&f, q),
                17..20 => mutation.increment(&f, q, self.below(9) as i64 - 4),
                20..23 => mutation.append(&f, q, value),
                23 if !self.has_long_columns => (0..40).fold(mutation, |wide, n| wide.put(&f, format!("q{n}"), &value)),
                24..50 => mutation.put_at(&f, q, at, value),
                _ => mutation.put(&f, q, value),
            };
        }
        if self.ttls && self.one_in(4) {
            mutation = mutation.ttl(Duration::from_millis(self.steps(1..51)));
        }
        let (f, q) = (self.family(), self.qualifier());
        match self.below(24) {
            0 => mutation.when(Condition::absent(&f, q)),
            1 => mutation.when(Condition::compare(&f, q, self.compare(), self.value())),
            _ => mutation,
        }
    }

    pub fn select(&mut self) -> Select {
        let mut select =
            Select::new().versions([1, if self.has_long_columns { 7 } else { 1 }, 2, u32::MAX][self.below(4) as usize]);
        let only_named = self.one_in(2);
        for _ in 0..self.below(3) {
            let family = self.family();
            select = match only_named {
                true => select.column(&family, self.qualifier()),
                false => select.column_range(&family, self.range(Self::qualifier)),
            };
        }
        select = match self.below(8) {
            0 => select.time_range(..self.timestamp()),
            1 => select.time_range(self.timestamp()..=self.now),
            2..5 if self.has_long_columns => {
                let start = self.timestamp();
                select.time_range(start..start + self.steps(0..60))
            }
            _ => select,
        };
        if self.one_in(2) { select.filter(self.filter(3)) } else { select }
    }

    fn compare(&mut self) -> Compare {
        use Compare::{Equal, Greater, GreaterOrEqual, Less, LessOrEqual, NotEqual};
        [Less, LessOrEqual, Equal, NotEqual, GreaterOrEqual, Greater][self.below(6) as usize]
    }

    fn comparison<T>(&mut self, operand: Bytes, make: impl FnOnce(Compare, Comparator) -> T) -> T {
        match self.below(20) {
            0 => make(Compare::NotEqual, Comparator::Substring("V".into())),
            1 => make(Compare::Equal, Comparator::Regex("^[a1u]".into())),
            2..8 => make(self.compare(), Comparator::BinaryPrefix(operand)),
            _ => make(self.compare(), Comparator::Binary(operand)),
        }
    }

    fn template(&mut self) -> Vec<Option<u8>> {
        self.row().iter().map(|&byte| (!self.one_in(3)).then_some(byte)).collect()
    }

    fn bound(&mut self) -> Bound<Bytes> {
        [Bound::Unbounded, Bound::Included(self.qualifier()), Bound::Excluded(self.qualifier())][self.below(3) as usize]
            .clone()
    }

    fn filter(&mut self, depth: u32) -> Filter {
        let (row, family, qualifier, value) = (self.row(), self.family(), self.qualifier(), self.value());
        let mut test =
            self.comparison(value.clone(), |compare, with| ColumnTest::new(&family, &qualifier, compare, with));
        (test.drop_if_missing, test.newest_only) = (self.one_in(2), self.one_in(2));
        match self.below(if depth == 0 { 25 } else { 50 }) {
            0 => Filter::KeyOnly { length_as_value: self.one_in(2) },
            1 => Filter::FirstKeyOnly,
            2 => Filter::Prefix(row),
            3 => Filter::ColumnPrefix(qualifier),
            4 => Filter::MultipleColumnPrefix(vec![qualifier, self.qualifier()]),
            5 => Filter::ColumnCountGet(self.below(20)),
            6 => Filter::Page(self.below(5)),
            7 => Filter::ColumnPagination { limit: self.below(20), offset: self.below(5) },
            8 => Filter::InclusiveStop(row),
            9 => Filter::Timestamps((0..8).map(|_| self.timestamp()).collect()),
            10 => self.comparison(row, Filter::Row),
            11 => self.comparison(family.into(), Filter::Family),
            12 => self.comparison(qualifier, Filter::Qualifier),
            13 => self.comparison(value, Filter::Value),
            14 => Filter::ColumnRange(self.bound(), self.bound()),
            15 => Filter::SingleColumnValue(test),
            16 => Filter::SingleColumnValueExclude(test),
            17 => {
                let value = self.one_in(2).then_some((test.compare, test.comparator));
                Filter::DependentColumn { family, qualifier, drop: self.one_in(2), value }
            }
            18 => Filter::ColumnValue { family, qualifier, compare: test.compare, comparator: test.comparator },
            19 => Filter::MultiRowRange((0..self.below(4)).map(|_| self.row_range()).collect()),
            20..23 => Filter::FuzzyRow((0..=self.below(2)).map(|_| self.template()).collect()),
            23 => Filter::ColumnPaginationFrom { limit: self.below(20), qualifier },
            24 => Filter::FirstKeyValueMatchingQualifiers(vec![qualifier, self.qualifier()]),
            25..29 => Filter::Skip(self.filter(depth - 1).into()),
            29..34 => Filter::While(self.filter(depth - 1).into()),
            34..42 => self.filter(depth - 1).and(self.filter(depth - 1)),
            _ => self.filter(depth - 1).or(self.filter(depth - 1)),
        }
    }
}
