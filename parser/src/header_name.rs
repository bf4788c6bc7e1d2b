//! The names of header fields, and sets of them.

use wide::u8x16;

/// Declares [`HeaderName`] from rows of variant, name and compact form.
macro_rules! header_names {
    ($($variant:ident $name:literal $($compact:literal)?,)*) => {
        /// A header field that a proxy in an IMS may need to find.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum HeaderName {
            /// Any other name. A later release may give it a variant of its own.
            Other,
            /// A line that is no header field; only [`Message::parse_tolerant`](crate::Message::parse_tolerant) yields it.
            Malformed,
            $(#[doc = $name] $variant,)*
        }

        const NAMED: &[HeaderName] = &[$(HeaderName::$variant,)*];

        impl HeaderName {
            /// The usual spelling; empty for `Other` and `Malformed`.
            #[inline]
            pub const fn as_str(self) -> &'static str {
                match self {
                    Self::Other | Self::Malformed => "",
                    $(Self::$variant => $name,)*
                }
            }

            /// The field whose compact form is `letter`.
            fn from_letter(letter: u8) -> Self {
                match &[letter.to_ascii_lowercase()] {
                    $($($compact => Self::$variant,)?)*
                    _ => Self::Other,
                }
            }
        }
    };
}

header_names! {
    Accept "Accept",
    AdditionalIdentity "Additional-Identity",
    Allow "Allow",
    AttestationInfo "Attestation-Info",
    AuthenticationInfo "Authentication-Info",
    Authorization "Authorization",
    CallId "Call-ID" b"i",
    CellularNetworkInfo "Cellular-Network-Info",
    Contact "Contact" b"m",
    ContentLength "Content-Length" b"l",
    ContentType "Content-Type" b"c",
    CSeq "CSeq",
    DcInfo "DC-Info",
    Event "Event" b"o",
    Expires "Expires",
    FeatureCaps "Feature-Caps",
    From "From" b"f",
    Geolocation "Geolocation",
    MaxForwards "Max-Forwards",
    MinSe "Min-SE",
    OriginationId "Origination-Id",
    PAccessNetworkInfo "P-Access-Network-Info",
    PAssertedIdentity "P-Asserted-Identity",
    PAssertedService "P-Asserted-Service",
    PAssociatedUri "P-Associated-URI",
    PCalledPartyId "P-Called-Party-ID",
    PChargingFunctionAddresses "P-Charging-Function-Addresses",
    PChargingVector "P-Charging-Vector",
    PMediaAuthorization "P-Media-Authorization",
    PPreferredIdentity "P-Preferred-Identity",
    PPrivateNetworkIndication "P-Private-Network-Indication",
    PProfileKey "P-Profile-Key",
    PServedUser "P-Served-User",
    PVisitedNetworkId "P-Visited-Network-ID",
    Path "Path",
    Priority "Priority",
    PriorityVerstat "Priority-Verstat",
    Privacy "Privacy",
    ProxyAuthenticate "Proxy-Authenticate",
    ProxyRequire "Proxy-Require",
    Reason "Reason",
    RecordRoute "Record-Route",
    RelayedCharge "Relayed-Charge",
    RemotePartyId "Remote-Party-ID",
    Require "Require",
    ResourcePriority "Resource-Priority",
    ResponseSource "Response-Source",
    RestorationInfo "Restoration-Info",
    Route "Route",
    SecurityClient "Security-Client",
    SecurityServer "Security-Server",
    SecurityVerify "Security-Verify",
    ServiceInteractInfo "Service-Interact-Info",
    ServiceRoute "Service-Route",
    SessionExpires "Session-Expires" b"x",
    SubscriptionState "Subscription-State",
    Supported "Supported" b"k",
    Timestamp "Timestamp",
    To "To" b"t",
    Via "Via" b"v",
    WwwAuthenticate "WWW-Authenticate",
}

impl HeaderName {
    pub(crate) const COUNT: usize = NAMED.len() + 2;

    /// The field that `token` names, in full or compact form and in any case (RFC 3261 7.3).
    #[inline]
    pub fn from_token(token: &[u8]) -> Self {
        if token.contains(&b':') {
            return Self::Other;
        }
        let mut head = [b':'; BLOCK];
        let len = token.len().min(BLOCK);
        head[..len].copy_from_slice(&token[..len]);
        Self::look_up(token, head)
    }

    /// `token` has no colon. `head` is the start of it, a colon and anything else.
    #[inline(always)]
    pub(crate) fn look_up(token: &[u8], head: [u8; BLOCK]) -> Self {
        if token.is_empty() {
            return Self::Other;
        }
        let name = SLOTS[slot_of(key_of(token, [head[0], head[1]]), FACTOR)];
        let tail_matches =
            |&tail| token.len() == name.as_str().len() && TAILS[name as usize].matches(tail);
        if HEADS[name as usize].matches(head) && token.last_chunk().is_none_or(tail_matches) {
            return name;
        }
        std::hint::cold_path();
        match token {
            &[letter] => Self::from_letter(letter),
            _ => Self::Other,
        }
    }
}

const BLOCK: usize = 16;

/// Text that is compared in one step. The mask hides the case of letters, and all past the end.
#[derive(Clone, Copy)]
#[repr(align(32))]
struct Block {
    text: [u8; BLOCK],
    mask: [u8; BLOCK],
}

impl Block {
    /// What `spelling` and a colon after it have from position `from` on.
    const fn new(spelling: &[u8], from: usize) -> Self {
        let mut block = Self {
            text: [0; BLOCK],
            mask: [0; BLOCK],
        };
        let mut at = 0;
        while at < BLOCK && from + at <= spelling.len() {
            let byte = if from + at < spelling.len() {
                spelling[from + at]
            } else {
                b':'
            };
            block.mask[at] = if byte.is_ascii_alphabetic() {
                !0x20
            } else {
                !0
            };
            block.text[at] = byte & block.mask[at];
            at += 1;
        }
        block
    }

    #[inline(always)]
    fn matches(&self, bytes: [u8; BLOCK]) -> bool {
        u8x16::from_array(bytes) & u8x16::from_array(self.mask) == u8x16::from_array(self.text)
    }
}

/// The first 16 bytes of each name.
static HEADS: [Block; HeaderName::COUNT] = blocks(false);

/// The last 16 bytes of each name that has as many.
static TAILS: [Block; HeaderName::COUNT] = blocks(true);

const fn blocks(tails: bool) -> [Block; HeaderName::COUNT] {
    let mut blocks = [Block::new(b"", 0); HeaderName::COUNT];
    let mut i = 0;
    while i < NAMED.len() {
        let spelling = NAMED[i].as_str().as_bytes();
        assert!(spelling.len() <= 2 * BLOCK);
        let from = if tails {
            spelling.len().saturating_sub(BLOCK)
        } else {
            0
        };
        blocks[NAMED[i] as usize] = Block::new(spelling, from);
        i += 1;
    }
    blocks
}

/// What tells the names apart, in any case: the first two bytes, the last and the length.
#[inline(always)]
const fn key_of(token: &[u8], first: [u8; 2]) -> u32 {
    let last = (token[token.len() - 1] as u32) << 16;
    u16::from_le_bytes(first) as u32 | last | (token.len() as u32) << 24 | 0x20_20_20
}

const SLOT_BITS: u32 = 9;

#[inline(always)]
const fn slot_of(key: u32, factor: u32) -> usize {
    (key.wrapping_mul(factor) >> (u32::BITS - SLOT_BITS)) as usize
}

/// The name in each slot, unless two would share one.
const fn slots_under(factor: u32) -> Option<[HeaderName; 1 << SLOT_BITS]> {
    let mut slots = [HeaderName::Other; 1 << SLOT_BITS];
    let mut i = 0;
    while i < NAMED.len() {
        let spelling = NAMED[i].as_str().as_bytes();
        let slot = slot_of(key_of(spelling, [spelling[0], spelling[1]]), factor);
        if !matches!(slots[slot], HeaderName::Other) {
            return None;
        }
        slots[slot] = NAMED[i];
        i += 1;
    }
    Some(slots)
}

/// Makes the hash perfect. The search does not end if two names have the same key.
const FACTOR: u32 = {
    const GOLDEN_RATIO: u32 = 0x9E37_79B9;
    let mut factor = GOLDEN_RATIO;
    while slots_under(factor).is_none() {
        factor = factor.wrapping_mul(GOLDEN_RATIO);
    }
    factor
};

static SLOTS: [HeaderName; 1 << SLOT_BITS] = slots_under(FACTOR).unwrap();

/// A set of header names, tested in one instruction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HeaderSet(u64);

const _: () = assert!(HeaderName::COUNT <= u64::BITS as usize);

impl HeaderSet {
    /// The set of `names`.
    pub const fn of(names: &[HeaderName]) -> Self {
        let mut set = Self(0);
        let mut i = 0;
        while i < names.len() {
            set = set.with(names[i]);
            i += 1;
        }
        set
    }

    /// This set and `name`.
    #[must_use]
    pub const fn with(self, name: HeaderName) -> Self {
        Self(self.0 | 1 << name as u8)
    }

    /// This set but for `name`.
    #[must_use]
    pub const fn without(self, name: HeaderName) -> Self {
        Self(self.0 & !(1 << name as u8))
    }

    /// The names in either set.
    #[must_use]
    pub const fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether `name` is in the set.
    pub const fn contains(self, name: HeaderName) -> bool {
        self.0 & 1 << name as u8 != 0
    }

    /// Whether any name is in both sets.
    pub const fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_is_found_in_any_case_and_nothing_near_it() {
        let compact = [("i", HeaderName::CallId), ("x", HeaderName::SessionExpires)];
        for (spelling, name) in NAMED
            .iter()
            .map(|&name| (name.as_str(), name))
            .chain(compact)
        {
            for text in [
                spelling.to_owned(),
                spelling.to_uppercase(),
                spelling.to_lowercase(),
            ] {
                assert_eq!(HeaderName::from_token(text.as_bytes()), name);
            }
            for at in 0..=spelling.len() {
                for (other, end) in [("_", at), (":", at), ("_", spelling.len().min(at + 1))] {
                    let text = [&spelling[..at], other, &spelling[end..]].concat();
                    assert_eq!(HeaderName::from_token(text.as_bytes()), HeaderName::Other);
                }
            }
        }
    }
}
