//! ESP input for a registered handset: packets as they come, and genuine ones with any content.

#![no_main]

#[allow(dead_code)]
#[path = "../../proxy/tests/core/lab.rs"]
mod lab;
#[allow(dead_code)]
#[path = "../../proxy/tests/core/ipsec/phone.rs"]
mod phone;

use lab::{Lab, SCSCF};
use phone::{IPSEC_ONLY, Phone};

const SUITES: [&str; 8] = [
    "alg=hmac-sha-1-96;ealg=aes-cbc",
    "alg=hmac-sha2-256-128;ealg=null",
    "alg=null;ealg=aes-gcm-us",
    "alg=aes-gmac;ealg=null",
    "alg=hmac-sha-1-96;ealg=aes-cbc;mod=UDP-enc-tun",
    "alg=hmac-sha-1-96;ealg=null;mod=UDP-enc-tun",
    "alg=null;ealg=aes-gcm;mod=UDP-enc-tun",
    "alg=aes-gmac-us;ealg=null;mod=UDP-enc-tun",
];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, mut rest)) = input.split_first() else {
        return;
    };
    let (mut lab, mut phone) = (Lab::with(&[IPSEC_ONLY]), Phone::new("127.0.1.1"));
    phone.suite = SUITES[usize::from(choice) % SUITES.len()];
    let from = phone.at(if phone.suite.ends_with("tun") {
        4500
    } else {
        0
    });
    let sas = phone.challenged(&mut lab, None);
    let answer = sas.seal(&phone.answer(&lab, &sas));
    assert!(lab.receive_esp(&from, &answer));
    lab.receive(SCSCF, phone::granted(&lab.last(SCSCF, "REGISTER"), 600));

    // Each step is a next header, or 0 or 1 for a forgery; a length; and the content.
    while let [kind, high, low, after @ ..] = rest {
        let length = usize::from(u16::from_be_bytes([*high, *low])).min(after.len());
        let content;
        (content, rest) = after.split_at(length);
        let packet = match kind {
            0 => content.to_vec(),
            1 => [&sas.spi_ps.to_be_bytes(), content].concat(),
            _ => sas.seal_raw(*kind, |out| out.extend(content)),
        };
        assert!(
            !lab.receive_esp(&from, &packet) || *kind > 1,
            "a forgery is taken"
        );
        assert!(!lab.receive_esp(&from, &packet), "a replay is taken");
    }
    lab.assert_drains();
});
