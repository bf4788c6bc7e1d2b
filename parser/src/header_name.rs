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
        const SPELLINGS: &[(&str, HeaderName)] =
            &[$(($name, HeaderName::$variant), $(($compact, HeaderName::$variant),)?)*];

        impl HeaderName {
            /// The usual spelling; empty for `Other` and `Malformed`.
            pub const fn as_str(self) -> &'static str {
                match self {
                    Self::Other | Self::Malformed => "",
                    $(Self::$variant => $name,)*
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
    CallId "Call-ID" "i",
    CellularNetworkInfo "Cellular-Network-Info",
    Contact "Contact" "m",
    ContentLength "Content-Length" "l",
    ContentType "Content-Type" "c",
    CSeq "CSeq",
    DcInfo "DC-Info",
    Event "Event" "o",
    Expires "Expires",
    FeatureCaps "Feature-Caps",
    From "From" "f",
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
    SessionExpires "Session-Expires" "x",
    SubscriptionState "Subscription-State",
    Supported "Supported" "k",
    Timestamp "Timestamp",
    To "To" "t",
    Via "Via" "v",
    WwwAuthenticate "WWW-Authenticate",
}

impl HeaderName {
    pub(crate) const COUNT: usize = NAMED.len() + 2;

    /// The field that `token` names, in full or compact form and in any case (RFC 3261 7.3).
    #[inline]
    pub fn from_token(token: &[u8]) -> Self {
        let mut head = [0; BLOCK];
        let len = token.len().min(BLOCK);
        head[..len].copy_from_slice(&token[..len]);
        Self::look_up(token, head)
    }

    /// `head` starts with as much of `token` as it holds; what follows does not count.
    #[inline(always)]
    pub(crate) fn look_up(token: &[u8], head: [u8; BLOCK]) -> Self {
        if token.is_empty() {
            return Self::Other;
        }
        let mut slot = slot_of(token);
        while let Some(pattern) = PATTERNS.get(usize::from(SLOTS[usize::from(slot)])) {
            if usize::from(pattern.len) == token.len()
                && pattern.head.matches(head)
                && token
                    .last_chunk()
                    .is_none_or(|&tail| pattern.tail.matches(tail))
            {
                return pattern.name;
            }
            slot = slot.wrapping_add(1);
        }
        Self::Other
    }
}

const BLOCK: usize = 16;

/// A spelling, as its first and last 16 bytes.
#[derive(Clone, Copy)]
struct Pattern {
    head: Block,
    tail: Block,
    len: u8,
    name: HeaderName,
}

/// Text that is compared in one step. The mask hides the case of letters, and all past the end.
#[derive(Clone, Copy)]
struct Block {
    text: [u8; BLOCK],
    mask: [u8; BLOCK],
}

impl Block {
    const fn new(spelling: &[u8], from: usize) -> Self {
        let mut block = Self {
            text: [0; BLOCK],
            mask: [0; BLOCK],
        };
        let mut at = 0;
        while at < BLOCK && from + at < spelling.len() {
            block.mask[at] = if spelling[from + at].is_ascii_alphabetic() {
                !0x20
            } else {
                !0
            };
            block.text[at] = spelling[from + at] & block.mask[at];
            at += 1;
        }
        block
    }

    #[inline(always)]
    fn matches(&self, bytes: [u8; BLOCK]) -> bool {
        u8x16::from_array(bytes) & u8x16::from_array(self.mask) == u8x16::from_array(self.text)
    }
}

static PATTERNS: [Pattern; SPELLINGS.len()] = {
    let none = Block::new(b"", 0);
    let mut patterns = [Pattern {
        head: none,
        tail: none,
        len: 0,
        name: HeaderName::Other,
    }; SPELLINGS.len()];
    let mut i = 0;
    while i < SPELLINGS.len() {
        let (spelling, name) = (SPELLINGS[i].0.as_bytes(), SPELLINGS[i].1);
        assert!(spelling.len() <= 2 * BLOCK);
        let tail = Block::new(spelling, spelling.len().saturating_sub(BLOCK));
        patterns[i] = Pattern {
            head: Block::new(spelling, 0),
            tail,
            len: spelling.len() as u8,
            name,
        };
        i += 1;
    }
    patterns
};

#[inline(always)]
const fn slot_of(token: &[u8]) -> u8 {
    let first = (token[0] | 0x20) as usize;
    let last = (token[token.len() - 1] | 0x20) as usize;
    // Factors under which the common names do not collide.
    token.len().wrapping_mul(5).wrapping_add(first + 8 * last) as u8
}

/// An open-addressed table of positions in `SPELLINGS`.
static SLOTS: [u8; 256] = {
    let mut slots = [u8::MAX; 256];
    let mut i = 0;
    while i < SPELLINGS.len() {
        let mut slot = slot_of(SPELLINGS[i].0.as_bytes());
        while slots[slot as usize] != u8::MAX {
            slot = slot.wrapping_add(1);
        }
        slots[slot as usize] = i as u8;
        i += 1;
    }
    slots
};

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
    fn every_spelling_is_found_in_any_case() {
        for &(spelling, name) in SPELLINGS {
            for text in [
                spelling.to_owned(),
                spelling.to_uppercase(),
                spelling.to_lowercase(),
            ] {
                assert_eq!(HeaderName::from_token(text.as_bytes()), name);
            }
            let longer = format!("{spelling}x");
            assert_eq!(HeaderName::from_token(longer.as_bytes()), HeaderName::Other);
        }
    }
}
