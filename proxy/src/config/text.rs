//! From the bytes of a file to text, however an editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::ConfigError;
use super::error::Fault;

const MAX_FILE_BYTES: usize = 16 << 20;

pub(super) fn read(path: &Path, name: &str) -> Result<String, ConfigError> {
    let unreadable = |problem| ConfigError {
        file: name.to_owned(),
        line: None,
        key: String::new(),
        problem,
    };
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| unreadable(format!("cannot read the file: {error}")))?;
    if bytes.len() > MAX_FILE_BYTES {
        let limit = MAX_FILE_BYTES >> 20;
        return Err(unreadable(format!("the file is larger than {limit} MiB")));
    }
    decode(&bytes).map_err(|valid| {
        let valid = normalize(&valid);
        Fault {
            offset: valid.len(),
            key: String::new(),
            problem: "this line is neither UTF-8 nor UTF-16; save the file as UTF-8".to_owned(),
        }
        .locate(name, &valid)
    })
}

/// Drops a byte-order mark, ends every line with LF, and quotes what TOML wants quoted.
pub(super) fn normalize(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}');
    super::bare::quote(&text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// The error holds the text up to the first bad byte.
fn decode(bytes: &[u8]) -> Result<String, String> {
    // TOML starts with an ASCII character, so a zero byte shows UTF-16 even without a mark.
    let unit = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => u16::from_le_bytes,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => u16::from_be_bytes,
        _ => {
            return str::from_utf8(bytes)
                .map(str::to_owned)
                .map_err(|error| String::from_utf8_lossy(&bytes[..error.valid_up_to()]).into());
        }
    };
    let (pairs, rest) = bytes.as_chunks();
    let mut text = String::new();
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match decoded {
            Ok(c) if c != '\0' => text.push(c),
            _ => return Err(text),
        }
    }
    if rest.is_empty() { Ok(text) } else { Err(text) }
}
