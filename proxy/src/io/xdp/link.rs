//! The attachment of a program to an interface. It ends with its descriptor, and so with the process.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use crate::io::bpf_call;

pub(in crate::io) struct Link {
    descriptor: OwnedFd,
    /// The index of the interface.
    pub(super) device: u32,
}

impl Link {
    /// In the driver if that can, and else in the kernel's generic receive path.
    pub(super) fn attach(program: &OwnedFd, device: u32) -> io::Result<Self> {
        const LINK_CREATE: i32 = 28;
        const XDP: u32 = 37;
        const GENERIC: u32 = 1 << 1;
        const NATIVE: u32 = 1 << 2;
        let attach = |mode| {
            let attributes = [program.as_raw_fd() as u32, device, XDP, mode];
            // SAFETY: these are the leading fields of the command's attributes, and none is a pointer.
            unsafe { bpf_call::create(LINK_CREATE, &attributes) }
        };
        let descriptor = attach(NATIVE).or_else(|_| attach(GENERIC))?;
        Ok(Self { descriptor, device })
    }

    /// Gives back a descriptor that is something else.
    pub(in crate::io) fn recognize(descriptor: OwnedFd) -> Result<Self, OwnedFd> {
        const GET_INFO: i32 = 15;
        const XDP: u32 = 6;
        #[repr(C)]
        struct Query(RawFd, u32, u64);

        let mut info = [0_u32; 6];
        let size = size_of_val(&info) as u32;
        let mut query = Query(descriptor.as_raw_fd(), size, info.as_mut_ptr() as u64);
        // SAFETY: the kernel writes to the query, and at most that many bytes to `info`.
        match (unsafe { bpf_call::call(GET_INFO, &raw mut query) }, info) {
            (Ok(_), [XDP, _, _, _, device, _]) => Ok(Self { descriptor, device }),
            _ => Err(descriptor),
        }
    }

    /// The kernel does it in one step.
    pub(super) fn replace(&self, program: &OwnedFd) -> io::Result<()> {
        const LINK_UPDATE: i32 = 29;
        // SAFETY: these are the leading fields of the command's attributes, and none is a pointer.
        unsafe { bpf_call::call(LINK_UPDATE, &[self.as_raw_fd(), program.as_raw_fd()]) }.map(drop)
    }
}

impl AsRawFd for Link {
    fn as_raw_fd(&self) -> RawFd {
        self.descriptor.as_raw_fd()
    }
}
