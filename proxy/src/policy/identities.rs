//! The identities of the packet network, and the SIP ones that follow from them (TS 23.003 13).

use std::ops::RangeInclusive;

use mayday_sip::{HeaderName, Message, NameAddr, Uri, unescape};

use super::EpsIdentities;
use crate::config::Config;
use crate::wire::text::{Text, put};

/// TAC and SNR. What follows is a check digit or the software version.
const IMEI_DIGITS: usize = 14;

/// Countries whose network codes have three digits (ITU-T E.212). An IMSI does not tell.
const LONG_MNC: &[u16] = &[
    302, 310, 311, 312, 313, 314, 315, 316, 334, 338, 342, 344, 346, 348, 354, 356, 358, 360, 365,
    366, 376, 405, 708, 722, 732,
];

/// What the PCRF knows of the user at an address. Nothing but digits is kept.
#[derive(Clone, Copy, Default)]
pub(crate) struct Eps {
    imsi: Option<Digits>,
    msisdn: Option<Digits>,
    /// PCRFs pack it with either half of a byte first, so it may be either of these.
    imei: [Option<Digits>; 2],
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Digits {
    length: u8,
    text: [u8; 15],
}

impl Digits {
    fn new(text: impl IntoIterator<Item = u8>, lengths: RangeInclusive<usize>) -> Option<Self> {
        let (mut length, mut digits) = (0, [0; 15]);
        for digit in text {
            *digits.get_mut(length)? = digit.is_ascii_digit().then_some(digit)?;
            length += 1;
        }
        lengths.contains(&length).then_some(Self {
            length: length as u8,
            text: digits,
        })
    }

    fn imei(text: impl Iterator<Item = u8>) -> Option<Self> {
        Self::new(text.take(IMEI_DIGITS), IMEI_DIGITS..=IMEI_DIGITS)
    }

    fn as_bytes(&self) -> &[u8] {
        &self.text[..self.length.into()]
    }
}

impl Text for Digits {
    fn put(self, out: &mut Vec<u8>) {
        put!(out, self.as_bytes());
    }
}

impl Eps {
    pub(crate) fn new(given: &EpsIdentities) -> Self {
        let msisdn = given.msisdn.strip_prefix(b"+").unwrap_or(&given.msisdn);
        let unpacked = |shifts: [u8; 2]| {
            let halves = |byte: u8| shifts.map(|shift| b'0' + (byte >> shift & 0xF));
            Digits::imei(given.equipment.iter().copied().flat_map(halves))
        };
        Self {
            imsi: Digits::new(given.imsi.iter().copied(), 6..=15),
            msisdn: Digits::new(msisdn.iter().copied(), 1..=15),
            imei: match given.equipment.len() {
                8 => [unpacked([0, 4]), unpacked([4, 0])],
                _ => [Digits::imei(given.equipment.iter().copied()), None],
            },
        }
    }

    pub(crate) fn has_imsi(&self) -> bool {
        self.imsi.is_some()
    }

    /// Whether there is anything to assert.
    pub(crate) fn names_user(&self) -> bool {
        self.imsi.is_some() || self.msisdn.is_some()
    }

    /// Whether To has the identity that is derived from the IMSI (TS 24.229 5.2.10.1 step 2a).
    pub(crate) fn is_user_of(&self, register: &Message) -> bool {
        let claimed = || {
            let to = NameAddr::parse(register.value(HeaderName::To)?).ok()?;
            Digits::new(unescape(Uri::parse(to.uri).ok()?.into_sip()?.user), 6..=15)
        };
        self.imsi.is_some() && self.imsi == claimed()
    }

    /// False only if the instance ID in Contact is another IMEI (RFC 7254 3).
    pub(crate) fn is_equipment_of(&self, request: &Message) -> bool {
        const URN: &[u8] = b"urn:gsma:imei:";
        let claimed = request.values(HeaderName::Contact).find_map(|contact| {
            let instance = NameAddr::parse(contact).ok()?.params.get("+sip.instance")?;
            let mut text = unescape(instance.unquoted()).filter(|byte| !b"<-".contains(byte));
            let scheme = text.by_ref().take(URN.len());
            (scheme
                .map(|byte| byte.to_ascii_lowercase())
                .eq(URN.iter().copied()))
            .then(|| Digits::imei(text))
        });
        self.imei == [None; 2]
            || claimed.is_none_or(|imei| imei.is_some() && self.imei.contains(&imei))
    }

    /// The identities of a registration in `domain`, the default first (TS 24.229 5.2.10.1 step 2).
    pub(crate) fn put_associated(&self, out: &mut Vec<u8>, domain: &str) {
        match (self.msisdn, self.imsi) {
            (Some(number), _) => {
                put!(
                    out,
                    "<sip:+",
                    number,
                    "@",
                    domain,
                    ";user=phone>, <tel:+",
                    number,
                    ">"
                )
            }
            (None, Some(imsi)) => put!(out, "<sip:", imsi, "@", domain, ">"),
            (None, None) => {}
        }
    }

    /// For a caller with no registration (TS 24.229 5.2.10.2 step 5b).
    pub(crate) fn put_asserted(&self, out: &mut Vec<u8>, config: &Config) {
        if let Some(number) = self.msisdn {
            put!(out, "P-Asserted-Identity: <tel:+", number, ">\r\n");
        }
        if let Some(imsi) = self.imsi {
            put!(out, "P-Asserted-Identity: <sip:", imsi, "@");
            put_home_domain(out, config, imsi.as_bytes());
            put!(out, ">\r\n");
        }
    }
}

/// TS 23.003 13.2. A domain that is configured settles how long the network code is.
fn put_home_domain(out: &mut Vec<u8>, config: &Config, imsi: &[u8]) {
    let (start, (mcc, rest)) = (out.len(), imsi.split_at(3));
    let is_long =
        (LONG_MNC.iter()).any(|&code| mayday_sip::parse_decimal(mcc) == Some(code.into()));
    let partners = config.roaming.iter().flat_map(|partner| &partner.domains);
    for long in [is_long, !is_long, is_long] {
        out.truncate(start);
        let (padding, mnc) = if long {
            ("", &rest[..3])
        } else {
            ("0", &rest[..2])
        };
        put!(
            out,
            "ims.mnc",
            padding,
            mnc,
            ".mcc",
            mcc,
            ".3gppnetwork.org"
        );
        let mut known = partners.clone().chain([&config.node.domain]);
        if known.any(|domain| domain.as_bytes() == &out[start..]) {
            break;
        }
    }
}
