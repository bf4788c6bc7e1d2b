//! A zero-copy SIP parser (RFC 3261) that never allocates.
//!
//! [`Message::parse`] splits a message into its start line, header fields and body. Values are
//! parsed on demand by views that borrow from it: [`Via`], [`NameAddr`], [`Uri`] and the rest.
//! [`Framer`] cuts a stream into messages, and [`Splice`] writes an edited copy in which every
//! untouched byte stays as it was.
//!
//! ```
//! use mayday_sip::{HeaderName, Message, Splice, Via};
//!
//! let bytes = b"BYE sip:a@example.net SIP/2.0\r\nv: SIP/2.0/UDP h;branch=z9hG4bK1\r\nl: 0\r\n\r\n";
//! let message = Message::parse(bytes)?;
//! let via = Via::parse(message.value(HeaderName::Via).unwrap())?;
//!
//! let mut out = Vec::new();
//! let mut splice = Splice::new(bytes, &mut out);
//! splice.replace(via.host).extend_from_slice(b"example.org");
//! splice.finish();
//! assert!(out.ends_with(b"UDP example.org;branch=z9hG4bK1\r\nl: 0\r\n\r\n"));
//! # Ok::<(), mayday_sip::ParseError>(())
//! ```

#![warn(missing_docs)]

mod address;
mod cseq;
mod error;
mod fields;
mod framer;
mod header;
mod header_name;
mod line_ends;
mod list;
mod message;
mod method;
mod multipart;
mod plain_fields;
mod scan;
mod sdp;
mod splice;
mod start_line;
mod uri;
mod vector;
mod via;

pub use address::NameAddr;
pub use cseq::CSeq;
pub use error::{ErrorKind, ParseError};
pub use fields::MAX_HEADERS;
pub use framer::{Frame, Framer};
pub use header::Header;
pub use header_name::{HeaderName, HeaderSet};
pub use list::{List, Param, Params};
pub use message::{MAX_MESSAGE_BYTES, Message};
pub use method::Method;
pub use multipart::{MediaType, Multipart, Part};
pub use scan::{parse_decimal, unescape};
pub use sdp::sdp_lines;
pub use splice::Splice;
pub use start_line::StartLine;
pub use uri::{SipUri, TelUri, Uri, parse_ip};
pub use via::Via;
