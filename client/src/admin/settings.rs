//! The settings of a running cluster.

use std::fmt;

use terrace_env::random::random_id;
use terrace_proto::v1;
use terrace_proto::v1::setting_value::Source;

use super::upgrade::too_old;
use crate::{Client, Result};

/// What is in force on a cluster's servers.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// Sorted by key.
    pub settings: Vec<Setting>,
    /// The servers that are down or did not answer. They take the cluster's settings when they next reach a master.
    pub silent_servers: Vec<String>,
}

/// One key of the [`Settings`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Setting {
    /// Such as `cache.size`.
    pub key: String,
    /// The value that has been [set](Client::set_settings) for the whole cluster, if one has.
    pub cluster_value: Option<String>,
    /// Whether it can be changed only by restarting a server.
    pub needs_restart: bool,
    /// The values in force on the servers that the key concerns. Servers that agree share one.
    pub values: Vec<SettingValue>,
}

/// The value of a [`Setting`] on some servers.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SettingValue {
    /// As it would be written, such as `512MiB`.
    pub value: String,
    /// Where it comes from.
    pub source: SettingSource,
    /// Their addresses, sorted.
    pub servers: Vec<String>,
    /// What keeps these servers from honouring the value in full, such as their memory.
    pub limited_by: Option<String>,
}

/// Where a value comes from. Each source overrides those before it. It displays as one word in lower case.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum SettingSource {
    /// Nothing sets it.
    Default,
    /// The server's `--config` file.
    File,
    /// The server's `--set`.
    Flag,
    /// [`Client::set_settings`].
    Cluster,
}

impl fmt::Display for SettingSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["default", "file", "flag", "cluster"][*self as usize])
    }
}

impl Settings {
    fn decode(v1::Settings { settings, silent_servers }: v1::Settings) -> Self {
        let value = |value: v1::SettingValue| SettingValue {
            source: match value.source() {
                Source::Default => SettingSource::Default,
                Source::File => SettingSource::File,
                Source::Flag => SettingSource::Flag,
                Source::Cluster => SettingSource::Cluster,
            },
            value: value.value,
            servers: value.servers,
            limited_by: Some(value.limited_by).filter(|limit| !limit.is_empty()),
        };
        let setting = |v1::Setting { key, cluster_value, needs_restart, values }| Setting {
            key,
            cluster_value,
            needs_restart,
            values: values.into_iter().map(value).collect(),
        };
        Self { settings: settings.into_iter().map(setting).collect(), silent_servers }
    }

    /// The setting with this key.
    pub fn get(&self, key: &str) -> Option<&Setting> {
        self.settings.iter().find(|setting| setting.key == key)
    }
}

/// Settings. These calls need cluster version 2.
impl Client {
    /// What is in force on each server. Needs [`Right::Read`](crate::Right::Read) on `*`.
    pub async fn settings(&self) -> Result<Settings> {
        let described = self.run_operation(v1::DescribeSettingsRequest {}, |mut master, request| async move {
            master.describe_settings(request).await.map_err(too_old)
        });
        described.await.map(Settings::decode)
    }

    /// Sets keys to values for the whole cluster, all or none. They override each server's own. Returns what is then in
    /// force for these keys, which is less where a server cannot honour a value.
    ///
    /// Needs [`Right::Admin`](crate::Right::Admin) on `*`. Fails with [`Invalid`](crate::ErrorKind::Invalid) for an
    /// unknown key, one that needs a restart, or a bad value.
    pub async fn set_settings(
        &self,
        settings: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> Result<Settings> {
        let set = settings.into_iter().map(|(key, value)| (key.into(), value.into())).collect();
        self.change_settings(v1::ChangeSettingsRequest { request_id: random_id(), set, unset: Vec::new() }).await
    }

    /// Returns each server to its own values of these keys, and returns what is then in force for them.
    ///
    /// Fails with [`NotFound`](crate::ErrorKind::NotFound), and changes nothing, if one is not set for the cluster.
    pub async fn unset_settings(&self, keys: impl IntoIterator<Item = impl Into<String>>) -> Result<Settings> {
        let mut unset: Vec<String> = keys.into_iter().map(Into::into).collect();
        unset.sort();
        unset.dedup();
        self.change_settings(v1::ChangeSettingsRequest { request_id: random_id(), set: [].into(), unset }).await
    }

    async fn change_settings(&self, request: v1::ChangeSettingsRequest) -> Result<Settings> {
        let changed = self.run_operation(request, |mut master, request| async move {
            master.change_settings(request).await.map_err(too_old)
        });
        changed.await.map(Settings::decode)
    }
}
