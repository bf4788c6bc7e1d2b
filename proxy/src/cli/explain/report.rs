//! Rehearses one request, and tells what became of it.

use std::net::SocketAddr;

use mayday_sip::{HeaderName, Message, NameAddr, SipUri, StartLine, Uri, Via, parse_ip};

use super::rehearsal::{Rehearsal, Sent};
use super::{Sample, Sender, diff};
use crate::Config;
use crate::emergency::{Scope, is_test, visited_country};
use crate::engine::Shared;
use crate::flow::{Flow, Side, Transport};
use crate::trace::blank_keys;
use crate::wire::request::to_tag;
use crate::wire::text::put;

/// The request, with who is taken to have sent it.
struct Case<'a> {
    message: Option<&'a Message<'a>>,
    uri: &'a [u8],
    is_register: bool,
    sender: Sender,
    home: String,
    is_home_given: bool,
}

#[derive(Default)]
struct Report(String);

impl Report {
    fn row(&mut self, label: &str, text: impl AsRef<[u8]>) {
        let mut text = text.as_ref().to_vec();
        blank_keys(&mut text);
        self.0 += &format!("{label:<11}{}\n", printable(&text));
    }
}

pub(super) fn explain(
    config: &Config,
    sample: &Sample,
    sender: Sender,
    home: Option<&str>,
) -> Result<String, String> {
    let parsed = Message::parse_tolerant(&sample.bytes);
    let message = parsed.as_ref().ok().map(|(message, _)| message);
    let case = Case::new(config, message, sender, home);
    let mut report = Report::default();
    report.row("Request", first_line(&sample.bytes));
    if let Some(seen) = sample.captured {
        report.row(
            "Packet",
            format!("{}, from {} to {}", seen.packet, seen.from, seen.to),
        );
    }
    let is_within_dialog = message.is_some_and(|message| !to_tag(message).is_empty());
    let mut rehearsal = Rehearsal::new(config, !case.is_register);
    let (flow, bytes) = case.stage(&mut rehearsal, sample)?;
    let sent = rehearsal.receive(flow, &bytes);
    let refusals = rehearsal.refusals();
    let later = rehearsal.wait();
    let (shared, stand_ins) = (rehearsal.shared.clone(), rehearsal.stand_ins.clone());
    let emergency = rehearsal.finish();
    let is_request = |sent: &&Sent| !sent.bytes.starts_with(b"SIP/");
    let is_final = |sent: &&Sent| !is_request(sent) && !sent.bytes.starts_with(b"SIP/2.0 1");
    let forwarded = sent.iter().find(is_request);
    if emergency.is_none() && (is_within_dialog || sample.bytes.starts_with(b"CANCEL ")) {
        report.row(
            "Class",
            "Part of an earlier call or request, whose route it follows. Explain the first request",
        );
        return Ok(report.0);
    }

    report.row("Sender", case.describe_sender());
    if let Err(error) | Ok((_, Some(error))) = &parsed {
        report.row("Fault", error.to_string());
    }
    case.classify(&mut report, &shared, emergency.as_deref());
    let place = |sent: &Sent| {
        describe_place(
            &shared,
            sent.flow,
            stand_ins.contains(&sent.flow.remote.ip()),
        )
    };
    let answer = sent.iter().find(is_final);
    match (forwarded, answer) {
        (Some(sent), _) => report.row("Outcome", format!("Forwarded to {}", place(sent))),
        (_, Some(sent)) if refusals.is_empty() => report.row(
            "Outcome",
            format!("Answered by Mayday with {}", status(sent)),
        ),
        (_, Some(sent)) => report.row("Outcome", format!("Refused with {}", status(sent))),
        _ => report.row("Outcome", "Dropped, with no answer"),
    }
    for reason in refusals {
        report.row(
            "Why",
            format!("{} ({})", reason.explanation(), reason.label()),
        );
    }
    if let Some(first) = forwarded {
        let mut tried = vec![first.flow.remote];
        for sent in later.iter().filter(|sent| call_id(sent) == call_id(first)) {
            let after = format!("After {:.1} s", sent.after.as_secs_f64());
            if is_final(&sent) {
                report.row(
                    "If silent",
                    format!("{after}, the sender gets {}", status(sent)),
                );
                break;
            } else if is_request(&sent) && !tried.contains(&sent.flow.remote) {
                tried.push(sent.flow.remote);
                report.row("If silent", format!("{after}, it goes to {}", place(sent)));
            }
        }
    }
    if config.pcrf.is_some() {
        report.row(
            "Note",
            "No PCRF is asked, so no identity comes from it and no bearer is refused",
        );
    }
    if case.is_register && message.is_some_and(|it| it.header(HeaderName::SecurityVerify).is_some())
    {
        report.row(
            "Note",
            "It continues a security agreement, but is taken as if it came in clear text",
        );
    }
    if let Some(sent) = forwarded.or(answer) {
        let (old, new) = (blanked(&bytes), blanked(&sent.bytes));
        let marked = match forwarded {
            Some(_) => diff::lines(&lines(&old), &lines(&new)),
            None => lines(&new).into_iter().map(|line| (' ', line)).collect(),
        };
        report.0 += "\n";
        for (mark, line) in marked {
            report.0 += format!("{mark} {}", printable(line)).trim_end();
            report.0 += "\n";
        }
    }
    Ok(report.0)
}

impl<'a> Case<'a> {
    fn new(
        config: &Config,
        message: Option<&'a Message<'a>>,
        sender: Sender,
        home: Option<&str>,
    ) -> Self {
        let (token, uri) = match message.map(Message::start_line) {
            Some(StartLine::Request { token, uri, .. }) => (token, uri),
            _ => Default::default(),
        };
        let from = uri_in(message, HeaderName::From).and_then(sip_uri);
        let mut partners = config.roaming.iter().flat_map(|partner| &partner.domains);
        let partner =
            from.and_then(|from| partners.find(|it| from.host.eq_ignore_ascii_case(it.as_bytes())));
        let is_register = token == b"REGISTER";
        Self {
            message,
            uri,
            is_register,
            is_home_given: home.is_some(),
            sender: if is_register && sender != Sender::Core {
                Sender::Unregistered
            } else {
                sender
            },
            home: home
                .unwrap_or(partner.unwrap_or(&config.node.domain))
                .into(),
        }
    }

    /// Makes the registration that the request needs. Returns the request as it arrives.
    fn stage(&self, rehearsal: &mut Rehearsal, sample: &Sample) -> Result<(Flow, Vec<u8>), String> {
        let is_core = self.sender == Sender::Core;
        let via = (self.message.filter(|_| !is_core))
            .and_then(|message| Via::parse(message.values(HeaderName::Via).next()?).ok());
        let address =
            |host, port: Option<u16>| Some(SocketAddr::new(parse_ip(host)?, port.unwrap_or(5060)));
        let named = |transport: &Transport| {
            via.as_ref().is_some_and(|via| {
                via.transport
                    .eq_ignore_ascii_case(transport.name().as_bytes())
            })
        };
        let transport = [Transport::Udp, Transport::Tcp, Transport::Tls]
            .into_iter()
            .find(named);
        let handset = match (sample.captured, &via) {
            _ if is_core => rehearsal.handset(
                None,
                sip_uri(self.uri).and_then(|it| address(it.host, it.port)),
            ),
            (Some(seen), _) => {
                rehearsal.handset(transport.or(Some(seen.transport)), Some(seen.from))
            }
            (None, via) => rehearsal.handset(
                transport,
                via.as_ref().and_then(|it| address(it.host, it.port)),
            ),
        };
        if self.sender == Sender::Unregistered {
            return Ok((handset, sample.bytes.clone()));
        }
        let claims = match is_core {
            true => [HeaderName::PCalledPartyId, HeaderName::To],
            false => [HeaderName::PPreferredIdentity, HeaderName::From],
        };
        let is_identity = |uri: &&str| {
            uri.is_ascii()
                && !uri.ends_with(".invalid")
                && matches!(Uri::parse(uri.as_bytes()), Ok(Uri::Sip(_) | Uri::Tel(_)))
        };
        let user = (claims.into_iter()).find_map(|name| {
            str::from_utf8(uri_in(self.message, name)?)
                .ok()
                .filter(is_identity)
        });
        // The core takes the home domain from the identity.
        let is_elsewhere = |uri: SipUri| !uri.host.eq_ignore_ascii_case(self.home.as_bytes());
        let user = user.filter(|user| {
            !(self.is_home_given && sip_uri(user.as_bytes()).is_some_and(is_elsewhere))
        });
        let user = user.map_or(format!("sip:caller@{}", self.home), String::from);
        let sos = if self.sender == Sender::Sos {
            ";sos"
        } else {
            ""
        };
        let contact = format!("sip:{}{sos}", handset.remote);
        let path = rehearsal
            .register(handset, &self.home, &user, &contact)
            .ok_or_else(|| {
                let why: Vec<_> = rehearsal
                    .refusals()
                    .iter()
                    .map(|it| it.explanation())
                    .collect();
                format!(
                    "a handset of {} cannot register so; try --sender unregistered. {}",
                    self.home,
                    why.join(". ")
                )
            })?;
        let (Some(core), Some(message)) = (rehearsal.core().filter(|_| is_core), self.message)
        else {
            return Ok((handset, sample.bytes.clone()));
        };
        // The flow token in its own Route is good only for the process that made it.
        let mut bytes = [first_line(&sample.bytes), b"\r\n"].concat();
        for field in message
            .headers()
            .filter(|field| field.name != HeaderName::Route)
        {
            bytes.extend(field.line);
        }
        put!(
            &mut bytes,
            "Route: ",
            path.as_str(),
            "\r\n\r\n",
            message.body()
        );
        Ok((core, bytes))
    }

    fn describe_sender(&self) -> String {
        let home = &self.home;
        match self.sender {
            Sender::Registered => {
                format!("Taken to be a handset of {home} with a normal registration (see --sender)")
            }
            Sender::Sos => format!("A handset of {home} with an emergency registration"),
            Sender::Unregistered => "A handset with no registration".into(),
            Sender::Core => {
                "A trusted node of the core; Route is set to the Path of a registered handset"
                    .into()
            }
        }
    }

    /// `emergency` is the Request-URI if the core took it for one.
    fn classify(&self, report: &mut Report, shared: &Shared, emergency: Option<&[u8]>) {
        let config = &shared.config;
        let scope = match (self.sender, emergency) {
            (Sender::Registered | Sender::Sos, Some(_)) => Scope::Registered {
                home: shared.keys.caseless_key(self.home.as_bytes()),
                abroad: self
                    .message
                    .and_then(|it| visited_country(it, &config.node.mcc)),
            },
            _ => Scope::Unregistered,
        };
        let uri = emergency.unwrap_or(self.uri);
        let found = (shared.lists.classify(uri, || scope))
            .or_else(|| shared.lists.classify(uri, || Scope::Unregistered));
        let contact = uri_in(self.message, HeaderName::Contact).and_then(sip_uri);
        let class = match found {
            _ if self.sender == Sender::Core => "A request for a handset",
            _ if self.is_register => match contact.and_then(|it| it.params.get("sos")) {
                Some(_) => "An emergency registration: Contact has `sos`",
                None => "A normal registration",
            },
            None if is_test(uri) => "A test of an emergency service, which is no emergency",
            None if self.message.is_none() => "None: it cannot be read",
            None => "Normal: neither an emergency URN nor a listed number",
            Some(found) => {
                let mut urn = Vec::new();
                put!(&mut urn, found.service);
                let urn = String::from_utf8_lossy(&urn);
                let entry = found.entry.map(|(number, partner)| match partner {
                    None => format!(
                        "{number} in the local list (emergency.numbers or emergency.country)"
                    ),
                    Some(index) => format!(
                        "{number} in the list of the roaming partner {}",
                        config.roaming[index].domains.join(", ")
                    ),
                });
                let entry = entry.unwrap_or("the Request-URI, which is an emergency URN".into());
                let is_partners = matches!(found.entry, Some((_, Some(_))));
                if emergency.is_none() && is_partners && self.sender != Sender::Unregistered {
                    return report.row(
                        "Class",
                        format!("Normal: {entry} does not count for this sender (see --home)"),
                    );
                }
                report.row("Class", format!("Emergency, for {urn}"));
                return report.row("Matched by", entry);
            }
        };
        report.row("Class", class);
    }
}

fn describe_place(shared: &Shared, flow: Flow, is_stand_in: bool) -> String {
    let own = shared.config.listener(flow.listener);
    let over = own.transport.name().to_uppercase();
    if own.side == Side::Access {
        return format!("the handset at {} over {over}", flow.remote);
    }
    let roles = [
        ("the E-CSCF", &shared.ecscfs),
        ("the registrar or S-CSCF", &shared.registrars),
    ];
    let named = roles.into_iter().find_map(|(role, peers)| {
        let pool = peers.pool();
        let member =
            (pool.members.iter()).find(|it| it.route.next_hop.remote.address() == flow.remote)?;
        Some(format!("{role} {}", member.uri))
    });
    let name = named.unwrap_or(flow.remote.to_string());
    match is_stand_in {
        true => format!("{name} (not looked up; {} stands in)", flow.remote.ip()),
        false => format!("{name} over {over}"),
    }
}

fn uri_in<'a>(message: Option<&Message<'a>>, name: HeaderName) -> Option<&'a [u8]> {
    Some(NameAddr::parse(message?.values(name).next()?).ok()?.uri)
}

fn sip_uri(uri: &[u8]) -> Option<SipUri<'_>> {
    Uri::parse(uri).ok()?.into_sip()
}

fn call_id(sent: &Sent) -> Option<&[u8]> {
    Message::parse(&sent.bytes).ok()?.value(HeaderName::CallId)
}

fn status(response: &Sent) -> String {
    String::from_utf8_lossy(&first_line(&response.bytes)["SIP/2.0 ".len()..]).into()
}

fn first_line(message: &[u8]) -> &[u8] {
    lines(message).first().unwrap_or(&message)
}

fn lines(message: &[u8]) -> Vec<&[u8]> {
    let lines = message.trim_ascii_end().split(|&byte| byte == b'\n');
    lines
        .map(|line| line.strip_suffix(b"\r").unwrap_or(line))
        .collect()
}

fn blanked(message: &[u8]) -> Vec<u8> {
    let mut copy = message.to_vec();
    blank_keys(&mut copy);
    copy
}

/// With an escape for whatever is no plain character, so that none can drive a terminal.
pub(super) fn printable(text: &[u8]) -> String {
    let mut out = String::new();
    for chunk in text.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                ' '..='~' | '\t' => out.push(character),
                _ => out.extend(character.escape_debug()),
            }
        }
        out.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    out
}
