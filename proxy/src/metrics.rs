//! Per-worker counters. One worker writes each set; any thread may read it.

mod traffic;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

pub(crate) use traffic::{Ending, Fate, Kind, SETUP_BOUNDS, Traffic};

/// Declares [`Reason`] with a label and an explanation for each variant.
macro_rules! reasons {
    ($($variant:ident $label:literal $explanation:literal,)*) => {
        /// Why something was refused or dropped.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Reason {
            $(#[doc = $explanation] $variant,)*
        }

        impl Reason {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant,)*];

            pub(crate) fn label(self) -> &'static str {
                match self {
                    $(Self::$variant => $label,)*
                }
            }

            pub(crate) fn explanation(self) -> &'static str {
                match self {
                    $(Self::$variant => $explanation,)*
                }
            }
        }
    };
}

reasons! {
    Malformed "malformed" "The message breaks the SIP grammar",
    TooLarge "too_large" "The message is too long or has too many header fields",
    UnsupportedVersion "unsupported_version" "The SIP version is not 2.0",
    UnsupportedScheme "unsupported_scheme" "The Request-URI is not a sip, sips, tel or urn URI",
    UnsupportedExtension "unsupported_extension" "Proxy-Require names an extension that is not supported",
    NoCommonMechanism "no_common_mechanism" "A REGISTER requires sec-agree, and offers nothing of access.security",
    SecurityRequired "security_required" "A REGISTER is in clear text, which access.security does not allow",
    AgreementFailed "agreement_failed" "Security-Client or Security-Verify is missing or has changed, or the agreed protection is not in use",
    WrongUser "wrong_user" "A protected REGISTER is not from the user who was challenged or authenticated",
    NatNotOffered "nat_not_offered" "A handset behind a NAT asks for IPsec without mod=UDP-enc-tun, or ipsec.nat_traversal is off",
    PortsInUse "ports_in_use" "Another user has security associations with that address and protected port",
    WrongSa "wrong_sa" "A message came over security associations that are not established, or have ended",
    NotSaUser "not_sa_user" "Neither From nor P-Preferred-Identity is the user of the security associations",
    NoSa "no_sa" "A message for a handset has no security association to go over",
    EspTruncated "esp_truncated" "An ESP packet is too short for its algorithms",
    EspUnknownSpi "esp_unknown_spi" "No security association has the SPI and addresses of an ESP packet",
    EspReplayed "esp_replayed" "An ESP packet has been seen before, or is behind the replay window",
    EspIntegrity "esp_integrity" "An ESP packet fails its integrity check",
    EspMalformed "esp_malformed" "A genuine ESP packet has wrong padding, or holds neither UDP nor TCP",
    EspWrongPort "esp_wrong_port" "The ports or addresses within an ESP packet are not those of its security association",
    EspClearText "esp_clear_text" "A datagram came to a protected port without ESP",
    DamagedFrame "damaged_frame" "A frame that came through AF_XDP has a wrong length or checksum",
    TooManyHops "too_many_hops" "Max-Forwards is 0",
    SessionTooShort "session_too_short" "Session-Expires is below timers.min_se",
    Untrusted "untrusted" "The sender is not in core.trusted",
    NotRegistered "not_registered" "The sender is not registered",
    EmergencyOnly "emergency_only" "An emergency registration carries emergency requests only",
    NotInDialog "not_in_dialog" "The sender has no part in that dialog",
    NoDialog "no_dialog" "The dialog does not exist",
    NoTransaction "no_transaction" "The transaction does not exist",
    ForgedToken "forged_token" "The flow token is not ours",
    FlowFailed "flow_failed" "The registration of that flow has ended",
    NoBinding "no_binding" "No registered handset has that address",
    Overload "overload" "New requests arrive faster than they can be served",
    Throttled "throttled" "The next hop has asked for fewer requests",
    Draining "draining" "The proxy is being drained, and takes no new registration",
    Stopping "stopping" "The proxy is about to stop, and takes no new call but an emergency one",
    SourceRate "source_rate" "The sender exceeds limits.source_rate",
    RegistrationsFull "registrations_full" "limits.registrations is reached",
    TransactionsFull "transactions_full" "limits.transactions or limits.transaction_memory is reached",
    DialogsFull "dialogs_full" "limits.dialogs is reached",
    NextHopSilent "next_hop_silent" "The next hop did not answer",
    NextHopUnavailable "next_hop_unavailable" "The next hop is unreachable or out of service",
    RegistrarsFailed "registrars_failed" "No registrar answered",
    SubscribePutOff "subscribe_put_off" "A reg-event SUBSCRIBE gave way to other requests",
    UnregisteredEmergency "unregistered_emergency" "An emergency caller is not registered, and emergency.unregistered is off",
    EmergencyOff "emergency_off" "Emergency service is switched off",
    ServiceRejected "service_rejected" "That emergency service is not served here",
    AccessRejected "access_rejected" "Emergency calls are not served over that access type",
    CircuitSwitched "circuit_switched" "The emergency call offers circuit-switched media",
    OutboundRoamer "outbound_roamer" "The emergency caller is abroad",
    EmergencyRegistrationRequired "emergency_registration_required" "The emergency caller needs an emergency registration",
    EcscfsFailed "ecscfs_failed" "Every E-CSCF failed",
    EmergencyCallFailed "emergency_call_failed" "An emergency number that the handset did not recognise was refused",
    NoInterconnect "no_interconnect" "The home network of an emergency REGISTER cannot be reached from here",
    RoamerUnknown "roamer_unknown" "The PCRF gave no IMSI for a visitor who registers without credentials",
    RoamerMismatch "roamer_mismatch" "The IMSI or IMEI of a visitor's REGISTER is not the one that the PCRF has",
    PcrfSilent "pcrf_silent" "No PCRF gave the identities for an emergency request in time, so it went on without",
    BearerRefused "bearer_refused" "No PCRF authorised a call, and pcrf.on_failure refuses it",
    BearerLost "bearer_lost" "The PCRF reported that the bearer of a call is gone",
    Restoring "restoring" "Too many messages wait for the state of their handsets to be loaded",
    RxFull "rx_full" "The queue to the Rx client is full",
    HandoverFull "handover_full" "The queue to another worker is full",
    SendFailed "send_failed" "A message could not be sent",
    ConnectionsFull "connections_full" "limits.connections or the descriptor limit is reached",
    ConnectionStalled "connection_stalled" "A peer left a message or a TLS handshake unfinished, or stopped reading",
    TlsFailed "tls_failed" "A TLS peer broke the protocol, shares no version or cipher with us, or refused our certificate",
    TlsUntrusted "tls_untrusted" "A TLS peer in the core has no certificate that tls.ca vouches for",
    TlsExpired "tls_expired" "The certificate of a TLS peer has expired, or is not valid yet",
    TlsWrongName "tls_wrong_name" "The certificate of a TLS peer lacks the name or address that we know it by",
    HandshakesFull "handshakes_full" "TLS connections are opened faster than their handshakes can be made",
    Panicked "panicked" "A fault in Mayday cost one message",
}

/// A number with a single writer, which therefore needs no locked instruction.
#[derive(Debug, Default)]
pub(crate) struct Cell(AtomicU64);

impl Cell {
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub(crate) fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub(crate) fn increment(&self) {
        self.set(self.get() + 1);
    }
}

/// How reloads of the configuration have ended.
#[derive(Debug, Default)]
pub(crate) struct Reloads {
    pub(crate) succeeded: AtomicU64,
    pub(crate) failed: AtomicU64,
    pub(crate) has_last_failed: AtomicBool,
}

impl Reloads {
    pub(crate) fn note(&self, is_ok: bool) {
        let count = if is_ok { &self.succeeded } else { &self.failed };
        count.fetch_add(1, Relaxed);
        self.has_last_failed.store(!is_ok, Relaxed);
    }
}

/// The counters of one worker, on cache lines of their own.
#[derive(Debug)]
#[repr(align(128))]
pub(crate) struct Counters {
    refusals: [Cell; Reason::ALL.len()],
    pub(crate) traffic: Traffic,
    /// Bytes that its transactions keep.
    pub(crate) transaction_bytes: Cell,
    /// Entries in the worker's transaction table.
    pub(crate) transactions: Cell,
    /// Entries in the worker's dialog table.
    pub(crate) dialogs: Cell,
    /// The worker's subscriptions to the reg event.
    pub(crate) subscriptions: Cell,
    /// Those of its dialogs that are calls.
    pub(crate) calls: Cell,
    /// Open TCP connections.
    pub(crate) connections: Cell,
}

impl Default for Counters {
    fn default() -> Self {
        Self {
            refusals: std::array::from_fn(|_| Cell::default()),
            traffic: Traffic::default(),
            transaction_bytes: Cell::default(),
            transactions: Cell::default(),
            dialogs: Cell::default(),
            subscriptions: Cell::default(),
            calls: Cell::default(),
            connections: Cell::default(),
        }
    }
}

impl Counters {
    pub(crate) fn refusals(&self, reason: Reason) -> &Cell {
        &self.refusals[reason as usize]
    }
}
