//! A node of a pair is active while the service address is on its machine.

use std::io;
use std::sync::Arc;

use crate::background::Background;
use crate::io::{Crew, has_address};
use crate::state::Role;

/// It has a thread of its own, since the store may hang just when the address moves.
pub(super) fn watch(crew: &Arc<Crew>) -> io::Result<Option<Background>> {
    let shared = crew.shared();
    if !shared
        .config
        .state
        .as_ref()
        .is_some_and(|state| state.standby)
    {
        return Ok(None);
    }
    let (crew, keeping) = (Arc::clone(crew), Arc::clone(&shared.keeping));
    let (address, mut known) = (shared.config.listeners[0].address.ip(), None);
    let mut look = move |_| {
        // When in doubt, it goes on as it is.
        let Some(is_here) = has_address(address)
            .ok()
            .filter(|&now| known.replace(now) != Some(now))
        else {
            return;
        };
        keeping.set_role(if is_here { Role::Active } else { Role::Standby });
        match is_here {
            true => tracing::info!("active: {address} is on this machine"),
            false => tracing::info!("standby: {address} is not on this machine"),
        }
        // Their timers depend on it.
        crew.wake_all();
    };
    look(false);
    Background::start("mayday-role", look).map(Some)
}
