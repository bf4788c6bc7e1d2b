//! As much of a session description as the PCRF is told (TS 29.213 6.2).

use std::net::IpAddr;
use std::str::FromStr;

use mayday_diameter::media_type;
use mayday_sip::sdp_lines;

/// Media descriptions beyond these get no bearer.
pub(super) const MAX_MEDIA: usize = 16;

/// Bytes of Codec-Data for one session description. Lines that do not fit are left out.
const MAX_CODEC_DATA: usize = 4096;

/// The attributes that go into Codec-Data. Any other might hold a key.
const OF_CODECS: [&str; 10] = [
    "rtpmap",
    "fmtp",
    "ptime",
    "maxptime",
    "framerate",
    "imageattr",
    "rtcp-fb",
    "curr",
    "des",
    "conf",
];

/// One media description, from the view of the party that wrote it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Media {
    pub(super) media_type: u32,
    pub(super) address: Option<IpAddr>,
    /// 0 if it is declined or withdrawn.
    pub(super) port: u16,
    pub(super) is_tcp: bool,
    pub(super) is_rtp: bool,
    /// RFC 3605.
    pub(super) rtcp_port: Option<u16>,
    pub(super) rtcp_address: Option<IpAddr>,
    /// RFC 5761.
    pub(super) has_rtcp_mux: bool,
    pub(super) sends: bool,
    pub(super) receives: bool,
    /// `b=AS`, `b=RR` and `b=RS`, all in bits a second.
    pub(super) bandwidth: Option<u32>,
    pub(super) rr: Option<u32>,
    pub(super) rs: Option<u32>,
    /// The `m=` line and its attributes.
    pub(super) codec_data: Vec<u8>,
}

pub(super) fn read(sdp: &[u8]) -> Box<[Media]> {
    // What stands before the first `m=` line holds for all.
    let mut common = Media {
        sends: true,
        receives: true,
        ..Media::default()
    };
    let (mut all, mut room) = (Vec::new(), MAX_CODEC_DATA);
    for (kind, value) in sdp_lines(sdp) {
        if kind == b'm' {
            if all.len() == MAX_MEDIA {
                break;
            }
            all.push(common.clone());
        }
        let (Ok(value), is_common) = (str::from_utf8(value), all.is_empty()) else {
            continue;
        };
        let media = all.last_mut().unwrap_or(&mut common);
        if media.read_line(kind, value) && !is_common && value.len() + 4 <= room {
            room -= value.len() + 4;
            media.codec_data.extend(
                [&[kind, b'='], value.as_bytes(), b"\r\n"]
                    .into_iter()
                    .flatten(),
            );
        }
    }
    all.into()
}

impl Media {
    /// Returns whether the line belongs in Codec-Data.
    fn read_line(&mut self, kind: u8, value: &str) -> bool {
        let (name, rest) = value.split_once(':').unwrap_or((value, ""));
        match (kind, name) {
            (b'm', _) => {
                let mut words = value.split_ascii_whitespace();
                self.media_type = type_of(words.next().unwrap_or_default());
                self.port = word(value, 1).unwrap_or(0);
                let protocol = words.nth(1).unwrap_or_default();
                self.is_tcp = protocol.starts_with("TCP");
                self.is_rtp = protocol.contains("RTP/");
                return true;
            }
            (b'c', _) => self.address = address(value, 2),
            (b'b', "AS") => {
                self.bandwidth = word(rest, 0).map(|kilobits: u32| kilobits.saturating_mul(1000))
            }
            (b'b', "RR") => self.rr = word(rest, 0),
            (b'b', "RS") => self.rs = word(rest, 0),
            (b'a', "rtcp") => {
                (self.rtcp_port, self.rtcp_address) = (word(rest, 0), address(rest, 3))
            }
            (b'a', "rtcp-mux") => self.has_rtcp_mux = true,
            (b'a', "sendrecv") => (self.sends, self.receives) = (true, true),
            (b'a', "sendonly") => (self.sends, self.receives) = (true, false),
            (b'a', "recvonly") => (self.sends, self.receives) = (false, true),
            (b'a', "inactive") => (self.sends, self.receives) = (false, false),
            // A lone CR could start another line, for a reader less strict.
            (b'a', _) => return OF_CODECS.contains(&name) && !rest.contains('\r'),
            _ => {}
        }
        false
    }
}

/// A word of `text`, without any `/` and what follows that.
fn word<T: FromStr>(text: &str, index: usize) -> Option<T> {
    text.split_ascii_whitespace()
        .nth(index)?
        .split('/')
        .next()?
        .parse()
        .ok()
}

fn address(text: &str, index: usize) -> Option<IpAddr> {
    word(text, index).filter(|address: &IpAddr| !address.is_unspecified())
}

fn type_of(name: &str) -> u32 {
    match name {
        "audio" => media_type::AUDIO,
        "video" => media_type::VIDEO,
        "data" => media_type::DATA,
        "application" => media_type::APPLICATION,
        "control" => media_type::CONTROL,
        "text" => media_type::TEXT,
        "message" => media_type::MESSAGE,
        _ => media_type::OTHER,
    }
}
