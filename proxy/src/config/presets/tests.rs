use std::collections::BTreeSet;
use std::io::Write;

use super::*;

fn lists(domain: &str, emergency: &str, partner: &str) -> Result<String, String> {
    let text = format!(
        "node.domain = '{domain}'\naccess.listen = 'udp:127.0.0.1:5060'\n\
         core = {{ listen = 'udp:127.0.0.2:5060', registrars = 'sip:127.0.0.3' }}\n\
         [emergency]\necscf = 'sip:127.0.0.4'\n{emergency}\n[[roaming]]\n{partner}"
    );
    let config = Config::parse(&text, "test").map_err(|error| error.to_string())?;
    let shown = config.emergency_numbers().to_string();
    let words: Vec<_> = shown.split_whitespace().collect();
    Ok(words.join(" ").replace(" urn:service:", "="))
}

const GERMAN: &str = "ims.mnc001.mcc262.3gppnetwork.org";
const BRITISH: &str = "domains = 'mcc235.3gppnetwork.org'";

#[test]
fn a_domain_alone_brings_no_numbers() {
    assert_eq!(
        lists(GERMAN, "", BRITISH).unwrap(),
        "local: 112=sos 911=sos mcc235.3gppnetwork.org: none"
    );
}

#[test]
fn a_country_is_named_or_follows_from_the_mcc_or_the_domain() {
    let expected = "local: 110=sos.police 112=sos 911=sos p.example: 112=sos 911=sos 999=sos";
    for (domain, home, partner) in [
        ("h.example", "'de'", "country = 'GB'"),
        ("h.example", "' DE '", "country = 'uk'"),
        (GERMAN, "'auto'", "country = 'Auto'\nmcc = 235"),
    ] {
        let partner = format!("domains = 'p.example'\n{partner}");
        let lists = lists(domain, &format!("country = {home}"), &partner);
        assert_eq!(lists.unwrap(), expected);
    }
    let by_domain = lists(GERMAN, "", &format!("{BRITISH}\ncountry = 'auto'"));
    assert!(by_domain.unwrap().ends_with("999=sos"));
}

#[test]
fn explicit_entries_change_add_to_and_take_from_a_preset() {
    let home = "country = 'DE'\nnumbers = { 110 = 'sos', 19222 = 'sos.ambulance', 911 = 'off' }";
    let partner = "domains = 'p.example'\ncountry = 'NO'\nnumbers = { 110 = 'Off', 120 = 'sos' }";
    assert_eq!(
        lists(GERMAN, home, partner).unwrap(),
        "local: 110=sos 112=sos 19222=sos.ambulance \
         p.example: 112=sos.police 113=sos.ambulance 120=sos 911=sos"
    );
}

#[test]
fn a_country_that_cannot_be_told_is_refused_and_never_guessed() {
    for (setting, words) in [
        ("country = 'Germany'", "no preset for `Germany`"),
        ("country = 262", "no preset for `262`"),
        ("country = 'auto'", "neither `mcc` nor the domain"),
        ("country = 'auto'\nmcc = '001'", "no preset for MCC 001"),
        ("country = 'auto'\nmcc = [262, 208]", "several countries"),
    ] {
        let error = lists(GERMAN, "", &format!("domains = 'p.example'\n{setting}")).unwrap_err();
        assert!(error.starts_with("test:9: roaming.country: "), "{error}");
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn each_country_has_codes_of_its_own_and_is_in_the_manual() {
    let manual = include_str!("../../../../docs/configuration.md");
    let (_, page) = manual.split_once("## Country presets").unwrap();
    let words: BTreeSet<_> = page.split(|c: char| !c.is_alphabetic()).collect();
    let mut codes = BTreeSet::new();
    for (iso, preset) in all() {
        assert!(words.contains(iso), "{iso}");
        assert!(preset.codes().iter().all(|&mcc| codes.insert(mcc)), "{iso}");
    }
}

/// Android lists only what a handset must recognise, so a preset may have more. It must have each
/// number that is routed as an emergency or names a service, and none of the helplines.
#[test]
fn the_presets_agree_with_androids_emergency_numbers() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/data");
    if !std::path::Path::new(folder).exists() {
        return writeln!(std::io::stderr(), "SKIPPED: there is no {folder}").unwrap();
    }
    let data = std::fs::read_to_string(format!("{folder}/emergency-numbers/eccdata.txt")).unwrap();
    let mut departures = Vec::new();
    for (iso, preset) in all() {
        let (_, country) = data.split_once(&format!("iso_code: \"{iso}\"")).unwrap();
        let (entries, fallback) = country.split_once("ecc_fallback: \"").unwrap();
        let numbers = preset.numbers();
        let ours = |quoted: &str| {
            let digits = quoted.split('"').next().unwrap();
            let listed = numbers.iter().find(|number| number.digits == digits);
            (digits.to_owned(), listed.map(|number| &*number.service))
        };
        assert!(ours(fallback).1.is_some(), "{iso}");
        for entry in entries.split("phone_number: \"").skip(1) {
            let named = [
                ("AMBULANCE", AMBULANCE),
                ("FIRE", FIRE),
                ("MARINE_GUARD", MARINE),
                ("MOUNTAIN_RESCUE", MOUNTAIN),
                ("POLICE", POLICE),
            ];
            let has = |(kind, _): &&(&str, &str)| entry.contains(&format!("types: {kind}"));
            let theirs = match named.iter().filter(has).collect::<Vec<_>>()[..] {
                [] if entry.contains("routing: NORMAL") => None,
                [&(_, service)] => Some(service),
                _ => Some(SOS),
            };
            let (digits, service) = ours(entry);
            if service != theirs {
                departures.push(format!("{iso} {digits} {}", service.unwrap_or("absent")));
            }
        }
    }
    let deliberate = [
        // Android has the gas emergency number as mountain rescue.
        "AT 128 sos.gas",
        // Android gives these four no service.
        "AT 140 sos.mountain",
        "BE 101 sos.police",
        "ES 061 sos.ambulance",
        "ES 062 sos.police",
        // Aeronautical rescue, which has no service of its own.
        "FR 191 sos",
    ];
    assert_eq!(departures, deliberate);
}
