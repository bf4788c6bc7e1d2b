//! The steps of a start that the host may refuse, tried without serving.

use super::error::{Cause, explain_uring};
use super::{StartError, describe, describe_admin, open_listener, open_tunnels};
use crate::config::{Backend, Config};
use crate::flow::ListenerId;
use crate::io::{Inherited, Uring, Xdp};

/// What was opened, with the outcome. All of it is closed again.
pub(crate) fn try_listeners(config: &Config) -> Vec<(String, Result<(), StartError>)> {
    try_listeners_but(config, &[])
}

/// What could stop this binary once it has replaced one that has the `held` listeners.
pub(crate) fn try_upgrade(config: &Config, held: &[String]) -> Result<(), String> {
    for (_, outcome) in try_listeners_but(config, held) {
        outcome.map_err(|error| error.to_string())?;
    }
    match config.node.backend {
        Backend::IoUring => try_uring(Some(config), 1),
        Backend::AfXdp => {
            try_uring(Some(config), 1)?;
            let probe = |name: &String| Xdp::probe(config, name).map(drop);
            (config.xdp_interfaces.iter().try_for_each(probe)).map_err(|error| error.to_string())
        }
        _ => Ok(()),
    }
}

fn try_listeners_but(config: &Config, held: &[String]) -> Vec<(String, Result<(), StartError>)> {
    let (mut outcomes, none) = (Vec::new(), &mut Inherited::default());
    let listeners = ((0..).map(ListenerId).zip(&config.listeners))
        .filter(|(_, listener)| !held.contains(&describe(listener)));
    let tunnels = match listeners.clone().any(|(_, it)| it.protected) {
        true => open_tunnels(config, none),
        false => Ok(Vec::new()),
    };
    let tunnels = tunnels.unwrap_or_else(|cause| {
        outcomes.push(("TUN".to_owned(), Err(cause.into())));
        Vec::new()
    });
    if !tunnels.is_empty() {
        outcomes.push(("TUN".to_owned(), Ok(())));
    }
    // They stay open together, since they count against one limit.
    let mut sockets = Vec::new();
    for (id, listener) in listeners {
        if listener.protected && listener.transport.is_reliable() && tunnels.is_empty() {
            continue;
        }
        let opened: Result<_, Cause> = open_listener(config, id, &tunnels, none);
        let outcome = opened.map(|group| sockets.extend(group));
        outcomes.push((describe(listener), outcome.map_err(StartError::from)));
    }
    if let Some(address) = config.admin.as_ref().map(|admin| admin.listen)
        && !held.contains(&describe_admin(address))
    {
        let bound = std::net::TcpListener::bind(address).map(drop);
        let outcome = bound.map_err(|error| Cause::Admin(address, error).into());
        outcomes.push((describe_admin(address), outcome));
    }
    outcomes
}

/// The error names the cause and the remedy.
pub(crate) fn try_uring(config: Option<&Config>, workers: usize) -> Result<(), String> {
    let listeners = config.iter().flat_map(|config| &config.listeners);
    let datagrams = listeners.filter(|own| !own.transport.is_reliable());
    Uring::probe(workers, datagrams.count()).map_err(|error| explain_uring(&error))
}
