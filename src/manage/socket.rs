//! The management socket's file.

use std::{
    fs,
    os::unix::{
        fs::{FileTypeExt, PermissionsExt},
        net::{UnixListener, UnixStream},
    },
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, ensure};

use crate::router::Router;

/// A path that no live router uses.
pub(crate) struct Socket(PathBuf);

/// A bound socket. Its file goes away with it.
pub(crate) struct Listening {
    path: PathBuf,
    _listener: UnixListener,
}

impl Socket {
    /// Removes a stale socket file, and refuses a live one.
    pub(crate) fn claim(path: &Path) -> Result<Self> {
        let place = || format!("management socket {}", path.display());
        if let Ok(found) = fs::symlink_metadata(path) {
            ensure!(found.file_type().is_socket(), "{}: not a socket", place());
            ensure!(UnixStream::connect(path).is_err(), "{}: another router uses it", place());
            fs::remove_file(path).with_context(place)?;
        }
        path.parent().map_or(Ok(()), fs::create_dir_all).with_context(place)?;
        Ok(Self(path.into()))
    }

    /// Makes the file appear.
    pub(crate) fn listen(self, _router: &Arc<Router>) -> Result<Listening> {
        let listener = UnixListener::bind(&self.0).context("management socket")?;
        fs::set_permissions(&self.0, fs::Permissions::from_mode(0o600))?;
        Ok(Listening { path: self.0, _listener: listener })
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
