//! A record as a line of JSON. It is written piece by piece, which costs a fraction of a tree.

use std::io::Write;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mayday_sip::{List, NameAddr, Params};

use super::record::{Field, IMEI_URN, Record, Try, imei_place};
use crate::time::Time;

/// It changes when a field goes or changes its meaning, and not when one is added.
const VERSION: u64 = 1;

const CELL_PARAMETERS: [&str; 5] = [
    "utran-cell-id-3gpp",
    "cgi-3gpp",
    "utran-sai-3gpp",
    "ci-3gpp2",
    "i-wlan-node-id",
];

/// `origin` is what the system's clock says of [`Time`]'s origin.
pub(super) fn write(out: &mut Vec<u8>, record: &Record, origin: SystemTime) {
    let mut line = Json { out, origin };
    let rang = record.tries.iter().filter_map(|tried| tried.rang).min();
    line.open(b'{');
    line.key("version").number(Some(VERSION));
    line.key("time").time(Some(record.started));
    line.key("ringing").time(rang);
    line.key("concluded").time(record.end.map(|(at, _)| at));
    let setup = record.end.map(|(at, _)| (at - record.started).as_millis());
    line.key("setup_ms").number(setup.map(|it| it as u64));
    line.key("outcome").text(outcome(record));
    let status = record.end.map(|(_, status)| status.into());
    line.key("status").number(status.filter(|&it| it != 0));
    line.key("reason")
        .text(record.reason.map_or("", |reason| reason.label()));
    for (key, field) in [
        ("method", Field::Method),
        ("dialled", Field::Dialled),
        ("urn", Field::Urn),
        ("call_id", Field::CallId),
    ] {
        line.key(key).text(record.field(field));
    }
    write_caller(&mut line, record);
    line.key("ecscfs").open(b'[');
    for tried in &record.tries {
        line.open(b'{');
        line.key("address").text(tried.peer.address().to_string());
        line.key("sent").time(Some(tried.sent));
        line.key("result").text(result(tried));
        let status = tried.said.map(|(_, status)| status.into());
        line.key("status").number(status);
        line.key("responded").time(tried.said.map(|(at, _)| at));
        line.close(b'}');
    }
    line.close(b']');
    line.out.pop();
    line.out.extend_from_slice(b"}\n");
}

fn write_caller(line: &mut Json, record: &Record) {
    line.key("registration").text(match record.sos {
        Some(true) => "emergency",
        Some(false) => "normal",
        None => "none",
    });
    line.key("asserted").open(b'[');
    for field in record.field(Field::Asserted).split(|&byte| byte == b'\n') {
        let values = field.splitn(2, |&byte| byte == b':').nth(1);
        for value in List::new(values.unwrap_or_default().trim_ascii()) {
            line.text(NameAddr::parse(value).map_or(value, |address| address.uri));
        }
    }
    line.close(b']');
    let from = record.field(Field::From);
    let (name, uri) = NameAddr::parse(from).map_or((&[][..], from), |it| (it.display_name, it.uri));
    line.key("from").text(uri);
    line.key("display_name").text(unquote(name));
    line.key("imei").text(imei(record.field(Field::Contact)));
    let source = record.source;
    line.key("address").text(source.address().to_string());
    line.key("transport").text(source.transport.name());
    line.key("ipsec").raw(match source.is_protected() {
        true => b"true",
        false => b"false",
    });
    let access = record.field(Field::Access);
    let access = access.strip_suffix(b",").unwrap_or(access);
    let networks = || List::new(access).map(Params::split);
    let cell = (networks().flat_map(|(_, params)| params))
        .find(|param| CELL_PARAMETERS.iter().any(|name| param.is(name)));
    line.key("access_type")
        .text(networks().next().map_or(&[][..], |(kind, _)| kind));
    line.key("cell")
        .text(cell.map_or(&[][..], |cell| cell.unquoted()));
    line.key("access_network_info").text(access);
}

fn outcome(record: &Record) -> &'static str {
    match record.end {
        None => "interrupted",
        Some((_, 200..300)) => "answered",
        _ if record.is_cancelled => "cancelled",
        Some((_, 380)) => "redirected",
        _ if record.is_served() => "failed",
        _ => "refused",
    }
}

fn result(tried: &Try) -> &'static str {
    match tried.said {
        Some((_, 200..300)) => "answered",
        Some((_, 300..)) => "failed",
        _ if tried.is_unreachable => "unreachable",
        _ if tried.rang.is_some() => "ringing",
        Some(_) => "trying",
        None => "silent",
    }
}

/// From the instance of a Contact (RFC 7255 3).
fn imei(contact: &[u8]) -> Vec<u8> {
    let rest = (imei_place(contact).map_or(&[][..], |at| &contact[at + IMEI_URN.len()..])).iter();
    let digits = rest.copied().filter(|&byte| byte != b'-');
    digits.take_while(u8::is_ascii_digit).collect()
}

fn unquote(name: &[u8]) -> Vec<u8> {
    let [b'"', inner @ .., b'"'] = name else {
        return name.into();
    };
    let mut is_escaped = false;
    let kept = inner.iter().copied().filter(|&byte| {
        is_escaped = byte == b'\\' && !is_escaped;
        !is_escaped
    });
    kept.collect()
}

/// Every value is followed by a comma, which closing takes back.
struct Json<'a> {
    out: &'a mut Vec<u8>,
    origin: SystemTime,
}

impl Json<'_> {
    fn open(&mut self, bracket: u8) {
        self.out.push(bracket);
    }

    fn close(&mut self, bracket: u8) {
        self.out.pop_if(|last| *last == b',');
        self.raw(&[bracket]);
    }

    fn key(&mut self, key: &str) -> &mut Self {
        self.out.push(b'"');
        self.out.extend_from_slice(key.as_bytes());
        self.out.extend_from_slice(b"\":");
        self
    }

    fn raw(&mut self, value: &[u8]) {
        self.out.extend_from_slice(value);
        self.out.push(b',');
    }

    fn number(&mut self, number: Option<u64>) {
        let _ = serde_json::to_writer(&mut *self.out, &number);
        self.raw(b"");
    }

    /// In ASCII, so that nothing in it drives a terminal or ends the line. Empty text is null.
    fn text(&mut self, text: impl AsRef<[u8]>) {
        let is_plain = |byte: u8| matches!(byte, b' '..=b'~') && byte != b'"' && byte != b'\\';
        let text = text.as_ref();
        if text.is_empty() {
            return self.raw(b"null");
        }
        self.out.push(b'"');
        if text.iter().copied().all(is_plain) {
            self.out.extend_from_slice(text);
        } else {
            for unit in String::from_utf8_lossy(text).encode_utf16() {
                match u8::try_from(unit) {
                    Ok(byte) if is_plain(byte) => self.out.push(byte),
                    _ => _ = write!(self.out, "\\u{unit:04x}"),
                }
            }
        }
        self.raw(b"\"");
    }

    fn time(&mut self, time: Option<Time>) {
        match time {
            Some(time) => self.text(timestamp(
                self.origin + Duration::from_nanos(time.as_nanos()),
            )),
            None => self.raw(b"null"),
        }
    }
}

/// RFC 3339, in UTC.
pub(crate) fn timestamp(time: SystemTime) -> [u8; 24] {
    let elapsed = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    let (mut day, second) = (elapsed.as_secs() / 86_400, elapsed.as_secs() % 86_400);
    let leap_days = |year: u64| (year - 1) / 4 - (year - 1) / 100 + (year - 1) / 400;
    let first_day = |year: u64| 365 * (year - 1970) + leap_days(year) - leap_days(1970);
    let mut year = 1970 + day / 365;
    while first_day(year) > day {
        year -= 1;
    }
    day -= first_day(year);
    let february = 28 + leap_days(year + 1) - leap_days(year);
    let mut month = 1;
    for length in [31, february, 31, 30, 31, 30, 31, 31, 30, 31, 30] {
        if day < length {
            break;
        }
        (day, month) = (day - length, month + 1);
    }
    let mut text = *b"0000-00-00T00:00:00.000Z";
    for (places, mut value) in [
        (0..4, year),
        (5..7, month),
        (8..10, day + 1),
        (11..13, second / 3600),
        (14..16, second / 60 % 60),
        (17..19, second % 60),
        (20..23, elapsed.subsec_millis().into()),
    ] {
        for digit in text[places].iter_mut().rev() {
            (*digit, value) = (b'0' + (value % 10) as u8, value / 10);
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timestamps_follow_the_calendar() {
        for (millis, text) in [
            (0, b"1970-01-01T00:00:00.000Z"),
            (951_868_799_999, b"2000-02-29T23:59:59.999Z"),
            (1_735_689_599_007, b"2024-12-31T23:59:59.007Z"),
            (4_107_542_400_000, b"2100-03-01T00:00:00.000Z"),
        ] {
            assert_eq!(&timestamp(UNIX_EPOCH + Duration::from_millis(millis)), text);
        }
    }
}
