//! How a handset is set up.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use mayday_esp::Suite;

use crate::Result;
use crate::aka::MAX_SQN;
use crate::location::Location;
use crate::net::{Hop, Transport};
use crate::node::seconds;
use crate::sip::is_sos_urn;
use crate::subscriber::Subscriber;

/// An LTE cell of the test network 001-01.
const CELL: &str = "3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010000101";

#[derive(clap::Parser)]
pub(crate) struct Settings {
    /// The P-CSCF
    #[arg(long, global = true, value_name = "[tcp:]ADDRESS:PORT")]
    #[arg(default_value = "127.0.0.10:5060", value_parser = Hop::parse)]
    pub(super) pcscf: Hop,
    /// The handset's address [default: the subscriber's on loopback, else that toward the P-CSCF]
    #[arg(long, global = true, value_name = "IP")]
    address: Option<IpAddr>,
    /// The address of its emergency bearer [default: the same, with other ports]
    #[arg(long, global = true, value_name = "IP")]
    emergency_address: Option<IpAddr>,
    /// The value of P-Access-Network-Info. A cell of another network than the IMSI's means roaming
    #[arg(long, global = true, value_name = "VALUE", default_value = CELL, value_parser = line)]
    pub(super) access: String,
    /// A URI, to send by reference, or LATITUDE,LONGITUDE[,METRES], to send as PIDF-LO
    #[arg(long, global = true, allow_hyphen_values = true)]
    pub(super) location: Option<Location>,
    /// The numbers that it knows for emergency numbers, each as NUMBER or NUMBER=sos.SERVICE
    #[arg(long, global = true, value_name = "LIST", default_value = "112,911")]
    #[arg(value_delimiter = ',', value_parser = emergency_number)]
    pub(super) emergency_numbers: Vec<(String, String)>,
    /// Have no credentials, and so make only anonymous emergency calls
    #[arg(long, global = true, conflicts_with = "ipsec")]
    pub(super) no_sim: bool,
    /// Do not fall back to GIBA on a 420
    #[arg(long, global = true)]
    pub(super) no_giba: bool,
    /// After a failed emergency registration, call anonymously only if the network offers that
    #[arg(long, global = true)]
    pub(super) anonymous_if_offered: bool,
    /// Agree on IPsec and send UDP within ESP. Needs AKA keys and CAP_NET_RAW
    #[arg(long, global = true)]
    pub(super) ipsec: bool,
    /// What to offer for IPsec, each as ALG+EALG
    #[arg(long, global = true, value_name = "LIST", value_delimiter = ',', value_parser = suite)]
    #[arg(default_value = "null+aes-gcm,hmac-sha-1-96+aes-cbc,hmac-sha-1-96+null")]
    pub(super) algorithms: Vec<Suite>,
    /// The highest AKA sequence number that its USIM has seen
    #[arg(long, global = true, default_value_t = 0)]
    #[arg(value_parser = clap::value_parser!(u64).range(..MAX_SQN))]
    pub(super) sqn: u64,
    /// How long to wait for each final response
    #[arg(long, global = true, value_name = "SECONDS", default_value = "32")]
    #[arg(value_parser = seconds)]
    pub(super) timeout: Duration,
}

impl Settings {
    /// Where its two bearers listen.
    pub(super) fn addresses(&self, subscriber: &Subscriber) -> Result<[SocketAddr; 2]> {
        let pcscf = self.pcscf.remote;
        if self.ipsec && self.pcscf.transport == Transport::Tcp {
            return Err("the lab's handset does not offer TCP within ESP".into());
        }
        let fits = |ip: &IpAddr| ip.is_ipv4() == pcscf.is_ipv4();
        let listed = (subscriber.addresses.iter().map(|prefix| prefix.addr()))
            .find(|ip| fits(ip) && ip.is_loopback() && pcscf.ip().is_loopback());
        let normal = match self.address.or(listed) {
            Some(ip) => ip,
            None => {
                // Connecting sends nothing. It makes the kernel choose a source address.
                let any = if pcscf.is_ipv4() {
                    "0.0.0.0:0"
                } else {
                    "[::]:0"
                };
                let socket = UdpSocket::bind(any)?;
                (socket.connect(pcscf))
                    .map_err(|error| format!("cannot reach {pcscf}: {error}"))?;
                socket.local_addr()?.ip()
            }
        };
        let both = [normal, self.emergency_address.unwrap_or(normal)];
        match both.iter().all(fits) {
            true => Ok(both.map(|ip| SocketAddr::new(ip, 0))),
            false => Err("the handset and the P-CSCF need addresses of one family".into()),
        }
    }

    /// Whether its cell is of another network than its IMSI.
    pub(super) fn is_roaming(&self, imsi: &str) -> bool {
        let cell = self.access.split_once("utran-cell-id-3gpp=");
        cell.is_some_and(|(_, cell)| !cell.trim_start_matches('"').starts_with(&imsi[..5]))
    }
}

type Parsed<T> = std::result::Result<T, &'static str>;

fn line(text: &str) -> Parsed<String> {
    match text.contains(char::is_control) {
        true => Err("expected one line of text"),
        false => Ok(text.to_owned()),
    }
}

/// A number, and its URN.
fn emergency_number(text: &str) -> Parsed<(String, String)> {
    let (number, service) = text.split_once('=').unwrap_or((text, "sos"));
    let urn = format!("urn:service:{service}");
    match is_sos_urn(&urn) && urn.chars().all(|c| c.is_ascii_graphic()) {
        true => Ok((number.to_owned(), urn)),
        false => Err("expected a service such as sos or sos.police"),
    }
}

fn suite(text: &str) -> Parsed<Suite> {
    Suite::named(text).ok_or("expected a pair such as hmac-sha-1-96+aes-cbc")
}
