//! Version 1 of the records, field by field in stored order (docs/state.md). A change here is a new
//! version, with a migration.
//!
//! A date is in milliseconds since 1970. A [`Key`] is a keyed hash under the state's secret.

use std::net::IpAddr;

use smallvec::SmallVec;

use super::Part;
use super::codec::{Field, Reader, StoredFlow, write_fields};
use crate::flow::{Endpoint, steering_hash};
use crate::security::Key;

type Text = Box<[u8]>;
type Date = u64;

macro_rules! stored {
    ($($(#[$about:meta])* struct $name:ident { $($(#[$note:meta])* $field:ident: $type:ty,)* })*) => {$(
        $(#[$about])*
        pub(crate) struct $name {
            $($(#[$note])* pub(crate) $field: $type,)*
        }

        impl Field for $name {
            fn write(&self, out: &mut Vec<u8>) {
                write_fields!(out, $(self.$field),*);
            }

            fn read(input: &mut Reader) -> Option<Self> {
                Some(Self { $($field: input.get()?,)* })
            }
        }
    )*};
}

stored! {
    #[derive(Default)]
    struct Handset {
        association: Option<Association>,
        subscription: Option<Subscription>,
        sets: Vec<Set>,
    }

    struct Association {
        flow: StoredFlow,
        direct: bool,
        sent_by: Key,
        agreed: bool,
        outbound: bool,
        registrations: Vec<Registration>,
    }

    struct Registration {
        id: u32,
        sos: bool,
        private: Key,
        public: Key,
        user: Key,
        contact: Key,
        device: Key,
        home: Key,
        expires: Date,
        radio: bool,
        deregistered: bool,
        identities: Vec<Identity>,
        service_route: Route,
    }

    struct Identity {
        /// `<uri>`, perhaps after a display name.
        name_addr: Text,
        uri_start: u16,
        /// 1 tel URI, 2 wildcarded, 4 seen in a NOTIFY, 8 not in P-Associated-URI.
        flags: u8,
    }

    struct Route {
        values: Text,
        next_hop: StoredFlow,
    }

    struct Subscription {
        registration: u32,
        id: Key,
        cseq: u32,
        /// Of the next SUBSCRIBE.
        due: Date,
        dialog: Option<Notifier>,
    }

    struct Notifier {
        to: Text,
        target: Text,
        route: Route,
        notified: Option<u32>,
        version: Option<u32>,
        expires: Date,
    }

    /// The four SAs of one authentication. Their keys are in [`Value::keys`](super::Value::keys).
    struct Set {
        spi: u32,
        lineage: u32,
        flow: StoredFlow,
        user: Key,
        is_initial: bool,
        /// 0 temporary, 1 failed, 2 new, 3 current, 4 old.
        stage: u8,
        expires: Date,
        security_client: Key,
        alg: Text,
        ealg: Text,
        encapsulated: bool,
        spi_uc: u32,
        spi_us: u32,
        port_uc: u16,
        outer_port: u16,
        /// In `epoch` its sequence numbers come from `range`, and in each later one from the next.
        epoch: u32,
        range: u16,
        client: Pair,
        server: Pair,
    }

    /// The highest sequence numbers at one of our ports.
    struct Pair {
        received: u32,
        sent: u32,
    }

    struct Dialog {
        handset: Endpoint,
        flow: StoredFlow,
        user: Option<User>,
        radio: bool,
        /// Ours, or else the core's.
        own_icid: Option<Key>,
        given_icid: Text,
        subscription: bool,
        inner_subscriptions: u8,
        /// Only an upgrade, which keeps the transactions, passes on more than 0.
        creating: u16,
        generation: u8,
        expires: Date,
        session_expires: Date,
        gruu: Option<Key>,
        legs: Vec<Leg>,
        session: Option<Session>,
    }

    struct User {
        private: Key,
        device: Key,
    }

    struct Leg {
        id: u32,
        /// 0 early, 1 confirmed, 2 hung up, 3 ended.
        state: u8,
        route: Route,
    }

    struct Session {
        invite: Key,
        call_id: Text,
        far: Party,
        near: Party,
        /// The bytes of an [`RxSession`], once a PCRF has accepted it.
        rx: Option<Text>,
    }

    struct Party {
        address: Text,
        target: Text,
        cseq: u32,
    }

    struct RxSession {
        session_id: Text,
        peer: IpAddr,
        peer_port: u16,
        host: Text,
        realm: Text,
        is_authorised: bool,
        address: IpAddr,
        service: Option<Text>,
        icid: Option<Text>,
        user: Option<Text>,
        is_handset_offerer: bool,
        near: Option<Vec<Media>>,
        far: Option<Vec<Media>>,
    }

    struct Media {
        media_type: u32,
        address: Option<IpAddr>,
        port: u16,
        is_tcp: bool,
        is_rtp: bool,
        rtcp_port: Option<u16>,
        rtcp_address: Option<IpAddr>,
        has_rtcp_mux: bool,
        sends: bool,
        receives: bool,
        bandwidth: Option<u32>,
        rr: Option<u32>,
        rs: Option<u32>,
        codec_data: Text,
    }
}

impl Handset {
    pub(crate) fn is_empty(&self) -> bool {
        self.association.is_none() && self.sets.is_empty()
    }
}

/// What a record is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Name {
    Handset(Endpoint),
    Dialog(DialogName),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DialogName {
    pub(crate) emergency: bool,
    /// The low bits of the date of its first write. They lead the name, so that new dialogs share
    /// the pages of a B-tree. 0 stands for whichever the dialog has or gets.
    pub(crate) born: u32,
    pub(crate) key: Key,
    /// That of its handset.
    pub(crate) steering: u16,
}

impl Name {
    pub(crate) fn parse(part: Part, bytes: &[u8]) -> Option<Self> {
        let mut input = Reader(bytes);
        let name = match part {
            Part::Handsets(_) => Self::Handset(input.get()?),
            _ => Self::Dialog(DialogName {
                emergency: part == Part::EmergencyDialogs,
                born: u32::from_be_bytes(input.get()?),
                key: input.get()?,
                steering: input.get()?,
            }),
        };
        (input.0.is_empty() && name.part() == part).then_some(name)
    }

    pub(crate) fn bytes(self) -> SmallVec<[u8; 24]> {
        let mut out = Vec::with_capacity(24);
        match self {
            Self::Handset(handset) => handset.write(&mut out),
            Self::Dialog(name) => {
                write_fields!(&mut out, name.born.to_be_bytes(), name.key, name.steering);
            }
        }
        SmallVec::from_slice(&out)
    }

    pub(crate) fn steering(self) -> u16 {
        match self {
            Self::Handset(handset) => steering_hash(handset.ip),
            Self::Dialog(name) => name.steering,
        }
    }

    pub(crate) fn part(self) -> Part {
        match self {
            Self::Handset(handset) => Part::of_handset(handset.ip),
            Self::Dialog(name) if name.emergency => Part::EmergencyDialogs,
            Self::Dialog(_) => Part::Dialogs,
        }
    }
}
