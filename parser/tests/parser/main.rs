//! The parser, through its public interface.

mod framing;
// Public, since it is also the library of the fuzz targets.
pub mod laws;
mod messages;
mod mutation;
mod properties;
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

/// A linear congruential generator, so that a failure repeats.
struct Random(u64);

impl Random {
    fn below(&mut self, limit: usize) -> usize {
        self.0 = self
            .0
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        (self.0 >> 33) as usize % limit
    }

    /// A copy with up to four bytes removed, or inserted or replaced from `alphabet`.
    fn corrupt(&mut self, sample: &[u8], alphabet: &[u8]) -> Vec<u8> {
        let mut bytes = sample.to_vec();
        for _ in 0..=self.below(4) {
            let at = self.below(bytes.len());
            let place = at..at + self.below(2);
            let byte = (self.below(4) > 0).then(|| alphabet[self.below(alphabet.len())]);
            bytes.splice(place, byte);
        }
        bytes
    }
}
