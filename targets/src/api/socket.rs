//! The control socket, which only its owner can open.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

const NAME: &str = "control.sock";
const BACKLOG: i32 = 1024;

pub fn socket_path(state_dir: &Path) -> PathBuf {
    state_dir.join(NAME)
}

/// The process that listens in `state_dir`, if one does.
pub fn serving_process(state_dir: &Path) -> Option<i32> {
    let credentials = rustix::net::sockopt::socket_peercred(connect(state_dir).ok()?).ok()?;
    Some(credentials.pid.as_raw_nonzero().get())
}

/// Replaces any socket left behind, so the caller must hold the lock on `state_dir`.
pub(super) fn listen(state_dir: &Path) -> io::Result<UnixListener> {
    with_short_path(state_dir, |path| {
        match fs::remove_file(path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
        let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
        rustix::net::bind(&socket, &SocketAddrUnix::new(path)?)?;
        // Nobody can connect before `listen`, by when the socket is private.
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
        rustix::net::listen(&socket, BACKLOG)?;
        Ok(socket.into())
    })
}

pub(super) fn connect(state_dir: &Path) -> io::Result<UnixStream> {
    with_short_path(state_dir, |path| UnixStream::connect(path))
}

/// A socket's address holds 108 bytes, so a deep folder is reached through a descriptor.
fn with_short_path<T>(state_dir: &Path, action: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let path = socket_path(state_dir);
    if std::os::unix::net::SocketAddr::from_pathname(&path).is_ok() {
        return action(&path);
    }
    let folder = File::open(state_dir)?;
    action(Path::new(&format!("/proc/self/fd/{}/{NAME}", folder.as_raw_fd())))
}
