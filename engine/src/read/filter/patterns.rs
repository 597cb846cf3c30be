//! Compiles a filter's regular expressions off the runtime's threads, and keeps the latest for the reads that follow.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Poll;

use parking_lot::Mutex;
use terrace_common::filter::{Pattern, Progress};
use terrace_common::{Comparator, Filter, Result, Schema, TableId};
use terrace_env::cpu::{self, CpuBudget};

/// Every page of a scan brings its filter again. These bounds leave room for the patterns of one filter of the largest
/// kind, or of dozens of ordinary scans, and keep a linear search short.
const MAX_CACHED_PATTERNS: usize = 64;
const MAX_CACHED_BYTES: usize = 4 << 20;

/// The patterns that were compiled or used last, oldest first. Each comes with its size.
type Recent = VecDeque<(Comparator, Arc<Pattern>, usize)>;

#[derive(Debug)]
pub(crate) struct PatternCache {
    cpu: Arc<CpuBudget>,
    recent: Arc<Mutex<Recent>>,
}

/// What takes long to work out of one filter. [`FilterProgram::new`](super::FilterProgram::new) works out whatever is not
/// here, without a pause.
#[derive(Debug, Default)]
pub(crate) struct CompiledPatterns<'a> {
    patterns: Vec<(&'a Comparator, Arc<Pattern>)>,
    /// For a pattern that tests families' names, whether it occurs in each.
    family_matches: Vec<(&'a Comparator, Vec<bool>)>,
}

impl CompiledPatterns<'_> {
    pub(super) fn pattern(&self, comparator: &Comparator) -> Result<Pattern> {
        let found = self.patterns.iter().find(|(known, _)| *known == comparator);
        found.map_or_else(|| comparator.compile(), |(_, pattern)| Ok(Pattern::clone(pattern)))
    }

    pub(super) fn family_matches(&self, comparator: &Comparator) -> Option<&[bool]> {
        self.family_matches.iter().find(|(known, _)| *known == comparator).map(|(_, matches)| &matches[..])
    }
}

impl PatternCache {
    pub fn new(cpu: Arc<CpuBudget>) -> Self {
        Self { cpu, recent: Arc::default() }
    }

    pub async fn compile<'a>(&self, filter: &'a Filter, schema: &Schema) -> Result<CompiledPatterns<'a>> {
        let (mut compiled, mut unvisited) = (CompiledPatterns::default(), vec![filter]);
        while let Some(filter) = unvisited.pop() {
            unvisited.extend(filter.children().iter().rev());
            let Some(comparator) = filter.comparator().filter(|comparator| comparator.is_pattern()) else { continue };
            let pattern = self.get(schema.id, comparator).await?;
            if matches!(filter, Filter::Family(..)) {
                compiled.family_matches.push((comparator, match_families(Pattern::clone(&pattern), schema).await?));
            }
            compiled.patterns.push((comparator, pattern));
        }
        Ok(compiled)
    }

    async fn get(&self, table: TableId, comparator: &Comparator) -> Result<Arc<Pattern>> {
        if let Some(pattern) = find(&mut self.recent.lock(), comparator) {
            return Ok(pattern);
        }
        let (recent, comparator) = (self.recent.clone(), comparator.clone());
        // The thread itself fills the cache, so that a call which has timed out meanwhile succeeds when it is retried.
        let compile = move || {
            // A call that was ahead in the queue may have had the same pattern.
            if let Some(pattern) = find(&mut recent.lock(), &comparator) {
                return Ok(pattern);
            }
            let pattern = Arc::new(comparator.compile()?);
            insert(&mut recent.lock(), comparator, pattern.clone());
            Ok(pattern)
        };
        self.cpu.run_blocking(table, compile).await
    }
}

fn find(recent: &mut Recent, comparator: &Comparator) -> Option<Arc<Pattern>> {
    let entry = recent.remove(recent.iter().rposition(|(known, ..)| known == comparator)?)?;
    let pattern = entry.1.clone();
    recent.push_back(entry);
    Some(pattern)
}

fn insert(recent: &mut Recent, comparator: Comparator, pattern: Arc<Pattern>) {
    let bytes = pattern.bytes();
    recent.push_back((comparator, pattern, bytes));
    while recent.len() > MAX_CACHED_PATTERNS || recent.iter().map(|(.., bytes)| bytes).sum::<usize>() > MAX_CACHED_BYTES
    {
        recent.pop_front();
    }
}

async fn match_families(pattern: Pattern, schema: &Schema) -> Result<Vec<bool>> {
    let (mut matches, mut progress) = (Vec::new(), Progress::default());
    while let Some((_, family)) = schema.families.get(matches.len()) {
        if let Poll::Ready(found) = pattern.poll_match(family.name.as_bytes(), &mut progress, cpu::spend) {
            matches.push(found);
        }
        cpu::checkpoint().await;
    }
    progress.check().map(|()| matches)
}
