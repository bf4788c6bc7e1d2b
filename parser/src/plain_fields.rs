//! The quick way through header fields of the usual kind: one line that ends in CRLF, with no space
//! before its colon.

use crate::fields::Fields;
use crate::line_ends::{self, LineEnds, Window};
use crate::scan::split_token;
use crate::vector::{find, find_not_alphanumeric_or};
use crate::{HeaderName, MAX_HEADERS};

/// Adds to `fields` the plain ones that follow them, or some of those. Returns where they end.
#[inline(always)]
pub(crate) fn add_plain(fields: &mut Fields, bytes: &[u8]) -> usize {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi1") {
        // SAFETY: the processor has both features that the function enables.
        #[allow(unsafe_code)]
        return unsafe { add_with_avx2(fields, bytes) };
    }
    add_portably(fields, bytes)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,bmi1")]
fn add_with_avx2(fields: &mut Fields, bytes: &[u8]) -> usize {
    add(fields, bytes, |window| line_ends::mark_avx2(window))
}

#[inline(never)]
fn add_portably(fields: &mut Fields, bytes: &[u8]) -> usize {
    add(fields, bytes, line_ends::mark)
}

#[inline(always)]
fn add(fields: &mut Fields, bytes: &[u8], mark: impl Fn(&Window) -> u64) -> usize {
    let mut at = fields.range().end as u32;
    for end in LineEnds::new(bytes, at, mark) {
        let (start, end) = (at as usize, end as usize);
        let Some(&[cr, lf, next]) = bytes.get(end..end + 3) else {
            break;
        };
        if [cr, lf] != *b"\r\n" || fields.all().len() >= MAX_HEADERS {
            break;
        }
        // The line is folded.
        if matches!(next, b' ' | b'\t') {
            break;
        }
        let Some((name, colon)) = name_at(bytes, start) else {
            break;
        };
        fields.push(name, start, start + colon + 1, end + 2);
        at = end as u32 + 2;
        // No field follows.
        if next < b' ' {
            break;
        }
    }
    at as usize
}

/// The name at `start` and its length, if a colon follows at once.
#[inline(always)]
fn name_at(bytes: &[u8], start: usize) -> Option<(HeaderName, usize)> {
    let head = bytes.get(start..start + 16)?.first_chunk()?;
    let (name, colon) = match find(*b":", head) {
        Some(colon) => (HeaderName::look_up(head.get(..colon)?, *head), colon),
        None => {
            let colon = find(*b":", bytes.get(start..start + 48)?)?;
            (HeaderName::look_up(&bytes[start..][..colon], *head), colon)
        }
    };
    // A known name needs no test of its characters.
    (name != HeaderName::Other || starts_with_token(&bytes[start..], colon))
        .then_some((name, colon))
}

#[inline(always)]
fn starts_with_token(bytes: &[u8], len: usize) -> bool {
    len > 0
        && (find_not_alphanumeric_or(*b"-", bytes) == Some(len)
            || split_token(bytes).0.len() == len)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::Header;
    use crate::header::{Extent, split_name};

    const START: &[u8] = b"OPTIONS sip:long-enough-for-a-whole-window@example.net SIP/2.0\r\n";

    fn line() -> impl Strategy<Value = Vec<u8>> {
        let name = "(?i-u)via|v|to|p-asserted-identity|p-associated-uri|x[-_a-z]{0,20}";
        let faults = vec![
            &b"\r"[..],
            b"\n",
            b"\r\n ",
            b"\r\n\t",
            b"\r\n",
            b" ",
            b":",
            b"\x8D",
        ];
        let fault = proptest::option::weighted(0.1, (select(faults), 0..40usize));
        (name, "[ -~]{16,140}", fault).prop_map(|(name, value, fault)| {
            let mut line = format!("{name}:{value}\r\n").into_bytes();
            if let Some((fault, at)) = fault {
                let at = at.min(line.len());
                line.splice(at..at, fault.iter().copied());
            }
            line
        })
    }

    fn scalar_mark(window: &Window) -> u64 {
        (0..window.len())
            .map(|at| u64::from(b"\r\n".contains(&window[at])) << at)
            .sum()
    }

    fn found(bytes: &[u8], add: impl Fn(&mut Fields, &[u8]) -> usize) -> Vec<Header<'_>> {
        let mut fields = Fields::new();
        fields.restart(START.len());
        assert_eq!(add(&mut fields, bytes), fields.range().end);
        fields
            .all()
            .iter()
            .map(|field| field.header(bytes))
            .collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(112),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn each_instruction_set_finds_the_fields_that_the_slow_way_does(lines in vec(line(), 1..12)) {
            let bytes = [START, &lines.concat(), b"\r\n"].concat();
            let scalar = found(&bytes, |fields, bytes| add(fields, bytes, scalar_mark));
            prop_assert_eq!(&found(&bytes, add_portably), &scalar);
            prop_assert_eq!(&found(&bytes, add_plain), &scalar);

            let mut rest = &bytes[START.len()..];
            for header in &scalar {
                let extent = Extent::of(rest).unwrap();
                prop_assert!(!extent.bare_lf && !extent.stray_cr);
                let line = rest.split_off(..extent.len).unwrap();
                let (token, after_colon) = split_name(line).unwrap();
                let name = HeaderName::from_token(token);
                prop_assert_eq!(*header, Header { name, line, after_colon });
            }
            // Nor does it give up on a plain field.
            let has_plain_name = rest.get(split_token(rest).0.len()) == Some(&b':') && rest[0] != b':';
            let end = find(*b"\r\n", rest).unwrap();
            let is_one_line = matches!(rest[end..], [b'\r', b'\n', next, ..] if !b" \t".contains(&next));
            prop_assert!(!(has_plain_name && is_one_line && rest.len() >= 48));
        }
    }
}
