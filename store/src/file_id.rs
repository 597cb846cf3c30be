//! The names of SSTs, and of the objects that hold them.
//!
//! An SST is either an object of its own, or a byte range of a *pack*: an object that holds small SSTs of one table,
//! end to end. Reads, checks and copies take an SST's [`FileId`]. Listings and deletions take an [`ObjectId`].
//!
//! ```text
//! 12-<32 hex digits>.sst            an SST, and the object that holds only it
//! 12-<32 hex digits>.pack           a pack
//! 12-<32 hex digits>.pack@4096      the SST that starts at byte 4,096 of that pack
//! ```

use std::fmt;

use terrace_common::TableId;
use terrace_env::random::random_id;

/// The name of an SST. It is random, and so is never reused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId {
    /// The table that wrote the SST. A table that is restored from a snapshot shares the SSTs of another.
    pub table: TableId,
    /// Unique to the SST. In a pack, it is the pack's number plus the SST's offset.
    pub random: u128,
    /// Where the SST starts in its pack, or `None` if it is an object of its own.
    pub pack_offset: Option<u32>,
}

/// The name of an object that holds one SST, or a pack of them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId {
    pub table: TableId,
    random: u128,
    is_pack: bool,
}

impl FileId {
    /// A name for an SST that will be an object of its own.
    pub fn new(table: TableId) -> Self {
        Self { table, random: u128::from(random_id()) << 64 | u128::from(random_id()), pack_offset: None }
    }

    /// The object that holds the SST.
    pub fn object(self) -> ObjectId {
        let random = self.random.wrapping_sub(self.offset().into());
        ObjectId { table: self.table, random, is_pack: self.pack_offset.is_some() }
    }

    /// Where the SST starts in its object.
    pub fn offset(self) -> u64 {
        self.pack_offset.map_or(0, u64::from)
    }

    /// The name for a copy of the SST that is an object of its own. It is the same each time.
    pub fn unpacked(self) -> Self {
        Self { pack_offset: None, ..self }
    }

    /// The inverse of `Display`. Accepts no other spelling of an id.
    pub fn parse(name: &str) -> Option<Self> {
        let id = match name.split_once('@') {
            Some((pack, offset)) => ObjectId::parse(pack)?.sst_at(offset.parse().ok()?),
            None => ObjectId::parse(name)?.sst_at(0).unpacked(),
        };
        (id.to_string() == name).then_some(id)
    }
}

impl ObjectId {
    pub fn new_pack(table: TableId) -> Self {
        Self { is_pack: true, ..FileId::new(table).object() }
    }

    /// The SST that starts at `offset` in this pack.
    pub fn sst_at(self, offset: u32) -> FileId {
        FileId { table: self.table, random: self.random.wrapping_add(offset.into()), pack_offset: Some(offset) }
    }

    /// The inverse of `Display`. Accepts no other spelling of an id.
    pub fn parse(name: &str) -> Option<Self> {
        let (stem, extension) = name.split_once('.')?;
        let (table, random) = stem.split_once('-')?;
        let (table, random) = (TableId(table.parse().ok()?), u128::from_str_radix(random, 16).ok()?);
        let id = Self { table, random, is_pack: extension == "pack" };
        (id.to_string() == name).then_some(id)
    }
}

/// The SST's name on local disk and in messages.
impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.object().fmt(f)?;
        self.pack_offset.map_or(Ok(()), |offset| write!(f, "@{offset}"))
    }
}

/// The object's name in the store.
impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:032x}.{}", self.table, self.random, if self.is_pack { "pack" } else { "sst" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PACK: ObjectId = ObjectId { table: TableId(12), random: u128::MAX, is_pack: true };

    #[test]
    fn the_ssts_of_a_pack_share_its_object_and_differ_in_everything_else() {
        let [first, second] = [0, 4096].map(|offset| PACK.sst_at(offset));
        assert_eq!([first.object(), second.object()], [PACK; 2]);
        assert_ne!(first.random, second.random);
        assert_ne!(first.unpacked().object(), second.unpacked().object());
        assert_ne!(first.unpacked().object(), PACK);
        assert_eq!(second.to_string(), "12-ffffffffffffffffffffffffffffffff.pack@4096");
    }

    #[test]
    fn only_the_exact_spelling_of_a_name_parses() {
        let (lone, packed) = (FileId::new(TableId(1)), PACK.sst_at(7));
        for id in [lone, packed, PACK.sst_at(0)] {
            assert_eq!(FileId::parse(&id.to_string()), Some(id));
            assert_eq!(ObjectId::parse(&id.object().to_string()), Some(id.object()));
        }
        for name in [PACK.to_string(), format!("{lone}@0"), format!("{PACK}@07"), format!("{packed}.partial")] {
            assert_eq!(FileId::parse(&name), None, "{name}");
        }
        for name in [packed.to_string(), format!("{lone}.index"), "1-abc.sst".to_owned()] {
            assert_eq!(ObjectId::parse(&name), None, "{name}");
        }
    }
}
