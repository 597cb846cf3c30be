//! The blocking forms of the calls for backups and schedules.

use super::Client;
use crate::{BackupInfo, BackupVerification, Freed, Result, Schedule, ScheduleInfo};

/// Backups and schedules.
impl Client {
    /// Every backup in a store. See [`crate::Client::list_backups`].
    pub fn list_backups(&self, url: impl AsRef<str>) -> Result<Vec<BackupInfo>> {
        self.runtime.wait(self.inner.list_backups(url))
    }

    /// Reads every byte of a backup. See [`crate::Client::verify_backup`].
    pub fn verify_backup(&self, name: impl AsRef<str>, url: impl AsRef<str>) -> Result<BackupVerification> {
        self.runtime.wait(self.inner.verify_backup(name, url))
    }

    /// Deletes a backup. See [`crate::Client::delete_backup`].
    pub fn delete_backup(&self, name: impl AsRef<str>, url: impl AsRef<str>) -> Result<Freed> {
        self.runtime.wait(self.inner.delete_backup(name, url))
    }

    /// Deletes what interrupted exports and deletes have left. See [`crate::Client::clean_backups`].
    pub fn clean_backups(&self, url: impl AsRef<str>) -> Result<Freed> {
        self.runtime.wait(self.inner.clean_backups(url))
    }

    /// Adds or changes a schedule. See [`crate::Client::set_schedule`].
    pub fn set_schedule(&self, schedule: Schedule) -> Result<ScheduleInfo> {
        self.runtime.wait(self.inner.set_schedule(schedule))
    }

    /// Removes a schedule. See [`crate::Client::remove_schedule`].
    pub fn remove_schedule(&self, table: impl AsRef<str>, to: Option<&str>) -> Result<()> {
        self.runtime.wait(self.inner.remove_schedule(table, to))
    }

    /// Every schedule. See [`crate::Client::list_schedules`].
    pub fn list_schedules(&self) -> Result<Vec<ScheduleInfo>> {
        self.runtime.wait(self.inner.list_schedules())
    }
}
