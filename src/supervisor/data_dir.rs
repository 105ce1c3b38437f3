//! The data directory: its layout, its lock, and the small private files in it.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::Write,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

use crate::config::Secret;

const DAEMON_ID: &str = "daemon-id";
const ENDPOINTS: &str = "endpoints.json";

/// How to reach a running deployment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Endpoints {
    pub(crate) api: String,
    pub(crate) l1: Secret,
    pub(crate) l2: Secret,
    pub(crate) secondary: Secret,
    pub(crate) postgres: Secret,
    /// With full rights, which outside development `l1` and `l2` lack.
    pub(crate) l1_admin: Secret,
    pub(crate) l2_admin: Secret,
}

impl Endpoints {
    pub(crate) fn read(data_dir: &Path) -> Result<Self> {
        let file = data_dir.join(ENDPOINTS);
        let missing = || {
            format!(
                "cannot read {}; start the daemon with `stillpoint up`, or name it with --data-dir or --url",
                file.display()
            )
        };
        serde_json::from_slice(&fs::read(&file).with_context(missing)?).with_context(missing)
    }
}

/// A data directory that this process has to itself.
#[derive(Clone)]
pub(crate) struct DataDir {
    root: PathBuf,
    _lock: Arc<File>,
}

impl DataDir {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let unusable = || format!("cannot use {} as the data directory; give another with --data-dir", path.display());
        // Others may pass through it, because PostgreSQL runs as another user when the daemon is root. All inside is private.
        DirBuilder::new().recursive(true).mode(0o711).create(path).with_context(unusable)?;
        let root = path.canonicalize().with_context(unusable)?;
        for part in ["run", "logs"] {
            private_dir(&root.join(part)).with_context(unusable)?;
        }
        let lock = File::create(root.join("run/daemon.lock")).with_context(unusable)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!("another `stillpoint up` is running on {}; stop it, or give another --data-dir", root.display())
            }
            Err(TryLockError::Error(error)) => return Err(error).with_context(unusable),
        }
        let data = Self { root, _lock: Arc::new(lock) };
        data.withdraw_endpoints();
        Ok(data)
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    pub(crate) fn root(&self) -> &Path {
        &self.root
    }

    pub(crate) fn read(&self, name: &str) -> Option<String> {
        fs::read_to_string(self.path(name)).ok()
    }

    /// Replaces a file with mode 0600, all at once. An unchanged one is left alone, so that a restart needs no free space.
    pub(crate) fn write(&self, name: &str, text: &str) -> Result<()> {
        if self.read(name).as_deref() == Some(text) {
            return Ok(());
        }
        let path = self.path(name);
        let write = || {
            let folder = path.parent().unwrap_or(&self.root);
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            file.write_all(text.as_bytes())?;
            file.as_file().sync_all()?;
            file.persist(&path)?;
            File::open(folder)?.sync_all()
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }

    /// Removes a file, if there is one, so that no power cut brings it back.
    pub(super) fn remove(&self, name: &str) -> Result<()> {
        let path = self.path(name);
        let removed = match fs::remove_file(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
            Err(error) => Err(error),
            Ok(()) => File::open(path.parent().unwrap_or(&self.root)).and_then(|folder| folder.sync_all()),
        };
        removed.with_context(|| format!("cannot remove {}", path.display()))
    }

    /// Names the daemon of this directory to the others of its deployment.
    pub(crate) fn daemon_id(&self) -> Result<String> {
        let known = self.read(DAEMON_ID).filter(|id| id.len() == 16 && id.bytes().all(|byte| byte.is_ascii_hexdigit()));
        let id = known.unwrap_or_else(|| format!("{:016x}", rand::random::<u64>()));
        self.write(DAEMON_ID, &id).map(|()| id)
    }

    /// The secret in a file, which is made on first use.
    pub(super) fn secret(&self, name: &str) -> Result<Secret> {
        if let Some(secret) = self.read(name).filter(|secret| !secret.trim().is_empty()) {
            return Ok(secret.trim().to_owned().into());
        }
        let secret = Secret::random();
        self.write(name, secret.expose()).map(|()| secret)
    }

    pub(crate) fn publish(&self, endpoints: &Endpoints) -> Result<()> {
        self.write(ENDPOINTS, &(serde_json::to_string_pretty(endpoints)? + "\n"))
    }

    pub(crate) fn withdraw_endpoints(&self) {
        let _ = fs::remove_file(self.path(ENDPOINTS));
    }
}

pub(super) fn private_dir(path: &Path) -> Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path)
        .with_context(|| format!("cannot make the directory {}", path.display()))
}
