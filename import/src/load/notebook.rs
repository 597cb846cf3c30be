//! Passes on the readers' notes, so that a thousand part files do not give a thousand of each.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use super::Origin;
use crate::progress::Progress;
use crate::read::Notes;

/// Of notes that begin alike, such as those on repeated headers, this many are shown.
const MAX_SIMILAR_NOTES: usize = 5;
/// How many characters of two notes are compared, apart from digits.
const COMPARED_CHARS: usize = 24;

#[derive(Clone)]
pub(super) struct Notebook {
    progress: Arc<dyn Progress>,
    /// The notes that have been shown, by how they begin.
    shown: Arc<Mutex<HashMap<String, Vec<String>>>>,
}

impl Notebook {
    pub fn new(progress: Arc<dyn Progress>) -> Self {
        Self { progress, shown: Arc::default() }
    }

    /// A note names the first file that gives it.
    pub fn notes_about(&self, origin: Origin) -> Notes {
        let Self { progress, shown } = self.clone();
        Arc::new(move |text: &str| {
            let start = text.chars().filter(|c| !c.is_ascii_digit()).take(COMPARED_CHARS).collect();
            let mut shown = shown.lock().unwrap_or_else(PoisonError::into_inner);
            let similar = shown.entry(start).or_default();
            if similar.len() < MAX_SIMILAR_NOTES && !similar.iter().any(|earlier| earlier == text) {
                similar.push(text.to_owned());
                let last =
                    if similar.len() == MAX_SIMILAR_NOTES { " (no more notes of this kind are shown)" } else { "" };
                progress.note(&origin.about(format_args!("{text}{last}")));
            }
        })
    }
}
