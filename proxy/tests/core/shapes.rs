//! Lawful messages in the shapes that handsets and registrars really give them.

use crate::lab::{
    ANSWERED, CALLEE, ECSCF, HANDSET, Lab, SCSCF, field, request, request_of_callee, response,
};

const IPV6: &str = "[2001:db8:0:7::a]:5060";
const INSTANCE: &str = r#";+sip.instance="<urn:gsma:imei:00100177-000707-0>""#;
const ROUTE: &str = "<sip:orig@127.0.0.20:5080;lr>";
const IDENTITIES: [&str; 2] = ["<sip:public@ims.example>", "<tel:+15555550707>"];
const OFFER: &str = "ipsec-3gpp; alg=hmac-sha-1-96; spi-c=4100000007; spi-s=7; port-c=7; port-s=8";

fn all<'a>(message: &'a str, name: &str) -> Vec<&'a str> {
    let lines = message.lines();
    lines
        .filter_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
        .collect()
}

/// Registers `contact`, and answers with a 200 that has `fields`.
fn register(lab: &mut Lab, contact: &str, fields: &str) {
    let register = request(
        "REGISTER",
        "sip:ims.example",
        HANDSET,
        "Expires: 600000\r\n",
    );
    let register = lab.unique(register.replace(&format!("<sip:{HANDSET}>"), contact));
    lab.receive(HANDSET, register);
    lab.receive(SCSCF, response(&lab.last(SCSCF, "REGISTER"), 200, fields));
}

fn granted() -> String {
    let identities = IDENTITIES.join(", ");
    format!("P-Associated-URI: {identities}\r\nService-Route: {ROUTE}\r\n")
}

/// What is asserted in an emergency call with these fields.
fn asserted(lab: &mut Lab, fields: &str) -> Vec<String> {
    lab.receive(
        HANDSET,
        lab.unique(request("INVITE", "tel:112", HANDSET, fields)),
    );
    let invite = lab.last(ECSCF[0], "INVITE");
    let values = all(&invite, "P-Asserted-Identity");
    values.into_iter().map(Into::into).collect()
}

/// An ordinary request of the handset as it reaches the core, if it does.
fn ordinary(lab: &mut Lab) -> Option<String> {
    lab.reset();
    lab.receive(HANDSET, lab.unique(request("MESSAGE", CALLEE, HANDSET, "")));
    Some(lab.all(SCSCF, "MESSAGE").next()?.text.clone())
}

/// The habits of one maker's stack. `$` stands for the handset's address and port.
struct Stack {
    source: &'static str,
    via: &'static str,
    /// How many fields come before Via.
    via_place: usize,
    contact: &'static str,
    from: &'static str,
    preferred: &'static str,
    call_id: &'static str,
    first_cseq: u32,
    compact: bool,
}

const PLAIN: Stack = Stack {
    source: HANDSET,
    via: "$;branch=z9hG4bK#",
    via_place: 0,
    contact: "<sip:5555550707@$>",
    from: "<sip:user@ims.example>",
    preferred: "<tel:+15555550707>",
    call_id: "plain",
    first_cseq: 1,
    compact: false,
};

const STACKS: [Stack; 5] = [
    PLAIN,
    Stack {
        via: "$;branch=z9hG4bK#;rport",
        via_place: 9,
        contact: r#"<sip:$>;+g.3gpp.accesstype="cellular2";+g.3gpp.icsi-ref="urn%3Aa,urn%3Ab""#,
        preferred: "tel:+15555550707",
        ..PLAIN
    },
    Stack {
        source: "127.0.1.1:7201",
        via: "127.0.1.1:7200;branch=z9hG4bK-7-1---#;rport;keep;transport=TCP",
        contact: "<sip:001010000000707@127.0.1.1:7200>;q=1.0",
        from: "<tel:+15555550707>",
        call_id: "a-B_c..@127.0.1.1",
        ..PLAIN
    },
    Stack {
        source: IPV6,
        via_place: 6,
        contact: "<sip:7e57-7e57@$>;audio",
        call_id: "2100000007_4100000007@2001:db8:0:7::a",
        first_cseq: 2_100_000_007,
        compact: true,
        ..PLAIN
    },
    Stack {
        source: "127.0.1.1:31007",
        via: "10.0.0.7:5060;branch=z9hG4bK#",
        via_place: 6,
        contact: "<sip:7e57@10.0.0.7:5060>;reg-id=1",
        from: r#""Doe, <J> \"x\";tag=no" <sip:user@ims.example>"#,
        ..PLAIN
    },
];

impl Stack {
    /// The `number`th request of one call. Content-Length stands among the other fields.
    fn request(&self, number: u32, start: &str, to: &str, more: &[&str]) -> String {
        let name = |long, short| if self.compact { short } else { long };
        let method = start.split(' ').next().unwrap();
        let call = if method == "REGISTER" { "r" } else { "" };
        let mut fields = vec![
            format!("{}: {to}", name("To", "t")),
            format!("{}: {};tag=a", name("From", "f"), self.from),
            format!("{}: 0", name("Content-Length", "l")),
            format!("{}: {call}{}", name("Call-ID", "i"), self.call_id),
            format!("CSeq: {} {method}", self.first_cseq + number),
            format!("{}: {}{INSTANCE}", name("Contact", "m"), self.contact),
            format!("{}: path,sec-agree", name("Supported", "k")),
            format!("Security-Client: {OFFER},{OFFER}"),
            "P-Access-Network-Info: 3GPP-NR-TDD; utran-cell-id-3gpp=0010100000700000A001".into(),
        ];
        let via = self.via.replace('#', &format!("{number}{method}"));
        let via = format!("{}: SIP/2.0/UDP {via}", name("Via", "v"));
        fields.insert(self.via_place, via);
        fields.extend(more.iter().map(|&line| line.into()));
        format!("{start} SIP/2.0\r\n{}\r\n\r\n", fields.join("\r\n")).replace('$', self.source)
    }
}

/// The lab's peers know the long names only.
fn answer(lab: &mut Lab, peer: &str, method: &str, status: u16, fields: &str) -> String {
    let names = [("v", "Via"), ("f", "From"), ("t", "To"), ("i", "Call-ID")];
    let request = names
        .iter()
        .fold(lab.last(peer, method), |text, (short, long)| {
            text.replace(&format!("\n{short}: "), &format!("\n{long}: "))
        });
    lab.receive(peer, response(&request, status, fields));
    request
}

#[test]
fn every_stack_registers_and_makes_an_emergency_call() {
    let dialled = [
        "urn:service:sos.country-specific.xy.567",
        "sip:112;phone-context=5550707@5550707;user=phone",
        "tel:911;phone-context=001.01.eps.ims.example",
    ];
    for (stack, transport) in STACKS.iter().flat_map(|it| [(it, "udp"), (it, "tcp")]) {
        for (uri, sos) in dialled.into_iter().zip([";sos>", ">;reg-type=sos", ">"]) {
            let (mut lab, source) = (Lab::over(transport), stack.source);
            let own = stack.contact.replace('$', source);
            let contact = own.replacen('>', sos, 1);
            let credentials = r#"Authorization: Digest username="u",nonce="",response="""#;
            let challenge =
                "WWW-Authenticate: Digest ck=\"11\", ik=\"22\", qop=\"auth,auth-int\"\r\n";
            let ok = format!(
                "Contact: {contact};expires=3300\r\nP-Associated-URI: {}\r\nP-Associated-URI: {}\r\n",
                IDENTITIES[0], IDENTITIES[1]
            );
            for (number, status, fields) in [(0, 401, challenge), (1, 200, &ok)] {
                let (start, to) = ("REGISTER sip:ims.example", PLAIN.from);
                let register = stack.request(number, start, to, &[credentials]);
                lab.receive(source, register.replace(&own, &contact));
                answer(&mut lab, SCSCF, "REGISTER", status, fields);
            }
            let challenge = lab.last(source, "401");
            assert_eq!(
                field(&challenge, "WWW-Authenticate"),
                r#"Digest qop="auth,auth-int""#
            );

            let to = format!("\"112\" <{uri}>");
            let preferred = format!("P-Preferred-Identity: {}", stack.preferred);
            let route = "Route: <sip:127.0.0.10:6100;lr>, <sip:orig@scscf.ims.example:6060;lr>";
            let more = [
                &preferred,
                route,
                "Require: sec-agree",
                "Proxy-Require: sec-agree",
            ];
            lab.receive(
                source,
                stack.request(2, &format!("INVITE {uri}"), &to, &more),
            );
            let invite = answer(&mut lab, ECSCF[0], "INVITE", 200, "");
            assert_eq!(
                all(&invite, "P-Asserted-Identity"),
                [IDENTITIES[1], IDENTITIES[0]]
            );
            assert!(matches!(all(&invite, "Route")[..], [only] if only.contains(ECSCF[0])));
            assert!(
                !invite.contains("Require") && !invite.contains("ipsec"),
                "{invite}"
            );

            let to = format!("{to};tag=b");
            lab.receive(source, stack.request(2, "ACK sip:psap", &to, &[]));
            lab.receive(ECSCF[0], request_of_callee("INFO", ECSCF[0], &invite, ""));
            lab.receive(source, stack.request(3, "BYE sip:psap", &to, &[]));
            for (to, method) in [(ECSCF[0], "ACK"), (source, "INFO"), (ECSCF[0], "BYE")] {
                assert_eq!(lab.times(to, method), [0], "{method} after {invite}");
            }
        }
    }
}

#[test]
fn the_lifetime_and_kind_are_those_of_our_own_entry_among_many() {
    let own = format!("<sip:u@{HANDSET};transport=udp>{INSTANCE};reg-id=1");
    let others = [
        "<sip:u@127.0.1.9>;expires=9000".into(),
        format!("<sip:u@127.0.1.1:5062>{INSTANCE};expires=0"),
        format!("<sip:U@{HANDSET}>;expires=9000"),
        format!("{own};expires=0"),
        format!("<sip:u@{HANDSET};transport=udp;sos>{INSTANCE};expires=9000"),
        format!("<sip:u@{HANDSET};transport=udp>;+sip.instance=\"<urn:uuid:2>\";expires=9000"),
        format!("<sip:u@{HANDSET};transport=udp>{INSTANCE};reg-id=2;expires=9000"),
        r#""a, <b>;expires=9000" <sip:x@h>;+g.3gpp.icsi-ref="a,b""#.into(),
        "<open".into(),
    ];
    for listed in [
        format!("{own};expires=60"),
        format!(
            "sip:%75@127.000.001.001;EXPIRES=\"60\"{}",
            INSTANCE.to_uppercase()
        ),
    ] {
        for (place, separator) in (0..others.len()).flat_map(|it| [(it, ","), (it, "\r\nm: ")]) {
            let mut contacts = others.to_vec();
            contacts.insert(place, listed.clone());
            let mut lab = Lab::new();
            let fields = format!("Expires: 9000\r\nContact: {}\r\n", contacts.join(separator));
            register(&mut lab, &own, &fields);
            lab.wait(59);
            assert!(ordinary(&mut lab).is_some(), "{fields}");
            lab.wait(2);
            assert!(ordinary(&mut lab).is_none(), "{fields}");
        }
    }
}

#[test]
fn an_empty_contact_in_the_200_is_as_good_as_none() {
    let mut lab = Lab::new();
    register(&mut lab, &format!("<sip:u@{HANDSET}>"), "Contact: \r\n");
    assert!(ordinary(&mut lab).is_some());
}

#[test]
fn a_deregistration_holds_whatever_stale_contact_is_still_listed() {
    let mut lab = Lab::registered().0;
    let stale = format!("Contact: <sip:{HANDSET};transport=tcp>;expires=900\r\n");
    register(&mut lab, &format!("<sip:{HANDSET}>;expires=0"), &stale);
    assert_eq!(lab.tables().registrations, 0);
}

#[test]
fn a_refresh_keeps_what_its_200_leaves_out() {
    let contact = format!("<sip:{HANDSET}>");
    for fields in [
        "",
        "P-Associated-URI:\r\nService-Route:\r\n",
        &format!("Contact: {contact}\r\n"),
    ] {
        let mut lab = Lab::new();
        let credentials = "\r\nAuthorization: Digest username=\"private\"";
        register(&mut lab, &format!("{contact}{credentials}"), &granted());
        register(&mut lab, &contact, fields);
        assert_eq!(asserted(&mut lab, ""), IDENTITIES, "{fields}");
        assert_eq!(field(&ordinary(&mut lab).unwrap(), "Route"), ROUTE);
    }
    let (mut lab, sos) = (Lab::new(), format!("<sip:{HANDSET};sos>"));
    register(&mut lab, &sos, &format!("Contact: {sos}\r\n{}", granted()));
    register(&mut lab, &sos, &format!("Contact: {contact}\r\n"));
    assert_eq!(asserted(&mut lab, ""), IDENTITIES);
    assert_eq!(ordinary(&mut lab), None);
}

#[test]
fn an_identity_is_known_in_any_spelling_and_under_any_display_name() {
    let sip = r#""Doe, <Jo> \"x\"" <sip:5550707>"#;
    for tel in [
        "<tel:+1-555-555-0707>",
        "<tel:15555550707>",
        r#""a>,<b" <TEL:+1(555)555.0707>"#,
    ] {
        let mut lab = Lab::new();
        let associated = format!("P-Associated-URI: {sip},<tel:+2>,{tel}\r\n");
        register(&mut lab, "<sip:127.0.1.1>", &associated);
        for preferred in [
            "<tel:+15555550707>",
            "tel:1555-5550707;phone-context=ims.example",
            "<tel:%2B1.555.555.0707>",
            r#""x, <sip:5550707>" <sip:+1555555-0707@other.example;user=phone>"#,
        ] {
            let fields = format!("P-Preferred-Identity: {preferred}\r\n");
            assert_eq!(asserted(&mut lab, &fields), [tel, sip], "{preferred}");
        }
        assert_eq!(asserted(&mut lab, ""), [sip, "<tel:+2>"]);
    }
}

#[test]
fn an_ipv6_address_is_the_same_in_every_spelling() {
    let spellings = [
        "[2001:0DB8:0000:0007:0000:0000:0000:000A]:5060",
        "[2001:db8::7:0:0:0:a]",
        "[2001:db8:0:7::0.0.0.10]:5060",
    ];
    for turn in 0..spellings.len() {
        let spelt = |index: usize| spellings[(turn + index) % spellings.len()];
        let make = |method, uri, index| {
            request(method, uri, spelt(index), "")
                .replace(&format!("ID: {}", spelt(index)), "ID: c")
        };
        let mut lab = Lab::over("tcp");
        lab.receive(IPV6, make("REGISTER", "sip:ims.example", 0));
        let listed = format!("Contact: <sip:{}>;expires=60\r\n", spelt(1));
        lab.receive(SCSCF, response(&lab.last(SCSCF, "REGISTER"), 200, &listed));
        let uri = format!("sip:{}", spelt(2));
        lab.receive(SCSCF, request("MESSAGE", &uri, SCSCF, ""));
        assert_eq!(lab.times(IPV6, "MESSAGE"), [0]);

        let second = "[2001:db8:0:7::a]:40000";
        lab.receive(second, make("INVITE", CALLEE, 1));
        lab.receive(SCSCF, response(&lab.last(SCSCF, "INVITE"), 180, ""));
        lab.receive(second, make("CANCEL", CALLEE, 2));
        assert_eq!(lab.times(SCSCF, "CANCEL"), [0]);
        lab.assert_drains();
    }
}

#[test]
fn an_emergency_caller_may_send_each_request_from_another_port() {
    let mut lab = Lab::new();
    lab.receive("127.0.1.1:40001", request("INVITE", "tel:112", HANDSET, ""));
    let invite = lab.last(ECSCF[0], "INVITE");
    lab.receive(ECSCF[0], response(&invite, 200, ""));
    let ok = lab.last("127.0.1.1:40001", "200");
    let fields = format!("{ANSWERED}Route: {}\r\n", field(&ok, "Record-Route"));
    for (method, source) in [("ACK", "127.0.1.1:40002"), ("BYE", "127.0.1.1:40003")] {
        lab.receive(source, request(method, "sip:psap", HANDSET, &fields));
        assert_eq!(lab.times(ECSCF[0], method), [0]);
    }
    lab.assert_drains();
}

/// Every way to put `item` among `others`, in one field or in several.
fn lists(name: &str, head: &str, item: &str, others: [&str; 2]) -> Vec<String> {
    let repeated = format!("\r\n{}: {head}", name.to_uppercase());
    let mut lists = Vec::new();
    for place in 0..=others.len() {
        for separator in [",", " , ", ",\r\n\t", ",,", &repeated] {
            for item in [
                item.into(),
                item.to_uppercase(),
                format!("{item}{separator}{item}"),
            ] {
                let mut items = others.to_vec();
                items.insert(place, &item);
                lists.push(format!("{name}: {head}{}\r\n", items.join(separator)));
            }
        }
    }
    lists
}

/// The items of every field called `name`, with single commas between them.
fn items(message: &str, name: &str) -> String {
    let unfolded = message.replace("\r\n\t", " ").replace("Digest", "");
    let fields = unfolded.lines().filter_map(|line| line.split_once(':'));
    let values = fields.filter(|field| field.0.eq_ignore_ascii_case(name));
    let items = values.flat_map(|field| field.1.split(',')).map(str::trim);
    let items: Vec<_> = items.filter(|item| !item.is_empty()).collect();
    items.join(",")
}

#[test]
fn one_item_leaves_a_list_from_any_place_and_the_others_stay() {
    let mut lab = Lab::registered().0;
    for (name, head, item, others) in [
        ("Require", "", "sec-agree", ["sec-agreed", "x-sec-agree"]),
        ("Proxy-Require", "", "sec-agree", ["path", "PATH"]),
        ("Priority", "", "psap-callback", ["urgent", "x"]),
        (
            "Authorization",
            "Digest ",
            "integrity-protected = \"yes\"",
            ["qop=\"a,integrity-protected=b\"", "x-integrity-protected=c"],
        ),
    ] {
        for fields in lists(name, head, item, others) {
            lab.reset();
            lab.receive(
                HANDSET,
                lab.unique(request("MESSAGE", CALLEE, HANDSET, &fields)),
            );
            assert_eq!(items(&lab.last(SCSCF, "MESSAGE"), name), others.join(","));
        }
    }
    for (key, others) in [
        ("ck=\"00ff\"", ["nonce=\"ck=a,ik=b\"", "check=ik"]),
        ("ik = 00ff", ["nonce=\"ck=a,ik=b\"", "check=ik"]),
        (
            "x=\"y\" ck=00ff",
            ["nonce=a/ik+b==", "realm=\"a \\\"ck\\\"\""],
        ),
    ] {
        for fields in lists("WWW-Authenticate", "Digest ", key, others) {
            lab.reset();
            lab.receive(
                HANDSET,
                lab.unique(request("REGISTER", CALLEE, HANDSET, "")),
            );
            lab.receive(SCSCF, response(&lab.last(SCSCF, "REGISTER"), 401, &fields));
            let challenge = lab.last(HANDSET, "401");
            assert_eq!(items(&challenge, "WWW-Authenticate"), others.join(","));
        }
    }
}

#[test]
fn a_call_survives_a_180_after_its_200_and_an_answer_with_no_contact_or_tag() {
    for (uri, callee) in [(CALLEE, SCSCF), ("tel:112", ECSCF[0])] {
        for tag in [";tag=b", ""] {
            let mut lab = Lab::registered().0;
            lab.receive(HANDSET, request("INVITE", uri, HANDSET, ""));
            let invite = lab.last(callee, "INVITE");
            for status in [200, 180, 100] {
                lab.receive(callee, response(&invite, status, "").replace(";tag=b", tag));
            }
            let to = ANSWERED.replace(";tag=b", tag);
            lab.receive(HANDSET, request("ACK", uri, HANDSET, &to));
            lab.wait(400);
            lab.receive(HANDSET, request("BYE", uri, HANDSET, &to));
            lab.receive(callee, response(&lab.last(callee, "BYE"), 200, ""));
            let counts = [
                (HANDSET, "180"),
                (callee, "CANCEL"),
                (callee, "ACK"),
                (HANDSET, "200"),
            ];
            assert_eq!(
                counts.map(|(to, kind)| lab.times(to, kind).len()),
                [0, 0, 1, 2]
            );
            assert_eq!(lab.tables().dialogs, 0);
        }
    }
}

#[test]
fn a_call_outlives_many_refreshes() {
    let (mut lab, contact) = (Lab::new(), format!("<sip:{HANDSET}>"));
    let credentials = "\r\nAuthorization: Digest username=\"private\"";
    register(&mut lab, &format!("{contact}{credentials}"), &granted());
    lab.receive(HANDSET, request("INVITE", CALLEE, HANDSET, ""));
    let invite = lab.last(SCSCF, "INVITE");
    lab.receive(SCSCF, response(&invite, 200, ""));
    for credentials in [credentials, ""].repeat(5) {
        register(
            &mut lab,
            &format!("{contact}{credentials}"),
            "Expires: 600\r\n",
        );
        lab.wait(500);
    }
    lab.receive(SCSCF, request_of_callee("BYE", SCSCF, &invite, ""));
    assert_eq!(lab.times(HANDSET, "BYE").len(), 1);
    lab.assert_drains();
}
