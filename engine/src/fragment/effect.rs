//! Reads a delta as plain deletes and puts, for change streams.

use terrace_common::codec::Malformed;
use terrace_common::{FamilyId, Result};

use super::delta::Delta;
use super::piece::{Floor, Piece};
use super::version::NEVER;

/// One step of a [`Delta`]. A delete removes the versions up to and including `up_to`, or all without it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effect<'a> {
    DeleteFamily { up_to: Option<u64> },
    DeleteColumn { qualifier: &'a [u8], up_to: Option<u64> },
    Put { qualifier: &'a [u8], timestamp: u64, value: &'a [u8], expires_ms: Option<u64> },
}

impl Delta {
    /// Returns the delta's row, and fills `effects` with steps that do to it what the delta does: first the deletes of
    /// families, then those of columns, and then the puts. A floor hides only older fragments, which is why no delete may
    /// follow a put. A column's puts are oldest first.
    pub fn effects<'a>(&'a self, effects: &mut Vec<(FamilyId, Effect<'a>)>) -> Result<&'a [u8], Malformed> {
        effects.clear();
        let delta = self.parse()?;
        let row = delta.row;
        for piece in delta {
            let (family, piece) = piece?;
            let mut piece = Piece::parse(piece)?;
            if piece.floor != Floor::NONE {
                effects.push((family, Effect::DeleteFamily { up_to: up_to(piece.floor) }));
            }
            while let Some(head) = piece.head()? {
                let qualifier = head.qualifier;
                if head.floor > piece.floor {
                    effects.push((family, Effect::DeleteColumn { qualifier, up_to: up_to(head.floor) }));
                }
                let first = effects.len();
                for _ in 0..head.count {
                    let version = piece.version()?;
                    let (timestamp, value) = (version.timestamp, version.value);
                    let expires_ms = Some(version.expires_ms).filter(|ms| *ms != NEVER);
                    effects.push((family, Effect::Put { qualifier, timestamp, value, expires_ms }));
                }
                effects[first..].reverse();
            }
        }
        effects.sort_by_key(|(_, effect)| match effect {
            Effect::DeleteFamily { .. } => 0,
            Effect::DeleteColumn { .. } => 1,
            Effect::Put { .. } => 2,
        });
        Ok(row)
    }
}

fn up_to(floor: Floor) -> Option<u64> {
    floor.highest_hidden().filter(|_| floor != Floor::COMPLETE)
}
