//! Resolves the column names in an input: to a family and a qualifier, or to the row key.

use terrace_client::{Error, Result, TableInfo};
use terrace_common::text::quote;

use super::lines::is_invisible;

/// The families that a file's columns can go to.
#[derive(Clone)]
pub struct Families {
    pub table: String,
    /// The table's families.
    pub all: Vec<String>,
    /// From `--family`.
    pub given: Option<String>,
}

impl Families {
    pub fn new(table: &TableInfo, given: Option<String>) -> Result<Self> {
        let all = table.families.iter().map(|family| family.name.clone()).collect();
        let families = Self { table: table.name.clone(), all, given };
        families.given.as_deref().map_or(Ok(()), |given| families.check(given))?;
        Ok(families)
    }

    pub fn check(&self, family: &str) -> Result<()> {
        if self.all.iter().any(|known| known == family) {
            return Ok(());
        }
        Err(Error::not_found(format!(
            "table {} has no family {}; it has: {}",
            quote(&self.table),
            quote(family),
            self.all.join(", ")
        )))
    }

    /// The family and qualifier for a column name. A name is split at its colon only if a family's name precedes that.
    pub fn resolve<'a>(&'a self, name: &'a str) -> Result<(&'a str, &'a str)> {
        match (name.split_once(':'), &self.given, &self.all[..]) {
            (Some((family, qualifier)), ..) if self.all.iter().any(|known| known == family) => Ok((family, qualifier)),
            (_, Some(family), _) | (_, None, [family]) => Ok((family, name)),
            _ => Err(Error::invalid(format!(
                "column {} needs a family: give --family, one of {}",
                quote(name),
                self.all.join(", ")
            ))),
        }
    }
}

/// A name without the space around it.
pub fn trim_name(name: &str) -> &str {
    name.trim_matches(is_invisible)
}

/// Whether two names differ only in letter case and spacing.
pub fn is_similar(a: &str, b: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        name.chars().filter(|c| !is_invisible(*c)).flat_map(char::to_lowercase)
    }
    letters(a).eq(letters(b))
}

/// The position of the column that `--key` names: the one with exactly that name, or else the only similar one.
pub fn find_key(names: &[impl AsRef<str>], key: &str) -> Result<usize> {
    let names = || names.iter().map(|name| trim_name(name.as_ref()));
    if let Some(exact) = names().position(|name| name == trim_name(key)) {
        return Ok(exact);
    }
    match names().enumerate().filter(|(_, name)| is_similar(name, key)).collect::<Vec<_>>()[..] {
        [(position, _)] => Ok(position),
        [(_, one), (_, other), ..] => {
            Err(Error::invalid(format!("--key {} could mean {} or {}", quote(key), quote(one), quote(other))))
        }
        [] => {
            let shown: Vec<_> = names().take(12).map(quote).chain(names().nth(12).map(|_| "...".to_owned())).collect();
            Err(Error::invalid(format!("there is no column {} for --key; there are: {}", quote(key), shown.join(", "))))
        }
    }
}
