//! The subscriber file: what the handsets, the S-CSCF and the PCRF know of each user.

use std::net::IpAddr;
use std::path::PathBuf;

use ipnet::IpNet;
use mayday_sip::Uri;
use serde::Deserialize;
use toml::{Spanned, Value};

use crate::Result;

const EXAMPLES: &str = include_str!("../../configs/subscribers.toml");

/// The option that names the file.
#[derive(clap::Args, Clone, Default)]
pub(crate) struct Source {
    /// The subscriber file [default: the examples of configs/subscribers.toml]
    #[arg(long, global = true, value_name = "FILE")]
    subscribers: Option<PathBuf>,
}

impl Source {
    pub(crate) fn load(&self) -> Result<Vec<Subscriber>> {
        let Some(path) = &self.subscribers else {
            return parse(EXAMPLES);
        };
        let read = || parse(&std::fs::read_to_string(path)?);
        Ok(read().map_err(|error| format!("{}: {error}", path.display()))?)
    }
}

/// Has no `Debug`, so that a key cannot be printed by accident.
#[derive(Clone)]
pub(crate) struct Subscriber {
    /// For the command line.
    pub(crate) name: Option<String>,
    pub(crate) imsi: String,
    /// With its `+`.
    pub(crate) msisdn: Option<String>,
    /// 14 to 16 digits.
    pub(crate) imei: Option<String>,
    /// By these the PCRF knows the subscriber.
    pub(crate) addresses: Vec<IpNet>,
    /// The home domain.
    pub(crate) domain: String,
    /// The public identities that are provisioned in the handset.
    pub(crate) identities: Vec<String>,
    pub(crate) barred: bool,
    /// Absent for one who cannot register, but whom the PCRF knows.
    pub(crate) secret: Option<Secret>,
}

#[derive(Clone)]
pub(crate) enum Secret {
    Password(String),
    Aka { k: [u8; 16], opc: [u8; 16] },
}

impl Subscriber {
    /// Whether a word of the command line names this subscriber.
    pub(crate) fn is(&self, word: &str) -> bool {
        self.imsi == word || self.name.as_deref() == Some(word)
    }

    /// TS 23.003 13.3.
    pub(crate) fn private_identity(&self) -> String {
        format!("{}@{}", self.imsi, self.domain)
    }

    /// TS 23.003 13.4B.
    pub(crate) fn temporary_identity(&self) -> String {
        format!("sip:{}", self.private_identity())
    }

    /// The implicit registration set, with the default identity first.
    pub(crate) fn public_identities(&self) -> Vec<String> {
        let mut all = self.identities.clone();
        if let Some(number) = &self.msisdn {
            let derived = [
                format!("sip:{number}@{}", self.domain),
                format!("tel:{number}"),
            ];
            all.extend((derived.into_iter()).filter(|uri| !self.identities.contains(uri)));
        }
        if all.is_empty() {
            all.push(self.temporary_identity());
        }
        all
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    subscriber: Vec<Spanned<Entry>>,
}

/// Secrets are taken as any value, since a complaint about their type would quote them.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    name: Option<String>,
    imsi: String,
    msisdn: Option<String>,
    imei: Option<String>,
    address: Option<Value>,
    domain: Option<String>,
    #[serde(default)]
    identities: Vec<String>,
    #[serde(default)]
    barred: bool,
    password: Option<Value>,
    k: Option<Value>,
    op: Option<Value>,
    opc: Option<Value>,
}

pub(crate) fn parse(text: &str) -> Result<Vec<Subscriber>> {
    let fault = |at: usize, problem: &str| {
        let line = text.bytes().take(at).filter(|&byte| byte == b'\n').count() + 1;
        format!("line {line}: {problem}")
    };
    // The error's own display quotes the line, which may hold a key.
    let file: File = toml::from_str(text)
        .map_err(|error| fault(error.span().map_or(0, |span| span.start), error.message()))?;
    let mut imsis = std::collections::HashSet::new();
    let mut subscribers = Vec::new();
    for entry in file.subscriber {
        let at = entry.span().start;
        let subscriber = (entry.into_inner().check()).map_err(|problem| fault(at, problem))?;
        if !imsis.insert(subscriber.imsi.clone()) {
            return Err(fault(at, "an earlier subscriber has this imsi").into());
        }
        subscribers.push(subscriber);
    }
    Ok(subscribers)
}

type Checked<T> = std::result::Result<T, &'static str>;

impl Entry {
    fn check(self) -> Checked<Subscriber> {
        let digits = |text: &str, least, most| {
            (least..=most).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit())
        };
        let is_number = |text: &str| text.strip_prefix('+').is_some_and(|n| digits(n, 1, 15));
        let is_uri = |uri: &String| {
            (uri.starts_with("sip:") || uri.starts_with("tel:"))
                && Uri::parse(uri.as_bytes()).is_ok()
        };
        let is_host = |c: char| c.is_ascii_alphanumeric() || ".-".contains(c);
        if !digits(&self.imsi, 6, 15) {
            return Err("imsi must be 6 to 15 digits");
        } else if !self.msisdn.as_deref().is_none_or(is_number) {
            return Err("msisdn must be + and up to 15 digits");
        } else if !(self.imei.as_ref()).is_none_or(|imei| digits(imei, 14, 16)) {
            return Err("imei must be 14 to 16 digits");
        } else if !self.identities.iter().all(is_uri) {
            return Err("identities must be sip: or tel: URIs");
        } else if !(self.domain.iter()).all(|name| !name.is_empty() && name.chars().all(is_host)) {
            return Err("domain must be a host name");
        }
        let (mcc, mnc) = (&self.imsi[..3], &self.imsi[3..5]);
        Ok(Subscriber {
            secret: self.secret()?,
            addresses: match &self.address {
                Some(Value::Array(list)) => list.iter().map(prefix).collect::<Checked<_>>()?,
                one => one.iter().map(prefix).collect::<Checked<_>>()?,
            },
            // TS 23.003 13.2. An IMSI does not tell that its MNC has three digits.
            domain: (self.domain)
                .unwrap_or_else(|| format!("ims.mnc0{mnc}.mcc{mcc}.3gppnetwork.org")),
            name: self.name,
            imsi: self.imsi,
            msisdn: self.msisdn,
            imei: self.imei,
            identities: self.identities,
            barred: self.barred,
        })
    }

    fn secret(&self) -> Checked<Option<Secret>> {
        Ok(Some(match (&self.password, &self.k, &self.op, &self.opc) {
            (None, None, None, None) => return Ok(None),
            (Some(password), None, None, None) => {
                Secret::Password(password.as_str().ok_or("password must be text")?.to_owned())
            }
            (None, Some(k), None, Some(opc)) => Secret::Aka {
                k: key(k)?,
                opc: key(opc)?,
            },
            (None, Some(k), Some(op), None) => Secret::Aka {
                k: key(k)?,
                opc: *milenage::Milenage::new_with_op(key(k)?, key(op)?).opc(),
            },
            _ => return Err("give either password, or k with one of op and opc"),
        }))
    }
}

fn prefix(value: &Value) -> Checked<IpNet> {
    let text = value.as_str().unwrap_or_default();
    (text.parse().or(text.parse::<IpAddr>().map(IpNet::from)))
        .map_err(|_| "address must be an IP address or prefix, or a list of them")
}

fn key(value: &Value) -> Checked<[u8; 16]> {
    (value.as_str())
        .filter(|text| text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit()))
        .and_then(|text| u128::from_str_radix(text, 16).ok())
        .map(u128::to_be_bytes)
        .ok_or("k, op and opc must be 32 hexadecimal digits")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_home_domain_and_the_identities_follow_from_imsi_and_msisdn() {
        let text = "[[subscriber]]\nimsi = '234150999999999'\nmsisdn = '+447700900001'\n\
                    address = ['10.0.0.1', '2001:db8::/64']";
        let [subscriber] = &parse(text).unwrap()[..] else {
            panic!("not one subscriber");
        };
        let domain = "ims.mnc015.mcc234.3gppnetwork.org";
        assert_eq!(
            subscriber.temporary_identity(),
            format!("sip:234150999999999@{domain}")
        );
        assert_eq!(
            subscriber.public_identities(),
            [&format!("sip:+447700900001@{domain}"), "tel:+447700900001"]
        );
        assert_eq!(subscriber.addresses[1].prefix_len(), 64);
    }

    #[test]
    fn a_fault_names_its_line_and_quotes_no_key() {
        for (fields, complaint) in [
            ("password = 7654321", "line 2: password must be text"),
            ("k = '7654321'\nop = '7654321'", "line 2: k, op and opc"),
            ("k = '7654321'", "line 2: give either"),
            ("password = '7654321", "line 4: "),
            ("pasword = '7654321'", "line 4: unknown field `pasword`"),
            ("imei = '1'", "line 2: imei"),
            ("address = 'here'", "line 2: address"),
            ("[[subscriber]]\nimsi = '001011'", "line 4: an earlier"),
        ] {
            let text = format!("\n[[subscriber]]\nimsi = '001011'\n{fields}");
            let error = parse(&text).err().unwrap().to_string();
            assert!(error.starts_with(complaint), "{error}");
            assert!(!error.contains("7654321"), "{error}");
        }
    }
}
