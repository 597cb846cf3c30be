//! Converts a [`Filter`] to and from the filter language.

use super::parse::Patterns;
use super::tree::Filter;
use super::{parse, print};
use crate::{Error, Result, limits};

impl Filter {
    /// Reads HBase's filter language. An error gives the position of the mistake.
    pub fn parse(text: impl AsRef<[u8]>) -> Result<Self> {
        parse::parse(text.as_ref(), Patterns::Compiled)
    }

    /// As [`Self::parse`], in time that is linear in the text. It leaves the regular expressions unchecked, for the
    /// engine to compile.
    #[doc(hidden)]
    pub fn parse_uncompiled(text: impl AsRef<[u8]>) -> Result<Self> {
        parse::parse(text.as_ref(), Patterns::Unchecked)
    }

    /// As [`Self::parse_uncompiled`], but regular expressions have Java's meaning, as they do in HBase.
    #[doc(hidden)]
    pub fn parse_with_java_patterns(text: impl AsRef<[u8]>) -> Result<Self> {
        parse::parse(text.as_ref(), Patterns::Java)
    }

    /// The filter in HBase's filter language. It is bytes and not a string, since keys and values appear unescaped.
    pub fn to_text(&self) -> Vec<u8> {
        print::print(self)
    }

    /// Checks the filter's depth and length, and that its text can be parsed again.
    #[doc(hidden)]
    pub fn validate(&self) -> Result<()> {
        fn fits(filter: &Filter, levels: usize) -> bool {
            levels > 0 && filter.children().iter().all(|child| fits(child, levels - 1))
        }
        if !fits(self, limits::FILTER_DEPTH) {
            return Err(Error::invalid(format!(
                "the filter is nested past the limit of {} levels",
                limits::FILTER_DEPTH
            )));
        }
        Self::parse_uncompiled(self.to_text()).map(drop)
    }
}
