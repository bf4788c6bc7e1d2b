//! Overwrites the keys in a message and keeps its length. It searches the bytes and parses nothing,
//! so that a faulty message, or one within a body, gives nothing away either.

const FILLER: u8 = b'X';

/// CK and IK (TS 24.229 7.2A.1), and what a password could be guessed from.
const PARAMETERS: [&str; 5] = ["ck", "ik", "response", "rspauth", "auts"];

/// The rest of a line after one of these is secret (RFC 4568 9.1, RFC 4567 3.1, RFC 8839 5.4).
const ATTRIBUTES: [&str; 4] = ["inline", "crypto", "key-mgmt", "ice-pwd"];

pub(crate) fn blank_keys(message: &mut [u8]) {
    let mut at = 0;
    // Whether only white space precedes `at` in its line.
    let mut starts_line = true;
    while let Some(&byte) = message.get(at) {
        let length = message[at..].iter().take_while(|&&it| is_word(it)).count();
        if length == 0 {
            starts_line = is_line_end(byte) || (starts_line && byte.is_ascii_whitespace());
            // An escape, as in the headers of a URI, is no part of the next word.
            let digits = message.get(at + 1..at + 3).filter(|_| byte == b'%');
            at += if digits.is_some_and(|it| it.iter().all(u8::is_ascii_hexdigit)) {
                3
            } else {
                1
            };
            continue;
        }
        let (word, rest) = message[at..].split_at_mut(length);
        let is = |name: &&str| word.eq_ignore_ascii_case(name.as_bytes());
        at += length;
        if PARAMETERS.iter().any(is) {
            at += after(rest, "=")
                .or(after(rest, "%3d"))
                .map_or(0, |start| parameter(rest, start));
        } else if ATTRIBUTES.iter().any(is) {
            at += after(rest, ":").map_or(0, |start| attribute(rest, start));
        } else if starts_line && is(&"k") {
            // RFC 8866 5.12.
            at += after(rest, "=").map_or(0, |start| fill(rest, start, field_end(rest, start)));
        } else if ["authorization", "proxy-authorization"].iter().any(is)
            && let Some(scheme) = after(rest, ":")
            && let Some(start) =
                after(&rest[scheme..], "basic").or(after(&rest[scheme..], "bearer"))
        {
            at += fill(rest, scheme + start, field_end(rest, scheme + start));
        }
        starts_line = false;
    }
}

/// The place after `text` and the white space around it, if `rest` starts so.
fn after(rest: &[u8], text: &str) -> Option<usize> {
    let start = space(rest);
    let end = start + text.len();
    let is_there = rest.get(start..end)?.eq_ignore_ascii_case(text.as_bytes());
    is_there.then(|| end + space(&rest[end..]))
}

/// The length of the white space at the start, with folds.
fn space(text: &[u8]) -> usize {
    let length = text
        .iter()
        .take_while(|it| it.is_ascii_whitespace())
        .count();
    field_end(&text[..length], 0)
}

/// The first line end from `start` that is no fold.
fn field_end(text: &[u8], start: usize) -> usize {
    let is_fold = |rest: &[u8]| {
        matches!(
            rest,
            [b'\r', b'\n', b' ' | b'\t', ..] | [_, b' ' | b'\t', ..]
        )
    };
    let end = (start..text.len()).find(|&at| is_line_end(text[at]) && !is_fold(&text[at..]));
    end.unwrap_or(text.len())
}

/// Returns where the value ends.
fn parameter(text: &mut [u8], start: usize) -> usize {
    if text.get(start) != Some(&b'"') {
        let length = text[start..]
            .iter()
            .take_while(|it| !b",;>\r\n".contains(it));
        return fill(text, start, start + length.count());
    }
    let mut end = start + 1;
    while let Some(&byte) = text.get(end) {
        let near = &text[end..text.len().min(end + 3)];
        if byte == b'"' || field_end(near, 0) == 0 {
            break;
        }
        end += if matches!(near, [b'\\', b'"' | b'\\', ..]) {
            2
        } else {
            1
        };
    }
    fill(text, start + 1, end)
}

/// The tag and suite before `inline:` stay, since a mismatch of suites is worth seeing.
fn attribute(text: &mut [u8], start: usize) -> usize {
    const INLINE: &[u8] = b"inline:";
    let end = field_end(text, start);
    let key =
        (text[start..end].windows(INLINE.len())).position(|it| it.eq_ignore_ascii_case(INLINE));
    let is_suite = |at: &usize| !text[start..start + at].contains(&b':');
    fill(
        text,
        start + key.filter(is_suite).map_or(0, |at| at + INLINE.len()),
        end,
    )
}

fn fill(text: &mut [u8], start: usize, end: usize) -> usize {
    let secret = text[start..end].iter_mut();
    secret
        .filter(|byte| !byte.is_ascii_whitespace())
        .for_each(|byte| *byte = FILLER);
    end
}

fn is_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'-'
}

fn is_line_end(byte: u8) -> bool {
    byte == b'\r' || byte == b'\n'
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_go_however_they_are_spelt_and_nothing_else_does() {
        // Each `7` is part of a secret.
        for text in [
            "WWW-Authenticate: Digest nonce=\"ab\",ck=\"77\",IK = 77 , qop=auth\r\nTo: b",
            "w: Digest Ck\r\n\t=\r\n \"77\r\n 77\",ik='77',ik=\"77\r\nTo: \"b\"",
            "Authorization: Digest response=\"77\",auts=77\nAuthentication-Info: rspauth=\"77\"",
            "Authorization : bearer 77\r\n 77\r\nk: 100rel\r\nRAck: 1\r\nX: stick=1;k=2",
            "Refer-To: <sip:a@b?Authorization=Digest%20ck%3D77>",
            "v=0\nk=77\ns=-\r\n K = 77\ra=CRYPTO:1 AES_CM_128_HMAC_SHA1_80 Inline:77\r\nm=audio",
            "a=crypto:7 77 77\na=key-mgmt:77 77\na=ice-pwd:77\na=acap:1 crypto:1 S inline:77",
        ] {
            let mut bytes = text.as_bytes().to_vec();
            blank_keys(&mut bytes);
            assert_eq!(
                String::from_utf8(bytes).unwrap(),
                text.replace(['7', '\''], "X")
            );
            for length in 0..text.len() {
                blank_keys(&mut text.as_bytes()[..length].to_vec());
            }
        }
    }
}
