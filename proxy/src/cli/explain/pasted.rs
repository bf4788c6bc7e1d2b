//! Messages as people save them, put back into the form that they had on the wire.

use memchr::memmem;

use super::{Sample, starts_message};
use crate::Config;

/// An INVITE for a URI or number, if `text` is one.
pub(super) fn dialled(config: &Config, text: &str) -> Option<Sample> {
    let (text, domain) = (text.trim().trim_matches(['<', '>']), &config.node.domain);
    let has_scheme = text.split_once(':').is_some_and(|(scheme, rest)| {
        scheme.len() > 1 && scheme.bytes().all(|it| it.is_ascii_alphabetic()) && !rest.is_empty()
    });
    let is_number = text.contains(|it: char| it.is_ascii_digit())
        && text
            .chars()
            .all(|it| it.is_ascii_digit() || "+*#-.() ".contains(it));
    let uri = if is_number {
        let number = text.replace(' ', "").replace('#', "%23");
        match number.starts_with('+') {
            true => format!("tel:{number}"),
            false => format!("tel:{number};phone-context={domain}"),
        }
    } else if has_scheme && !text.contains(char::is_whitespace) {
        text.into()
    } else {
        return None;
    };
    let host = match config.listeners.first()?.address.is_ipv4() {
        true => "192.0.2.1:5060",
        false => "[2001:db8::1]:5060",
    };
    let transport = config.listeners.first()?.transport.name().to_uppercase();
    let invite = format!(
        "INVITE {uri} SIP/2.0\r\nVia: SIP/2.0/{transport} {host};branch=z9hG4bKexplain\r\n\
         Max-Forwards: 70\r\nFrom: <sip:caller@{domain}>;tag=1\r\nTo: <{uri}>\r\n\
         Call-ID: explain\r\nCSeq: 1 INVITE\r\nContact: <sip:{host}>\r\nContent-Length: 0\r\n\r\n"
    );
    Some(Sample {
        bytes: invite.into(),
        captured: None,
    })
}

pub(super) fn messages(
    config: &Config,
    bytes: &[u8],
    notes: &mut Vec<String>,
) -> Result<Vec<Sample>, String> {
    let text = decode(bytes)?;
    let lines = lines(&text);
    if lines.iter().all(|line| is_blank(line)) {
        return Err("it is empty".into());
    }
    let dialled = str::from_utf8(&text)
        .ok()
        .and_then(|text| dialled(config, text));
    if let Some(sample) = dialled {
        return Ok(vec![sample]);
    }
    // Whatever precedes a start line is a title or a time stamp. That line may be the very fault.
    let is_start = |line: &&[u8]| starts_message(line.trim_ascii_start());
    let has_via = || lines.iter().any(|line| is_field(line, ["via", "v"]));
    let first = (lines.iter().position(is_start))
        .or_else(|| lines.iter().position(|line| !is_blank(line)).filter(|_| has_via()))
        .ok_or("neither a SIP message nor a pcap or pcapng file; a message starts with a line like `INVITE tel:112 SIP/2.0`")?;
    if str::from_utf8(&text).is_err() {
        notes
            .push("some bytes are no UTF-8; they are taken as they are, and shown as \\xNN".into());
    }
    let (mut rest, mut samples) = (&lines[first..], Vec::new());
    while !rest.is_empty() {
        let mut length = 1 + rest[1..].iter().take_while(|line| !is_start(line)).count();
        let has_inner = |line: &&[u8]| {
            memmem::find(line, b"message/sip").is_some() && is_field(line, ["content-type", "c"])
        };
        if length < rest.len() && rest[..length].iter().any(has_inner) {
            length += 1 + rest[length + 1..]
                .iter()
                .take_while(|line| !is_start(line))
                .count();
        }
        samples.push(Sample {
            bytes: restore(&rest[..length], notes),
            captured: None,
        });
        rest = &rest[length..];
    }
    Ok(samples)
}

/// Bytes that are no UTF-16 stay as they are, as they would on the wire.
fn decode(bytes: &[u8]) -> Result<Vec<u8>, String> {
    let unit = match bytes {
        [0x1F, 0x8B, ..] | [0x28, 0xB5, 0x2F, 0xFD, ..] | [b'P', b'K', 3, 4, ..] => {
            return Err("it is compressed; unpack it first".into());
        }
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            return Err("it is UTF-32; save it as UTF-8".into());
        }
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => u16::from_le_bytes,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => u16::from_be_bytes,
        _ => {
            return Ok(bytes
                .strip_prefix("\u{feff}".as_bytes())
                .unwrap_or(bytes)
                .into());
        }
    };
    let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    Ok(String::from_utf16_lossy(&units)
        .trim_start_matches('\u{feff}')
        .into())
}

fn lines(text: &[u8]) -> Vec<&[u8]> {
    let text = text.strip_suffix(b"\x1A").unwrap_or(text);
    let end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    let lines = text.split(|&byte| byte == end);
    lines
        .map(|line| {
            &line[..line
                .iter()
                .rposition(|&it| it != b'\r')
                .map_or(0, |at| at + 1)]
        })
        .collect()
}

fn restore(lines: &[&[u8]], notes: &mut Vec<String>) -> Vec<u8> {
    let margin = &lines[0][..lines[0].len() - lines[0].trim_ascii_start().len()];
    let lines: Vec<_> = (lines
        .iter()
        .map(|line| line.strip_prefix(margin).unwrap_or(line)))
    .collect();
    let blank = lines.iter().position(|line| is_blank(line));
    let (head, rest) = lines.split_at(blank.unwrap_or(lines.len()));
    let is_length = |line: &[u8]| is_field(line, ["content-length", "l"]);
    let stated = head.iter().find(|line| is_length(line)).and_then(|line| {
        str::from_utf8(line)
            .ok()?
            .split_once(':')?
            .1
            .trim()
            .parse::<usize>()
            .ok()
    });
    let mut body = rest.get(1..).unwrap_or_default().join(&b"\r\n"[..]);
    body.extend(b"\r\n\r\n");
    // The length is believed if a blank line follows it, as one does before the next time stamp.
    let is_end = |&length: &usize| match body.split_at_checked(length) {
        Some(([] | [.., b'\n'], [b'\r', b'\n', ..])) => length > 0 || body.trim_ascii().is_empty(),
        Some((_, after)) => {
            is_blank(after)
                || (length == 0 && !head.iter().any(|it| is_field(it, ["content-type", "c"])))
        }
        None => false,
    };
    match stated.filter(is_end) {
        Some(length) => body.truncate(length),
        None => {
            body.truncate(body.trim_ascii_end().len());
            body.extend(if body.is_empty() { &b""[..] } else { b"\r\n" });
            let length = body.len();
            notes.extend(stated.map(|stated| {
                format!(
                    "Content-Length is {stated}, but the body has {length} bytes; {length} is used"
                )
            }));
        }
    }
    let length = format!("Content-Length: {}\r\n", body.len());
    let mut message = Vec::new();
    for line in head {
        match is_length(line) && stated != Some(body.len()) {
            true => message.extend(length.bytes()),
            false => message.extend([line.trim_ascii_end(), b"\r\n"].concat()),
        }
    }
    if !head.iter().any(|line| is_length(line)) {
        message.extend(length.bytes());
    }
    [&message, &b"\r\n"[..], &body].concat()
}

fn is_blank(line: &[u8]) -> bool {
    line.trim_ascii().is_empty()
}

fn is_field(line: &[u8], names: [&str; 2]) -> bool {
    let name = memchr::memchr(b':', line).map(|colon| line[..colon].trim_ascii());
    name.is_some_and(|name| {
        names
            .iter()
            .any(|it| name.eq_ignore_ascii_case(it.as_bytes()))
    })
}
