//! Named steps at which a test can have the daemon die as if by `kill -9`.

/// Dies here if the file named by `STILLPOINT_FAILPOINT_FILE` holds `name`. The file is removed first, so it fires once.
#[cfg(feature = "failpoints")]
pub(crate) fn reach(name: &str) {
    let Some(file) = std::env::var_os("STILLPOINT_FAILPOINT_FILE") else { return };
    if std::fs::read_to_string(&file).is_ok_and(|armed| armed == name) && std::fs::remove_file(&file).is_ok() {
        let _ = nix::sys::signal::raise(nix::sys::signal::SIGKILL);
    }
}

#[cfg(not(feature = "failpoints"))]
pub(crate) fn reach(_name: &str) {}
