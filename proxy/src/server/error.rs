//! Why the proxy did not start, and what to do about it.

use std::net::SocketAddr;
use std::{fmt, io};

use crate::config::Listener;
use crate::ipsec::ENCAPSULATION_PORT;

const GRANT: &str =
    "with `setcap cap_net_raw,cap_net_admin+ep mayday` or systemd's AmbientCapabilities";

/// Why [`Server::start`](super::Server::start) failed. Its text names the cause, and the remedy if
/// there is a usual one.
#[derive(Debug)]
pub struct StartError(Cause);

#[derive(Debug)]
pub(super) enum Cause {
    Listen(Listener, io::Error),
    /// The raw socket of a protected listener.
    Esp(Listener, io::Error),
    Admin(SocketAddr, io::Error),
    Tunnel(io::Error),
    Uring(io::Error),
    /// An error of the system is that of io_uring; the others explain themselves.
    Xdp(io::Error),
    State(String),
    /// What could not be done, to follow "cannot".
    System(&'static str, io::Error),
}

impl Cause {
    pub(super) fn system(action: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |error| Self::System(action, error)
    }
}

impl From<Cause> for StartError {
    fn from(cause: Cause) -> Self {
        Self(cause)
    }
}

impl fmt::Display for StartError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.0 {
            Cause::Listen(listener, error) => {
                let hint = match error.kind() {
                    io::ErrorKind::AddrInUse if listener.address.port() == ENCAPSULATION_PORT => {
                        "; an IKE daemon may have that port, and ipsec.nat_traversal = false does without it"
                    }
                    io::ErrorKind::AddrInUse => {
                        "; another program, perhaps another Mayday, listens there"
                    }
                    io::ErrorKind::AddrNotAvailable => {
                        "; no interface of this host has that address"
                    }
                    io::ErrorKind::PermissionDenied => {
                        "; a port below 1024 needs CAP_NET_BIND_SERVICE"
                    }
                    _ => "",
                };
                write!(
                    f,
                    "cannot listen on {}: {error}{hint}",
                    super::describe(listener)
                )
            }
            Cause::Esp(listener, error) => {
                write!(
                    f,
                    "cannot open a raw socket for ESP on {}: {error}",
                    listener.address.ip()
                )?;
                match error.kind() {
                    io::ErrorKind::PermissionDenied => {
                        write!(f, "; IPsec needs CAP_NET_RAW. Grant it {GRANT}")
                    }
                    _ => Ok(()),
                }
            }
            Cause::Admin(address, error) => {
                write!(
                    f,
                    "cannot listen on {address}, which is admin.listen: {error}; give it a free port at an address of this host"
                )
            }
            Cause::Tunnel(error) => write!(
                f,
                "cannot set up a TUN device for TCP within ESP: {error}. It needs CAP_NET_ADMIN, access to \
                 /dev/net/tun, and a kernel with IPv6; ESP itself needs CAP_NET_RAW. Grant them {GRANT}. \
                 With no `tcp:` entry in access.listen, no TUN is needed"
            ),
            Cause::Uring(error) => {
                write!(
                    f,
                    "{}. With node.backend = \"auto\" or \"epoll\", Mayday runs without it",
                    explain_uring(error)
                )
            }
            Cause::Xdp(error) if error.raw_os_error().is_some() => {
                write!(f, "{}. The AF_XDP back end needs it", explain_uring(error))
            }
            Cause::Xdp(error) => error.fmt(f),
            Cause::State(why) => f.write_str(why),
            Cause::System(action, error) => write!(f, "cannot {action}: {error}"),
        }
    }
}

impl std::error::Error for StartError {}

pub(super) fn explain_uring(error: &io::Error) -> String {
    let hint = match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => {
            "; allow it in the container's seccomp profile, in SELinux, or with the sysctl kernel.io_uring_disabled"
        }
        Some(libc::ENOSYS) => "; the kernel was built without it, or a seccomp profile hides it",
        Some(libc::ENOMEM) => {
            "; its rings count as locked memory, so raise `ulimit -l` or LimitMEMLOCK"
        }
        Some(libc::EINVAL | libc::EOPNOTSUPP) => {
            "; the kernel lacks features that came with Linux 6.1, so upgrade it"
        }
        _ => "",
    };
    format!("io_uring is unavailable: {error}{hint}")
}
