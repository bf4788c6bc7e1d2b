//! The Rx sessions of the lab PCRF, and its messages.

use std::collections::HashMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::UNIX_EPOCH;

use mayday_diameter::{
    Avps, Header, Message, Node, Writer, abort_cause, af_requested_data, application, avp, command,
    encode, result, rx_request_type, service_info_status, specific_action, subscription_id_type,
    user_equipment_info_type,
};

use crate::subscriber::Subscriber;

const MAX_SESSIONS: usize = 1 << 20;

/// How much of a text from the network is printed.
const MAX_SHOWN: usize = 60;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Mode {
    /// Authorise everything
    Serve,
    /// Answer each AAR with 5063
    Refuse,
    /// Keep the connections, but read and answer nothing
    Stall,
}

/// What the PCRF can tell the P-CSCF about a session.
#[derive(Clone, Copy)]
pub(crate) enum Notice {
    /// An ASR.
    Abort,
    /// An RAR: the bearers of all media are lost.
    Loss,
    /// An RAR: they are back.
    Recovery,
}

pub(super) struct Sessions {
    pub(super) mode: Mode,
    pub(super) log: Box<dyn Fn(&str) + Send>,
    node: Node,
    subscribers: Vec<Subscriber>,
    /// By Session-Id.
    open: HashMap<Vec<u8>, Session>,
    opened: u64,
    last_id: u32,
}

struct Session {
    number: u64,
    address: IpAddr,
    service: Option<String>,
    /// The first line of each media description.
    media: Vec<String>,
    /// Origin-Host and Origin-Realm of the P-CSCF.
    origin: (Vec<u8>, Vec<u8>),
    /// Where its last AAR came from, which may be an agent.
    peer: SocketAddr,
}

impl Sessions {
    pub(super) fn new(
        host: &str,
        subscribers: Vec<Subscriber>,
        log: Box<dyn Fn(&str) + Send>,
    ) -> Self {
        let state = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as u32;
        let realm = host.split_once('.').map_or(host, |(_, realm)| realm);
        Self {
            mode: Mode::Serve,
            log,
            node: Node {
                host: host.into(),
                realm: realm.into(),
                state,
            },
            subscribers,
            open: HashMap::new(),
            opened: 0,
            last_id: state << 20,
        }
    }

    pub(super) fn list(&self) -> Vec<String> {
        let mut sessions: Vec<_> = self.open.values().collect();
        sessions.sort_by_key(|session| session.number);
        sessions.iter().map(ToString::to_string).collect()
    }

    /// Appends the answer to `out`, if `message` needs one.
    pub(super) fn handle(
        &mut self,
        message: &Message,
        local: IpAddr,
        peer: SocketAddr,
        out: &mut Vec<u8>,
    ) {
        let id = message.avps.bytes(avp::SESSION_ID).unwrap_or_default();
        let (
            Header {
                application,
                command,
                ..
            },
            node,
        ) = (message.header, &self.node);
        if !message.header.is_request() {
            if let (Some(session), Some(code)) = (self.open.get(id), message.result()) {
                let name = if command == command::RE_AUTH {
                    "RAA"
                } else {
                    "ASA"
                };
                (self.log)(&format!("{name} #{} {code}", session.number));
            }
            return;
        }
        let is_for_us = |host: &[u8]| host.eq_ignore_ascii_case(node.host.as_bytes());
        let code = match (application, command) {
            (application::BASE, command::CAPABILITIES_EXCHANGE) => {
                let offered = message.capabilities();
                let code = match offered.has_rx || offered.is_relay {
                    true => result::SUCCESS,
                    false => result::NO_COMMON_APPLICATION,
                };
                return node.answer(out, message, code, |avps| {
                    node.write_capabilities(avps, local)
                });
            }
            (application::BASE, command::DEVICE_WATCHDOG | command::DISCONNECT_PEER) => {
                result::SUCCESS
            }
            _ if !message
                .avps
                .bytes(avp::DESTINATION_HOST)
                .is_none_or(is_for_us) =>
            {
                result::UNABLE_TO_DELIVER
            }
            (application::RX, command::AA) => return self.authorise(message, id, peer, out),
            (application::RX, command::SESSION_TERMINATION) => match self.open.remove(id) {
                Some(session) => {
                    (self.log)(&format!("STR #{}", session.number));
                    result::SUCCESS
                }
                None => result::UNKNOWN_SESSION_ID,
            },
            (application::BASE | application::RX, _) => result::COMMAND_UNSUPPORTED,
            _ => result::APPLICATION_UNSUPPORTED,
        };
        node.answer(out, message, code, |_| {});
    }

    /// The requests for `notice`, each with the peer that it goes to.
    pub(super) fn requests(
        &mut self,
        notice: Notice,
        number: Option<u64>,
    ) -> Vec<(SocketAddr, Vec<u8>)> {
        let (name, command, kind, value) = match notice {
            Notice::Abort => (
                "ASR",
                command::ABORT_SESSION,
                avp::ABORT_CAUSE,
                abort_cause::BEARER_RELEASED,
            ),
            Notice::Loss => (
                "RAR",
                command::RE_AUTH,
                avp::SPECIFIC_ACTION,
                specific_action::LOSS_OF_BEARER,
            ),
            Notice::Recovery => (
                "RAR",
                command::RE_AUTH,
                avp::SPECIFIC_ACTION,
                specific_action::RECOVERY_OF_BEARER,
            ),
        };
        let mut requests = Vec::new();
        for (id, session) in &self.open {
            if number.is_some_and(|number| number != session.number) {
                continue;
            }
            self.last_id = self.last_id.wrapping_add(1);
            let mut out = Vec::new();
            encode(
                &mut out,
                Header::request(application::RX, command, self.last_id),
                |avps| {
                    avps.bytes(avp::SESSION_ID, id);
                    self.node.write_origin(avps);
                    avps.bytes(avp::DESTINATION_REALM, &session.origin.1);
                    avps.bytes(avp::DESTINATION_HOST, &session.origin.0);
                    avps.unsigned(avp::AUTH_APPLICATION_ID, application::RX);
                    avps.unsigned(kind, value);
                },
            );
            (self.log)(&format!("{name} #{}", session.number));
            requests.push((session.peer, out));
        }
        requests
    }

    fn authorise(&mut self, request: &Message, id: &[u8], peer: SocketAddr, out: &mut Vec<u8>) {
        let (code, mut subscriber) = (self.admit(request, id, peer), None);
        if let (result::SUCCESS, Some(session)) = (code, self.open.get(id)) {
            let mut line = format!("AAR {session}");
            if request.avps.unsigned(avp::SERVICE_INFO_STATUS)
                == Some(service_info_status::PRELIMINARY)
            {
                line += " (preliminary)";
            }
            let requested = request.avps.unsigned(avp::AF_REQUESTED_DATA).unwrap_or(0);
            if requested & af_requested_data::EPC_LEVEL_IDENTITIES != 0 {
                subscriber = (self.subscribers.iter()).find(|subscriber| {
                    (subscriber.addresses.iter()).any(|prefix| prefix.contains(&session.address))
                });
                line += &format!(
                    ", IMSI {}",
                    subscriber.map_or("unknown", |known| &known.imsi)
                );
            }
            (self.log)(&line);
        } else {
            (self.log)(&format!("AAR refused with {code}"));
        }
        self.node.answer(out, request, code, |avps| {
            avps.unsigned(avp::AUTH_APPLICATION_ID, application::RX);
            if let Some(subscriber) = subscriber {
                write_identities(avps, subscriber);
            }
        });
    }

    /// Opens or updates the session. Any address will do, so that a load test needs no file.
    fn admit(&mut self, request: &Message, id: &[u8], peer: SocketAddr) -> u32 {
        let avps = request.avps;
        if self.mode == Mode::Refuse || self.open.len() >= MAX_SESSIONS {
            return result::REQUESTED_SERVICE_NOT_AUTHORIZED;
        }
        if let Some(session) = self.open.get_mut(id) {
            (session.media, session.peer) = (media(avps), peer);
            return result::SUCCESS;
        }
        if avps.unsigned(avp::RX_REQUEST_TYPE) == Some(rx_request_type::UPDATE) {
            return result::UNKNOWN_SESSION_ID;
        }
        let (Some(address), Some((host, realm))) = (avps.framed_address(), request.origin()) else {
            return result::IP_CAN_SESSION_NOT_AVAILABLE;
        };
        self.opened += 1;
        let session = Session {
            number: self.opened,
            address,
            service: avps.bytes(avp::SERVICE_URN).map(shown),
            media: media(avps),
            origin: (host.into(), realm.into()),
            peer,
        };
        self.open.insert(id.into(), session);
        result::SUCCESS
    }
}

impl fmt::Display for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{} {}", self.number, self.address)?;
        (self.service.iter().chain(&self.media)).try_for_each(|part| write!(f, ", {part}"))
    }
}

/// TS 29.214 A.5.
fn write_identities(avps: &mut Writer, subscriber: &Subscriber) {
    avps.subscription_id(subscription_id_type::IMSI, &subscriber.imsi);
    if let Some(number) = &subscriber.msisdn {
        avps.subscription_id(subscription_id_type::E164, number.trim_start_matches('+'));
    }
    if let Some(imei) = &subscriber.imei {
        // An IMEISV has a software version where an IMEI has its check digit (TS 23.003 6.2).
        let version = imei.get(14..16).unwrap_or("00");
        avps.group(avp::USER_EQUIPMENT_INFO, |info| {
            info.unsigned(
                avp::USER_EQUIPMENT_INFO_TYPE,
                user_equipment_info_type::IMEISV,
            );
            info.bytes(
                avp::USER_EQUIPMENT_INFO_VALUE,
                [&imei[..14], version].concat(),
            );
        });
    }
}

fn media(avps: Avps) -> Vec<String> {
    let line = |component: Avps| {
        let mut lines = component
            .bytes(avp::CODEC_DATA)?
            .split(|&byte| byte == b'\n');
        lines.find_map(|line| line.strip_prefix(b"m=")).map(shown)
    };
    (avps.all(avp::MEDIA_COMPONENT_DESCRIPTION))
        .filter_map(|component| line(component.group()))
        .collect()
}

fn shown(text: &[u8]) -> String {
    text[..text.len().min(MAX_SHOWN)]
        .trim_ascii()
        .escape_ascii()
        .to_string()
}
