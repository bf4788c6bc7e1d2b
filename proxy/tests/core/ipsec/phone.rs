//! A handset's end of IMS AKA, over UDP.

use std::cell::Cell;
use std::net::{IpAddr, SocketAddr};

use mayday_esp::{Direction, Header, SessionKeys, Suite, Transform, ip};

use crate::lab::{Lab, SCSCF, field, request, response};

const PROXY: &str = "127.0.0.10:6100";
pub(crate) const SUITE: &str = "alg=hmac-sha-1-96;ealg=aes-cbc";
pub(crate) const IPSEC_ONLY: &str = "access.security = ['ipsec']";

#[derive(Clone)]
pub(crate) struct Phone {
    pub(crate) ip: IpAddr,
    pub(crate) user: &'static str,
    pub(crate) sos: bool,
    pub(crate) port_us: u16,
    /// These two change with every offer.
    pub(crate) port_uc: u16,
    pub(crate) spi: u32,
    pub(crate) suite: &'static str,
}

/// One set of SAs.
pub(crate) struct Sas {
    phone: Phone,
    transform: Transform,
    pub(crate) spi_ps: u32,
    pub(crate) server: String,
    sent: Cell<u32>,
}

impl Phone {
    pub(crate) fn new(ip: &str) -> Self {
        Self {
            ip: ip.parse().unwrap(),
            user: "user",
            sos: false,
            port_us: 7100,
            port_uc: 7200,
            spi: 4_000_000_000,
            suite: SUITE,
        }
    }

    pub(crate) fn at(&self, port: u16) -> String {
        SocketAddr::new(self.ip, port).to_string()
    }

    pub(crate) fn renew_offer(&mut self) {
        (self.port_uc, self.spi) = (self.port_uc + 1, self.spi + 2);
    }

    pub(crate) fn client(&self) -> String {
        let (spi_c, spi_s, port_c, port_s) = (self.spi, self.spi + 1, self.port_uc, self.port_us);
        let rest = format!("spi-c={spi_c};spi-s={spi_s};port-c={port_c};port-s={port_s}");
        format!(
            "ipsec-3gpp;alg=hmac-md5-96;{rest}, ipsec-3gpp;{};{rest}",
            self.suite
        )
    }

    /// A request as it is sent within ESP.
    pub(crate) fn request(&self, method: &str, uri: &str, fields: &str) -> String {
        request(method, uri, &self.at(self.port_us), fields)
            .replace("sip:user@", &format!("sip:{}@", self.user))
    }

    pub(crate) fn register(&self, lab: &Lab, answer: &str, fields: &str) -> String {
        let fields = format!(
            "Require: sec-agree\r\nProxy-Require: sec-agree\r\nSecurity-Client: {}\r\n{fields}\
             Authorization: Digest username=\"{}@ims.example\",response=\"{answer}\"\r\n",
            self.client(),
            self.user,
        );
        let register = lab.unique(self.request("REGISTER", "sip:ims.example", &fields));
        match self.sos {
            true => register.replace(">\r\nContent-Length", ";sos>\r\nContent-Length"),
            false => register,
        }
    }

    /// The REGISTER that answers the challenge of `sas`.
    pub(crate) fn answer(&self, lab: &Lab, sas: &Sas) -> String {
        self.register(lab, "00", &format!("Security-Verify: {}\r\n", sas.server))
    }

    /// Sends a first REGISTER, in clear text or `over` a set, and takes the challenge.
    pub(crate) fn challenged(&mut self, lab: &mut Lab, over: Option<&Sas>) -> Sas {
        self.renew_offer();
        let register = self.register(lab, "", "");
        match over {
            Some(sas) => sas.send(&register, lab),
            None => lab.receive(&self.at(5060), register),
        }
        lab.receive(SCSCF, self.challenge(&lab.last(SCSCF, "REGISTER")));
        self.take_challenge(&match over {
            Some(sas) => sas.last(lab, "401"),
            None => lab.last(&self.at(5060), "401"),
        })
    }

    pub(crate) fn authenticate(&mut self, lab: &mut Lab, over: Option<&Sas>) -> Sas {
        let sas = self.challenged(lab, over);
        sas.send(&self.answer(lab, &sas), lab);
        accept(lab, 600);
        sas.last(lab, "200");
        sas
    }

    /// What the registrar answers.
    pub(crate) fn challenge(&self, register: &str) -> String {
        let [ck, ik] = self.keys();
        let challenge =
            format!("WWW-Authenticate: Digest ck=\"{ck}\", nonce=\"n\", ik=\"{ik}\"\r\n");
        response(register, 401, &challenge)
    }

    fn keys(&self) -> [String; 2] {
        ["c", "1"].map(|fill| format!("{}{:08x}", fill.repeat(24), self.spi))
    }

    pub(crate) fn take_challenge(&self, challenge: &str) -> Sas {
        let server = field(challenge, "Security-Server");
        let param = |list: &'_ str, name| {
            let mut params = list.split([';', ',']);
            params
                .find_map(|param| param.strip_prefix(name))
                .unwrap()
                .to_owned()
        };
        let (alg, ealg) = (param(self.suite, "alg="), param(self.suite, "ealg="));
        let [ck, ik] = self.keys();
        Sas {
            phone: self.clone(),
            transform: Transform::new(
                Suite::new(alg.as_bytes(), ealg.as_bytes()).unwrap(),
                &SessionKeys::from_hex(ck.as_bytes(), ik.as_bytes()).unwrap(),
            ),
            spi_ps: param(server, "spi-s=").parse().unwrap(),
            server: server.into(),
            sent: Cell::new(0),
        }
    }
}

/// The registrar grants the last REGISTER for `seconds`.
pub(crate) fn accept(lab: &mut Lab, seconds: u32) {
    let register = lab.last(SCSCF, "REGISTER");
    lab.receive(SCSCF, granted(&register, seconds));
}

pub(crate) fn granted(register: &str, seconds: u32) -> String {
    let contact = field(register, "Contact");
    response(
        register,
        200,
        &format!("Contact: {contact};expires={seconds}\r\n"),
    )
}

impl Sas {
    /// A genuine packet for the proxy's server port, with any content.
    pub(crate) fn seal_raw(&self, next_header: u8, write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        self.sent.set(self.sent.get() + 1);
        let header = Header {
            spi: self.spi_ps,
            sequence: self.sent.get(),
        };
        let (mut out, to_ue, from_server) = (Vec::new(), false, false);
        let direction = Direction { to_ue, from_server };
        (self.transform).seal(direction, header, 7, next_header, &mut out, write);
        out
    }

    pub(crate) fn seal(&self, text: &str) -> Vec<u8> {
        let (source, proxy) = (
            self.phone.at(self.phone.port_uc),
            PROXY.parse::<SocketAddr>().unwrap(),
        );
        let is_tunnel = self.phone.suite.ends_with("UDP-enc-tun");
        self.seal_raw(if is_tunnel { ip::IPV4 } else { ip::UDP }, |out| {
            if is_tunnel {
                ip::put_header(out, self.phone.ip, proxy.ip(), ip::UDP, 8 + text.len());
            }
            ip::put_udp(out, source.parse().unwrap(), proxy, |out| {
                out.extend(text.bytes())
            })
        })
    }

    pub(crate) fn send(&self, text: &str, lab: &mut Lab) {
        assert!(self.is_taken(lab, text), "the proxy has no such SA");
    }

    pub(crate) fn is_taken(&self, lab: &mut Lab, text: &str) -> bool {
        lab.receive_esp(&self.phone.at(0), &self.seal(text))
    }

    /// The message in a packet, if that is on the SA to the handset's server port.
    pub(crate) fn open(&self, packet: &[u8]) -> Option<String> {
        Header::parse(packet).filter(|header| header.spi == self.phone.spi + 1)?;
        let (mut plain, to_ue, from_server) = (Vec::new(), true, false);
        let opened = (self.transform).open(Direction { to_ue, from_server }, packet, &mut plain);
        assert_eq!(opened.ok(), Some(ip::UDP));
        assert_eq!(ip::ports(&plain), Some((5100, self.phone.port_us)));
        Some(String::from_utf8(ip::udp_payload(&plain).unwrap().into()).unwrap())
    }

    /// What came on it with this method or status.
    pub(crate) fn all(&self, lab: &Lab, kind: &str) -> Vec<String> {
        let packets = lab.sent.iter().filter(|sent| sent.to == self.phone.at(0));
        (packets.filter_map(|sent| self.open(&sent.bytes)))
            .filter(|text| text.trim_start_matches("SIP/2.0 ").starts_with(kind))
            .collect()
    }

    pub(crate) fn last(&self, lab: &Lab, kind: &str) -> String {
        (self.all(lab, kind).pop()).unwrap_or_else(|| panic!("no {kind} on these SAs"))
    }
}
