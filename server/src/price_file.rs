//! The file that `terrace usage --prices` takes. It has the `prices.` settings, with or without that prefix, so a
//! server's own file of settings will do too.

use std::path::Path;

use terrace_common::{Error, Prices, Result, text};

use crate::config::{Config, read_toml};
use crate::error::{ServerError, escape_path};

const PREFIX: &str = "prices.";
const EXAMPLE: &str = "A prices file is TOML, with lines such as: storage_per_gib_month = 0.023";

/// The prices that a file names, each as a setting's key and value.
#[derive(Debug)]
pub struct PriceFile(Vec<(String, String)>);

impl PriceFile {
    /// Reads a file, and checks all of it.
    pub fn load(path: &Path) -> Result<Self, ServerError> {
        let name = escape_path(path);
        let toml = terrace_env::fs::read_to_string(path)
            .map_err(|cause| ServerError::usage(format!("cannot read {name}: {cause}")))?;
        Self::parse(&toml).map_err(|error| ServerError::usage(format!("{name}: {error}\n{EXAMPLE}")))
    }

    fn parse(toml: &str) -> Result<Self> {
        let mut settings: Vec<(String, String)> = Vec::new();
        for (key, value) in read_toml(toml)? {
            let name = key.strip_prefix(PREFIX).unwrap_or(&key);
            let setting = format!("{PREFIX}{name}");
            if settings.iter().any(|(earlier, _)| *earlier == setting) {
                return Err(Error::invalid(format!("it gives {name} twice")));
            } else if Config::keys().any(|known| known == setting) {
                settings.push((setting, value));
            } else if !Config::keys().any(|known| known == key) {
                let known: Vec<_> = Config::keys().filter_map(|known| known.strip_prefix(PREFIX)).collect();
                return Err(Error::invalid(format!("unknown price {}: use {}", text::quote(name), known.join(", "))));
            }
        }
        if settings.is_empty() {
            return Err(Error::invalid("it names no price"));
        }
        let file = Self(settings);
        file.apply(Prices::default())?;
        Ok(file)
    }

    /// Replaces those of `prices` that the file names.
    pub fn apply(&self, prices: Prices) -> Result<Prices> {
        let mut config = Config { prices, ..Config::default() };
        self.0.iter().try_for_each(|(key, value)| config.set(key, value))?;
        Ok(config.prices)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_replaces_only_the_prices_that_it_names() {
        let masters = Prices { lists_per_1000: 7.0, ..Prices::default() };
        for toml in [
            "\u{feff}currency = '€'\r\nreads_per_1000 = 4e-3\r\nupload_per_gib = 2\r\n",
            "cache.size = '1GiB'\n[prices]\ncurrency = '€'\nreads_per_1000 = '0.004'\nupload_per_gib = 2.0",
        ] {
            let expected =
                Prices { currency: "€".into(), reads_per_1000: 0.004, upload_per_gib: 2.0, ..masters.clone() };
            assert_eq!(PriceFile::parse(toml).unwrap().apply(masters.clone()).unwrap(), expected);
        }
    }

    #[test]
    fn a_mistake_is_named() {
        for (toml, message) in [
            ("# nothing", "it names no price"),
            ("reads = 1", "unknown price 'reads': use currency, storage_per_gib_month, reads_per_1000"),
            ("reads_per_1000 = -1", "bad prices.reads_per_1000: '-1' is no price"),
            ("reads_per_1000 = nan", "bad prices.reads_per_1000: 'nan' is no price"),
            ("reads_per_1000 = '$0.4'", "bad prices.reads_per_1000: '$0.4' is no price"),
            ("currency = ''", "bad prices.currency: '' is no currency"),
            ("currency = 3", "bad prices.currency: '3' is no currency"),
            ("upload_per_gib = 1\nprices.upload_per_gib = 2", "it gives upload_per_gib twice"),
            ("\nreads_per_1000 = 0,4", "line 2: "),
        ] {
            let error = PriceFile::parse(toml).unwrap_err();
            assert!(error.message().starts_with(message), "{error}");
        }
        let error = PriceFile::parse("currency =\u{a0}'EUR'").unwrap_err();
        assert!(error.message().ends_with("(the line has the character U+00A0)"), "{error}");
    }
}
