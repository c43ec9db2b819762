//! Which database the settings mean.

use std::path::{Path, PathBuf};

use super::secret_key;
use crate::Error;
use crate::config::Config;
use crate::store::Location;

/// A relative SQLite path in the configuration file starts at that file's directory.
///
/// The first release started it at the working directory. A database that is there stays in use, or a
/// server that has always been started from there would come up empty.
pub(crate) fn of(config: &Config) -> Result<Location, Error> {
    let location = as_written(config)?;
    Ok(match beside_the_file(config, &location) {
        Some(Choice { written, beside }) if !holds_data(written) => Location::Sqlite(beside),
        _ => location,
    })
}

fn as_written(config: &Config) -> Result<Location, Error> {
    let url = config.database.as_ref().map(|database| database.url.reveal());
    Location::new(url.transpose().map_err(Error::Config)?.as_deref(), config.data_dir())
}

struct Choice<'a> {
    written: &'a Path,
    beside: PathBuf,
}

/// `None` unless `location` is a relative path from the configuration file.
fn beside_the_file<'a>(config: &Config, location: &'a Location) -> Option<Choice<'a>> {
    let Location::Sqlite(written) = location else { return None };
    let directory = config.database.as_ref()?.written_in.as_ref()?;
    written.is_relative().then(|| Choice { written, beside: directory.join(written) })
}

fn holds_data(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.len() > 0)
}

/// Says what an operator would not expect of `location`, before it is opened.
pub(super) fn announce(config: &Config, location: &Location) {
    let Location::Sqlite(path) = location else { return };
    let shown = |path: &Path| std::path::absolute(path).unwrap_or_else(|_| path.to_owned());

    if !holds_data(path) {
        let database = shown(path).display().to_string();
        if config.data_dir().join(secret_key::FILE).exists() {
            tracing::warn!(
                database,
                "creating a new, empty database, though the data directory has a secret key. If \
                 this server has run before, its database is elsewhere, perhaps where it was last \
                 started from: stop it, and move that file here or name it with --database"
            );
        } else {
            tracing::info!(database, "creating a new, empty database");
        }
        return;
    }

    let Ok(written) = as_written(config) else { return };
    if let Some(Choice { written, beside }) = beside_the_file(config, &written)
        && written == path
        && written.canonicalize().ok() != beside.canonicalize().ok()
    {
        tracing::warn!(
            database = %shown(written).display(),
            documented = %shown(&beside).display(),
            "using the database in the working directory, though a relative path starts at the \
             configuration file. A start from another directory will not find it: write its \
             whole path in `database`"
        );
    }
}
