//! Emergency requests (TS 24.229 5.2.10).

mod alternative_service;
mod callback;
mod lists;
mod location;
mod probe;
mod screening;
mod service;

pub(crate) use alternative_service::AlternativeService;
pub(crate) use callback::Psaps;
pub(crate) use lists::{Lists, Match, Scope};
pub(crate) use location::{is_access_of, visited_country};
pub(crate) use probe::Prober;
pub(crate) use screening::{route_through_scscf, screen};
pub(crate) use service::{Service, is_test};

use crate::security::FlowToken;

/// What a transaction remembers of an emergency caller, for a 380 that may be needed later.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    /// The token in the Path of the caller's registration, if it has one.
    pub(crate) path: Option<FlowToken>,
    /// Whether it dialled a number within a normal registration, and so may not know that this is
    /// an emergency call (TS 24.229 5.2.10.4).
    pub(crate) unaware: bool,
    /// A test call must get no 380, which would make the handset place a real one.
    pub(crate) test: bool,
    /// Whether the first attempt goes through its S-CSCF.
    pub(crate) through_scscf: bool,
}
