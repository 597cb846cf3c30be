//! The settings of a running cluster.

use super::Client;
use crate::{Result, Settings};

/// Settings.
impl Client {
    /// What is in force on each server. See [`crate::Client::settings`].
    pub fn settings(&self) -> Result<Settings> {
        self.runtime.wait(self.inner.settings())
    }

    /// Sets keys to values for the whole cluster. See [`crate::Client::set_settings`].
    pub fn set_settings(
        &self,
        settings: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> Result<Settings> {
        self.runtime.wait(self.inner.set_settings(settings))
    }

    /// Returns each server to its own values of these keys. See [`crate::Client::unset_settings`].
    pub fn unset_settings(&self, keys: impl IntoIterator<Item = impl Into<String>>) -> Result<Settings> {
        self.runtime.wait(self.inner.unset_settings(keys))
    }
}
