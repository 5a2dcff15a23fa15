//! The flags that make a server back its tenants up by itself.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use runnel_host::BackupSchedule;

use crate::error::{Error, Result};

#[derive(clap::Args)]
#[command(next_help_heading = "Scheduled backups", about = None, long_about = None)]
pub struct BackupScheduleOptions {
    /// Back every tenant up into this folder, which `runnel restore` reads
    #[arg(long, value_name = "DIR")]
    backup_dir: Option<PathBuf>,
    /// The time from one backup of a tenant to the next
    #[arg(long, value_name = "DURATION", value_parser = period, default_value = "24h", requires = "backup_dir")]
    backup_every: Duration,
    /// How many backups of each tenant are kept
    #[arg(long, value_name = "N", default_value_t = 7, requires = "backup_dir")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..))]
    backup_keep: usize,
}

impl BackupScheduleOptions {
    /// Returns the schedule, if there is one. It creates the folder, so that a wrong path is reported at the start.
    pub fn schedule(&self) -> Result<Option<BackupSchedule>> {
        let Some(folder) = &self.backup_dir else { return Ok(None) };
        super::backup::create_folder(folder)?;
        let folder = std::path::absolute(folder).map_err(Error::io("find", folder))?;
        Ok(Some(BackupSchedule { folder, every: self.backup_every, keep: self.backup_keep }))
    }
}

/// The names of backups count whole seconds, so a period cannot be shorter than one.
fn period(text: &str) -> Result<Duration, &'static str> {
    let period = crate::units::duration(text).ok().filter(|period| *period >= Duration::from_secs(1));
    period.ok_or("write a duration of a second or more, such as 30m or 6h")
}
