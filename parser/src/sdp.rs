//! The lines of a session description (RFC 8866 5).

use memchr::memchr;

/// Each `<type>=<value>` line of `body`, as its type letter and trimmed value. Other lines are
/// passed over.
pub fn sdp_lines(mut body: &[u8]) -> impl Iterator<Item = (u8, &[u8])> + Clone {
    std::iter::from_fn(move || {
        while !body.is_empty() {
            let (line, rest) = body.split_at(memchr(b'\n', body).map_or(body.len(), |at| at + 1));
            body = rest;
            if let [kind, b'=', value @ ..] = line {
                return Some((*kind, value.trim_ascii()));
            }
        }
        None
    })
}
