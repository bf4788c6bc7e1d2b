//! The parser, through its public interface.

mod framing;
mod messages;
mod values;

/// A request with these header lines and body, and a true Content-Length.
fn request(fields: &str, body: &[u8]) -> Vec<u8> {
    let head = format!(
        "MESSAGE sip:a@example.net SIP/2.0\r\n{fields}Content-Length: {}\r\n\r\n",
        body.len()
    );
    [head.as_bytes(), body].concat()
}

/// A request of exactly `length` bytes, which is about 65,535.
fn request_of_length(length: usize) -> Vec<u8> {
    let head = request("", &[0; 10_000]).len() - 10_000;
    request("", &vec![b'x'; length - head])
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}
