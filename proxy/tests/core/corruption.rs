//! Whole flows in which messages are corrupted, lost and repeated at random, from fixed seeds.

use mayday_sip::Message;

use crate::lab::{ECSCF, HANDSET, Lab, SCSCF, field, request, response};

const KEY: &str = "5ec2e75ec2e75ec2e75ec2e75ec2e7aa";
const FORGED: &str = "P-Asserted-Identity: <sip:forged@h>\r\n";

/// Fields that the proxy edits, so that the corruption reaches every splice.
const EDITED: &str = "P-Preferred-Identity: \"a,b\" <sip:user;cpc=x@ims.example;oli=1>, <tel:+1;verstat=y>\r\n\
    Authorization: Digest username=\"u\",integrity-protected=\"yes\",response=\"r\"\r\n\
    P-Access-Network-Info: 3GPP-NR;utran-cell-id-3gpp=001010, x;network-provided\r\n\
    Geolocation: <cid:a>;loc-src=b, <cid:c>\r\nRequire: sec-agree, x\r\nPrivacy: id\r\nExpires: 600\r\n";

struct Network {
    lab: Lab,
    seed: u64,
}

impl Network {
    fn below(&mut self, limit: usize) -> usize {
        self.seed = self
            .seed
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        (self.seed >> 33) as usize % limit
    }

    fn send(&mut self, from: &str, message: &str) {
        for _ in 0..[0, 1, 1, 1, 1, 2, 2, 3][self.below(8)] {
            let mut bytes = message.as_bytes().to_vec();
            for _ in 0..[0, 0, 1, 4][self.below(4)] {
                let at = self.below(bytes.len());
                let byte = (self.below(4) > 0).then(|| b"\r\n \t:;,=\"<>@[]%\\0"[self.below(17)]);
                bytes.splice(at..at + self.below(2), byte);
            }
            self.lab.receive(from, bytes);
        }
        let seconds = [0, 0, 0, 1, 5][self.below(5)];
        self.lab.wait(seconds);
    }

    /// Lets each peer answer the last request of `method` that it got.
    fn answer(&mut self, method: &str, status: u16, fields: &str) {
        for peer in [HANDSET, SCSCF, ECSCF[0], ECSCF[1]] {
            if let Some(received) = self
                .lab
                .all(peer, method)
                .last()
                .map(|sent| sent.text.clone())
            {
                self.send(peer, &response(&received, status, fields));
            }
        }
    }

    fn call(&mut self, from: &str, method: &str, uri: &str, route: &str) {
        let forged = if from == HANDSET { FORGED } else { "" };
        self.send(
            from,
            &request(method, uri, from, &format!("{route}{EDITED}{forged}")),
        );
        self.answer(method, 180, "");
        if self.below(4) == 0 {
            self.send(from, &request("CANCEL", uri, from, route));
        }
        let status = [200, 200, 200, 302, 486, 503][self.below(6)];
        self.answer(method, status, "Contact: <sip:127.0.0.20:5080>\r\n");
        let answer = self
            .lab
            .all(from, "200")
            .last()
            .map(|sent| sent.text.clone())
            .unwrap_or_default();
        let in_dialog = format!(
            "To: <sip:user@ims.example>;tag=b\r\nRoute: {}\r\n",
            field(&answer, "Record-Route")
        );
        for method in ["ACK", "UPDATE", "BYE"] {
            self.send(from, &request(method, uri, from, &in_dialog));
            self.answer(method, 200, "");
        }
    }
}

#[test]
fn nothing_panics_leaks_or_is_left_behind() {
    let mut ended_calls = 0;
    for seed in 0..300 {
        let mut network = Network {
            lab: Lab::new(),
            seed,
        };
        for (status, fields) in [
            (
                401,
                format!(
                    "WWW-Authenticate: Digest realm=\"r\", ck=\"{KEY}\", qop=\"a,b\", IK=\"{KEY}\"\r\n"
                ),
            ),
            (
                200,
                format!(
                    "Contact: <sip:{HANDSET}>;expires=900\r\nP-Associated-URI: <sip:user@ims.example>, <tel:+1>\r\n"
                ),
            ),
        ] {
            let register = request("REGISTER", "sip:ims.example", HANDSET, EDITED);
            network.send(
                HANDSET,
                &register.replace("bKREGISTER", &format!("bK{status}")),
            );
            // A challenge that is itself corrupt need no longer name its keys.
            if let Some(received) = network.lab.all(SCSCF, "REGISTER").last() {
                network
                    .lab
                    .receive(SCSCF, response(&received.text, status, &fields));
            }
        }
        let register = network
            .lab
            .all(SCSCF, "REGISTER")
            .last()
            .map(|sent| sent.text.clone());
        let route = format!(
            "Route: {}\r\n",
            field(&register.unwrap_or_default(), "Path")
        );
        match seed % 4 {
            0 => network.call(HANDSET, "INVITE", "sip:112@ims.example;user=phone", ""),
            1 => network.call(HANDSET, "INVITE", "sip:callee@ims.example", ""),
            2 => network.call(HANDSET, "SUBSCRIBE", "sip:user@ims.example", ""),
            _ => network.call(SCSCF, "INVITE", "sip:127.0.1.1:5060", &route),
        }
        for sent in &network.lab.sent {
            let is_canonical =
                Message::parse(sent.text.as_bytes()).is_ok_and(|message| message.is_canonical());
            assert!(is_canonical, "seed {seed}: {}", sent.text);
            assert!(
                !sent.text.contains(KEY) && !sent.text.contains(&format!("\n{FORGED}")),
                "seed {seed}: {}",
                sent.text
            );
        }
        let is_bye_answer =
            |text: &str| text.starts_with("SIP/2.0 200") && text.contains("CSeq: 1 BYE");
        ended_calls += usize::from(
            network
                .lab
                .sent
                .iter()
                .any(|sent| is_bye_answer(&sent.text)),
        );
        network.lab.assert_drains();
    }
    assert!(ended_calls > 20, "{ended_calls}");
}

/// Every slip of one byte in a challenge that leaves the key's parameter, and the field's name, whole.
#[test]
fn a_slip_elsewhere_in_a_challenge_uncovers_no_key() {
    let before = "Digest realm=\"r\", qop=\"a,b\"";
    let (mut lab, mut relayed) = (Lab::new(), 0);
    for at in 0..=before.len() {
        for slip in [
            "", "\"", "\\", ",", "=", ";", "<", ">", " ", "\r\n ", "\r", "\n", "\0",
        ] {
            for rest in [&before[at..], before.get(at + 1..).unwrap_or_default()] {
                let challenge = format!(
                    "WWW-Authenticate: {}{slip}{rest}, ck=\"{KEY}\", ik=\"{KEY}\"\r\n",
                    &before[..at]
                );
                lab.receive(HANDSET, request("REGISTER", "sip:ims.example", HANDSET, ""));
                lab.receive(
                    SCSCF,
                    response(&lab.last(SCSCF, "REGISTER"), 401, &challenge),
                );
                for sent in lab.all(HANDSET, "401") {
                    assert!(!sent.text.contains(KEY), "{challenge:?}: {}", sent.text);
                    relayed += 1;
                }
                lab.wait(70);
                lab.reset();
            }
        }
    }
    assert!(relayed > 500, "{relayed}");
    lab.assert_drains();
}
