//! Reads what a proxy needs from messages, and writes the messages that it sends.

pub(crate) mod edit;
pub(crate) mod forward;
pub(crate) mod keep_alive;
pub(crate) mod local;
pub(crate) mod mend;
pub(crate) mod overload;
pub(crate) mod own;
pub(crate) mod relay;
pub(crate) mod reply;
pub(crate) mod request;
pub(crate) mod route;
pub(crate) mod subscribe;
pub(crate) mod text;
pub(crate) mod via;
