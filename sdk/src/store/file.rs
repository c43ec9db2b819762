use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{SavedLogin, Store, VERSION, check_version, damaged, lock, unreadable};

const MAX_SIZE: u64 = 8 * 1024 * 1024;

/// Keeps logins in one JSON file that only its owner can read (mode 0600 on Unix).
///
/// The file is replaced atomically and durably, under a lock on `<path>.lock` that works across
/// processes. A file that is damaged, or is of a newer version, is reported and never overwritten.
#[derive(Debug, Clone)]
pub struct FileStore {
    path: PathBuf,
}

/// Entries stay untyped, so that one written by a newer program is carried over whole.
#[derive(Serialize, Deserialize)]
struct Document {
    version: u64,
    logins: Map<String, Value>,
    #[serde(flatten)]
    unknown: Map<String, Value>,
}

impl FileStore {
    /// A store at `path`. The file and its directory are created when first needed.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into() }
    }

    /// Runs `action` on the real file, so that a symbolic link survives and shares its lock, and
    /// names the file in any error.
    fn with_file<T>(&self, action: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
        let real = fs::canonicalize(&self.path).unwrap_or_else(|_| {
            let dangling = fs::read_link(&self.path);
            dangling.map_or_else(
                |_| self.path.clone(),
                |target| self.path.with_file_name("").join(target),
            )
        });
        action(&real).map_err(|cause| {
            io::Error::new(cause.kind(), format!("{}: {cause}", self.path.display()))
        })
    }
}

impl Store for FileStore {
    fn lock(&self, _name: &str) -> io::Result<Box<dyn Send>> {
        self.with_file(|path| lock::acquire(&path.with_added_extension("lock")))
    }

    fn load(&self, name: &str) -> io::Result<Option<SavedLogin>> {
        self.with_file(|path| read(path)?.login(name))
    }

    fn save(&self, name: &str, login: &SavedLogin) -> io::Result<()> {
        self.with_file(|path| {
            let mut document = read(path)?;
            document.login(name)?;
            document.logins.insert(name.to_owned(), serde_json::to_value(login)?);
            write(path, &document)
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.with_file(|path| {
            let mut document = read(path)?;
            if document.login(name)?.is_none() {
                return Ok(());
            }
            document.logins.remove(name);
            write(path, &document)
        })
    }
}

impl Document {
    fn login(&self, name: &str) -> io::Result<Option<SavedLogin>> {
        self.logins.get(name).map(SavedLogin::deserialize).transpose().map_err(unreadable)
    }
}

fn read(path: &Path) -> io::Result<Document> {
    let mut bytes = Vec::new();
    match File::open(path) {
        Ok(file) => drop(file.take(MAX_SIZE + 1).read_to_end(&mut bytes)?),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
        Err(cause) => return Err(cause),
    }
    if bytes.len() as u64 > MAX_SIZE {
        return Err(damaged("it is larger than 8 MiB"));
    }
    if let [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [b'{', 0, ..] | [0, b'{', ..] = *bytes {
        return Err(damaged("it is UTF-16, and must be saved as UTF-8"));
    }
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii_end();
    if bytes.is_empty() {
        return Ok(Document { version: VERSION, logins: Map::new(), unknown: Map::new() });
    }
    let document = serde_json::from_slice(bytes).map_err(unreadable)?;
    check_version(&document)?;
    serde_json::from_value(document).map_err(unreadable)
}

fn write(path: &Path, document: &Document) -> io::Result<()> {
    let directory = lock::create_directory_of(path)?;
    let mut bytes = serde_json::to_vec_pretty(document)?;
    bytes.push(b'\n');
    // A temporary file is created with mode 0600, so no secret is ever readable by others.
    let mut file = tempfile::NamedTempFile::new_in(directory)?;
    file.write_all(&bytes)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    // Undoing the rename in a power cut would bring back a refresh token that is already spent.
    #[cfg(unix)]
    File::open(directory)?.sync_all()?;
    Ok(())
}
