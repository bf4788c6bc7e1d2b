//! Tells the service manager how the proxy is, as sd_notify(3) describes.

use std::ffi::OsStr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Arc;
use std::time::Duration;
use std::{env, io, thread};

/// The longest wait for a manager whose queue is full.
const PATIENCE: Duration = Duration::from_secs(1);

/// Without a manager, it does nothing.
#[derive(Clone)]
pub(super) struct Manager(Option<Arc<(UnixDatagram, SocketAddr)>>);

impl Manager {
    pub(super) fn from_environment() -> Self {
        let name = env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty());
        name.map_or(Ok(Self(None)), |name| Self::at(&name))
            .unwrap_or_else(|error| {
                tracing::warn!("cannot use NOTIFY_SOCKET: {error}");
                Self(None)
            })
    }

    fn at(name: &OsStr) -> io::Result<Self> {
        let address = match name.as_bytes().strip_prefix(b"@") {
            Some(name) => SocketAddr::from_abstract_name(name)?,
            None => SocketAddr::from_pathname(name)?,
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(PATIENCE))?;
        Ok(Self(Some(Arc::new((socket, address)))))
    }

    pub(super) fn notify(&self, state: &str) {
        if let Some((socket, address)) = self.0.as_deref()
            && let Err(error) = socket.send_to_addr(state.as_bytes(), address)
        {
            tracing::warn!("cannot notify the service manager: {error}");
        }
    }

    /// If the manager has a watchdog, feeds it whenever `is_healthy`, until that gives `None`.
    pub(super) fn start_watchdog(
        &self,
        is_healthy: impl FnMut() -> Option<bool> + Send + 'static,
    ) -> io::Result<()> {
        let number = |name| env::var(name).ok()?.parse::<u64>().ok();
        let is_ours = number("WATCHDOG_PID").is_none_or(|id| id == u64::from(std::process::id()));
        let timeout = number("WATCHDOG_USEC").filter(|&micros| micros > 0);
        if let Some(micros) = timeout.filter(|_| is_ours && self.0.is_some()) {
            // One bad check, or two, does not yet end the process.
            let (manager, interval) = (self.clone(), Duration::from_micros(micros) / 5);
            let thread = thread::Builder::new().name("mayday-watchdog".into());
            thread.spawn(move || manager.feed(interval, is_healthy))?;
        }
        Ok(())
    }

    fn feed(&self, interval: Duration, mut is_healthy: impl FnMut() -> Option<bool>) {
        while let Some(is_healthy) = is_healthy() {
            if is_healthy {
                self.notify("WATCHDOG=1");
            }
            thread::sleep(interval);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_watchdog_is_fed_only_after_a_good_check() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("notify");
        let socket = UnixDatagram::bind(&path).unwrap();
        socket.set_nonblocking(true).unwrap();
        let mut checks = [true, false, false, false, true].into_iter();
        let manager = Manager::at(path.as_os_str()).unwrap();
        manager.feed(Duration::ZERO, || checks.next());
        let fed = std::iter::from_fn(|| socket.recv(&mut [0; 16]).ok());
        assert_eq!(fed.count(), 2);
    }
}
