//! Each parser, used in the fastest way that its interface offers.

mod ezk;
mod mayday;
mod rsip;
mod siparse;
mod sofia;

pub use self::{ezk::Ezk, mayday::Mayday, rsip::Rsip, siparse::Siparse, sofia::Sofia};
