//! The trust boundary: who a message is from, and what of it may cross.

pub(crate) mod agreement;
mod authentication;
mod flow_token;
mod keys;
mod lasting;
pub(crate) mod policing;

pub(crate) use authentication::{Credentials, session_keys};
pub(crate) use flow_token::FlowToken;
pub(crate) use keys::{Key, Keys};
pub(crate) use lasting::Lasting;
