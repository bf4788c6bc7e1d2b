//! The emergency numbers of each country, with their services (RFC 5031 4.2).
//!
//! Helplines are left out: a listed number goes to an E-CSCF, with priority, from any caller.

use std::fmt;

use super::{Config, Number, country};

const SOS: &str = "sos";
const AMBULANCE: &str = "sos.ambulance";
const FIRE: &str = "sos.fire";
const GAS: &str = "sos.gas";
const MARINE: &str = "sos.marine";
const MOUNTAIN: &str = "sos.mountain";
const POLICE: &str = "sos.police";

type List = &'static [(&'static str, &'static str)];

/// Every handset treats these two as emergency numbers (TS 22.101 10.1.1).
const UNIVERSAL: List = &[("112", SOS), ("911", SOS)];

/// The ISO 3166-1 code, the first mobile country code, and what differs from [`UNIVERSAL`].
#[rustfmt::skip]
const COUNTRIES: &[(&str, u16, List)] = &[
    ("AT", 232, &[("122", FIRE), ("128", GAS), ("133", POLICE), ("140", MOUNTAIN), ("144", AMBULANCE)]),
    ("AU", 505, &[("000", SOS)]),
    ("BE", 206, &[("100", SOS), ("101", POLICE)]),
    ("BG", 284, &[("150", AMBULANCE), ("160", FIRE), ("166", POLICE)]),
    ("BR", 724, &[("185", MARINE), ("190", POLICE), ("192", AMBULANCE), ("193", FIRE)]),
    ("CA", 302, &[]),
    ("CH", 228, &[("117", POLICE), ("118", FIRE), ("144", AMBULANCE), ("1414", SOS)]),
    ("CN", 460, &[("110", POLICE), ("119", FIRE), ("120", AMBULANCE), ("122", POLICE)]),
    ("CY", 280, &[("199", SOS)]),
    ("CZ", 230, &[("150", FIRE), ("155", AMBULANCE), ("156", POLICE), ("158", POLICE)]),
    ("DE", 262, &[("110", POLICE)]),
    ("DK", 238, &[]),
    ("EE", 248, &[]),
    ("ES", 214, &[("061", AMBULANCE), ("062", POLICE), ("080", FIRE), ("085", FIRE), ("088", POLICE),
                  ("091", POLICE), ("092", POLICE)]),
    ("FI", 244, &[]),
    ("FR", 208, &[("15", AMBULANCE), ("17", POLICE), ("18", FIRE), ("114", SOS), ("191", SOS), ("196", MARINE)]),
    ("GB", 234, &[("999", SOS)]),
    ("GR", 202, &[("100", POLICE), ("108", MARINE), ("166", AMBULANCE), ("199", FIRE)]),
    ("HR", 219, &[("192", POLICE), ("193", FIRE), ("194", AMBULANCE), ("195", MARINE)]),
    ("HU", 216, &[("104", AMBULANCE), ("105", FIRE), ("107", POLICE)]),
    ("IE", 272, &[("999", SOS)]),
    ("IN", 404, &[("100", SOS), ("101", FIRE), ("102", AMBULANCE), ("108", SOS)]),
    ("IS", 274, &[]),
    ("IT", 222, &[("113", POLICE), ("115", FIRE), ("118", AMBULANCE), ("1530", MARINE)]),
    ("JP", 440, &[("110", POLICE), ("118", MARINE), ("119", SOS)]),
    ("KR", 450, &[("111", SOS), ("112", POLICE), ("113", SOS), ("117", SOS), ("118", SOS), ("119", FIRE),
                  ("122", MARINE), ("125", SOS)]),
    ("LI", 295, &[("117", POLICE), ("118", FIRE), ("144", AMBULANCE)]),
    ("LT", 246, &[]),
    ("LU", 270, &[("113", POLICE)]),
    ("LV", 247, &[("110", POLICE), ("113", AMBULANCE)]),
    ("MT", 278, &[]),
    ("NL", 204, &[]),
    ("NO", 242, &[("110", FIRE), ("112", POLICE), ("113", AMBULANCE), ("120", MARINE)]),
    ("PL", 260, &[("997", POLICE), ("998", FIRE), ("999", AMBULANCE)]),
    ("PT", 268, &[]),
    ("RO", 226, &[]),
    ("SE", 240, &[]),
    ("SI", 293, &[("113", POLICE)]),
    ("SK", 231, &[("150", FIRE), ("155", AMBULANCE), ("158", POLICE)]),
    ("US", 310, &[]),
];

/// One country's numbers.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Preset {
    mcc: u16,
    national: List,
}

impl Preset {
    /// The numbers of no country in particular.
    pub(super) fn universal() -> Vec<Number> {
        numbers(UNIVERSAL.iter())
    }

    /// `name` is an ISO code, or `auto` for the country of the codes in `mcc`.
    pub(super) fn named(name: &str, mcc: &[u16]) -> Result<Self, String> {
        let find = |name: &str| all().find(|(iso, _)| iso.eq_ignore_ascii_case(name));
        match name.to_ascii_uppercase().as_str() {
            "AUTO" => return Self::of_codes(mcc),
            // As the European Union writes them.
            "UK" => find("GB"),
            "EL" => find("GR"),
            _ => find(name),
        }
        .map(|(_, preset)| preset)
        .ok_or_else(|| {
            let known: Vec<_> = all().map(|(iso, _)| iso).collect();
            format!(
                "no preset for `{name}`; list its numbers under `numbers`, or give \"auto\" or one of {}",
                known.join(", ")
            )
        })
    }

    fn of_codes(mcc: &[u16]) -> Result<Self, String> {
        let of_code = |code: &u16| {
            let found = all().find(|(_, preset)| preset.codes().contains(code));
            found.map(|(_, preset)| preset).ok_or_else(|| {
                format!("no preset for MCC {code:03}; list its numbers under `numbers`")
            })
        };
        let problem = match mcc.iter().map(of_code).collect::<Result<Vec<_>, _>>()?[..] {
            [first, ref rest @ ..] if rest.iter().all(|&other| other == first) => return Ok(first),
            [] => "neither `mcc` nor the domain gives a mobile country code",
            _ => "the mobile country codes are those of several countries",
        };
        Err(format!("{problem}; name the country, as in \"DE\""))
    }

    pub(super) fn codes(self) -> Vec<u16> {
        country::codes_with(self.mcc)
    }

    pub(super) fn numbers(self) -> Vec<Number> {
        let is_national = |digits| self.national.iter().any(|&(own, _)| own == digits);
        let universal = UNIVERSAL.iter().filter(|(digits, _)| !is_national(*digits));
        numbers(universal.chain(self.national))
    }
}

pub(super) fn all() -> impl Iterator<Item = (&'static str, Preset)> {
    (COUNTRIES.iter()).map(|&(iso, mcc, national)| (iso, Preset { mcc, national }))
}

fn numbers<'a>(list: impl Iterator<Item = &'a (&'a str, &'a str)>) -> Vec<Number> {
    list.map(|&(digits, service)| Number {
        digits: digits.to_owned(),
        service: service.to_owned(),
    })
    .collect()
}

impl Config {
    /// The local list of emergency numbers and each partner's, for a person to review.
    pub fn emergency_numbers(&self) -> impl fmt::Display {
        let local = ("local".to_owned(), &self.emergency.numbers);
        let partners = self.roaming.iter();
        let partners = partners.map(|partner| (partner.domains.join(", "), &partner.numbers));
        let lists: Vec<_> = std::iter::once(local).chain(partners).collect();
        fmt::from_fn(move |f| {
            for (name, numbers) in &lists {
                let none = if numbers.is_empty() { " none" } else { "" };
                writeln!(f, "{name}:{none}")?;
                let mut numbers: Vec<_> = numbers.iter().collect();
                numbers.sort_by_key(|number| (number.digits.len(), &number.digits));
                for Number { digits, service } in numbers {
                    writeln!(f, "  {digits:<6} urn:service:{service}")?;
                }
            }
            Ok(())
        })
    }
}

#[cfg(test)]
mod tests;
