//! The PCRF: a bearer for each call, and the identities of callers who cannot prove theirs
//! (TS 29.214, TS 23.167 annex K).

mod client;
mod exchange;
mod identities;
mod queries;
mod session;

pub(crate) use client::{Client, RxHealth};
pub use exchange::{Command, Description, EpsIdentities, Event, Exchange, Opening, SessionId};
pub(crate) use identities::Eps;
pub(crate) use queries::{Held, Queries};
pub(crate) use session::{Session, description_in};
