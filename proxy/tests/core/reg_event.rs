//! Our subscription to the reg event (TS 24.229 5.2.3 to 5.2.5).

use std::time::Duration;

use mayday::internals::{Backlog, Gauge, Pressure, Time};

use crate::lab::*;

const IDENTITIES: &str = "P-Associated-URI: <tel:+15550001>, \"U\" <sip:user@ims.example>\r\n";
const USER: &str = "sip:user@ims.example";
const TEL: &str = "tel:+15550001";
const ACTIVE: &str = "active;expires=3000";

/// A registered handset, and the registrar's end of the subscription.
struct Watched {
    lab: Lab,
    subscribe: String,
    path: String,
    cseq: u32,
}

impl Watched {
    fn unanswered(settings: &[&str]) -> Self {
        let mut lab = Lab::with(settings);
        let path = lab.register(HANDSET, &format!("{IDENTITIES}Expires: 600000\r\n"));
        lab.tick();
        let subscribe = lab.last(SCSCF, "SUBSCRIBE");
        lab.reset();
        Self {
            lab,
            subscribe,
            path,
            cseq: 0,
        }
    }

    fn new() -> Self {
        let mut watched = Self::unanswered(&[]);
        watched.answer(
            200,
            "Expires: 3000\r\nContact: <sip:notifier@127.0.0.20:5080>\r\n",
        );
        watched
    }

    fn answer(&mut self, status: u16, fields: &str) {
        self.lab
            .receive(SCSCF, response(&self.subscribe, status, fields));
    }

    /// Waits for a new SUBSCRIBE, and tells after how many seconds it came.
    fn next_subscribe(&mut self) -> u64 {
        self.lab.reset();
        for seconds in 0..10_000 {
            self.lab
                .advance(Duration::from_millis(if seconds == 0 { 200 } else { 1000 }));
            if let Some(sent) = self
                .lab
                .all(SCSCF, "SUBSCRIBE")
                .find(|sent| sent.text != self.subscribe)
            {
                self.subscribe = sent.text.clone();
                return seconds;
            }
        }
        panic!("no SUBSCRIBE");
    }

    fn notification(&mut self, state: &str, body: &str) -> String {
        self.cseq += 1;
        let own = |name| field(&self.subscribe, name);
        format!(
            "NOTIFY {} SIP/2.0\r\nVia: SIP/2.0/UDP {SCSCF};branch=z9hG4bKn{cseq}\r\n\
             From: <{USER}>;tag=b\r\nTo: {}\r\nCall-ID: {}\r\nCSeq: {cseq} NOTIFY\r\n\
             Contact: <sip:notifier@{SCSCF}>\r\nEvent: reg\r\nSubscription-State: {state}\r\n\
             P-Charging-Vector: icid-value=n;orig-ioi=home\r\n\
             Content-Type: application/reginfo+xml\r\nContent-Length: {}\r\n\r\n{body}",
            own("Contact").trim_matches(['<', '>']),
            own("From"),
            own("Call-ID"),
            body.len(),
            cseq = self.cseq,
        )
    }

    fn send(&mut self, notify: &str) -> u16 {
        self.lab.receive(SCSCF, notify);
        let answer = &self.lab.sent.last().unwrap().text;
        assert_eq!(field(answer, "CSeq"), field(notify, "CSeq"));
        answer[8..11].parse().unwrap()
    }

    fn notify(&mut self, state: &str, body: &str) -> u16 {
        let notify = self.notification(state, body);
        self.send(&notify)
    }

    fn tell(&mut self, version: u32, state: &str, records: &[String]) {
        assert_eq!(self.notify(ACTIVE, &reginfo(version, state, records)), 200);
    }

    /// The MESSAGE that reaches the core when the handset prefers this identity, if any does.
    fn message(&mut self, preferred: &str) -> String {
        let fields = format!("P-Preferred-Identity: <{preferred}>\r\n");
        let message = self
            .lab
            .unique(request("MESSAGE", CALLEE, HANDSET, &fields));
        self.lab.reset();
        self.lab.receive(HANDSET, message);
        let sent = self.lab.all(SCSCF, "MESSAGE").next();
        sent.map(|sent| sent.text.clone()).unwrap_or_default()
    }

    fn asserted(&mut self, preferred: &str) -> String {
        let message = self.message(preferred);
        let value = field(&message, "P-Asserted-Identity");
        value.split(['<', '>']).nth(1).unwrap_or_default().into()
    }
}

fn reginfo(version: u32, state: &str, records: &[String]) -> String {
    format!(
        "<?xml version=\"1.0\"?>\n<reginfo xmlns=\"urn:ietf:params:xml:ns:reginfo\" \
         version=\"{version}\" state=\"{state}\">{}</reginfo>",
        records.concat()
    )
}

fn record(aor: &str, contacts: &[(&str, &str)]) -> String {
    let contacts = contacts.iter().map(|(uri, state)| {
        format!("<contact id=\"c\" state=\"{state}\" event=\"x\">\n<uri>{uri}</uri></contact>")
    });
    let contacts: String = contacts.collect();
    format!("<registration aor=\"{aor}\" id=\"r\" state=\"active\">{contacts}</registration>")
}

fn bound(aor: &str) -> String {
    record(aor, &[("sip:127.0.1.1:5060", "active")])
}

fn unbound(aor: &str) -> String {
    record(aor, &[("sip:127.0.1.1;transport=udp", "terminated")])
}

#[test]
fn the_subscribe_is_for_the_default_identity_and_asserts_our_path() {
    let Watched {
        subscribe, path, ..
    } = Watched::unanswered(&[]);
    assert!(subscribe.starts_with("SUBSCRIBE sip:user@ims.example SIP/2.0\r\n"));
    assert_eq!(field(&subscribe, "To"), "<sip:user@ims.example>");
    assert!(field(&subscribe, "From").starts_with("<sip:127.0.0.11:5060>;tag="));
    assert_eq!(field(&subscribe, "Event"), "reg");
    assert_eq!(field(&subscribe, "P-Asserted-Identity"), path);
    assert!(field(&subscribe, "Expires").parse::<u32>().unwrap() > 600_000);
    assert!(field(&subscribe, "P-Charging-Vector").contains(";orig-ioi="));
}

#[test]
fn by_policy_it_follows_the_service_route() {
    let mut lab = Lab::with(&["core.reg_event_route = 'service-route'"]);
    lab.register(HANDSET, "Service-Route: <sip:orig@127.0.0.21;lr>\r\n");
    lab.tick();
    let subscribe = lab.last("127.0.0.21:5060", "SUBSCRIBE");
    assert_eq!(field(&subscribe, "Route"), "<sip:orig@127.0.0.21;lr>");
}

#[test]
fn none_follows_a_refresh_an_emergency_registration_or_when_switched_off() {
    let mut watched = Watched::new();
    watched.lab.register(HANDSET, IDENTITIES);

    let mut off = Lab::with(&["core.reg_event = false"]);
    off.register(HANDSET, "");

    let mut sos = Lab::new();
    for (handset, granted) in [(HANDSET, ";sos"), ("127.0.1.2:5060", "")] {
        let register = request("REGISTER", "sip:ims.example", handset, "");
        sos.receive(
            handset,
            register.replace(">\r\nContent-L", ";sos>\r\nContent-L"),
        );
        let contact = format!("Contact: <sip:{handset}{granted}>;expires=600\r\n");
        sos.receive(SCSCF, response(&sos.last(SCSCF, "REGISTER"), 200, &contact));
    }
    for mut lab in [watched.lab, off, sos] {
        lab.wait(100);
        assert!(lab.tables().registrations > 0);
        assert_eq!(lab.times(SCSCF, "SUBSCRIBE"), NEVER);
    }
}

#[test]
fn it_is_refreshed_within_its_dialog_and_starts_afresh_after_481() {
    let mut watched = Watched::new();
    let call_id = field(&watched.subscribe, "Call-ID").to_owned();
    assert_eq!(watched.next_subscribe(), 2400);
    assert!(
        watched
            .subscribe
            .starts_with("SUBSCRIBE sip:notifier@127.0.0.20:5080 ")
    );
    assert_eq!(
        field(&watched.subscribe, "To"),
        "<sip:user@ims.example>;tag=b"
    );
    assert_eq!(field(&watched.subscribe, "CSeq"), "2 SUBSCRIBE");
    watched.answer(200, "Expires: 3000\r\n");
    assert_eq!(watched.notify("active;expires=1000", ""), 200);
    assert_eq!(watched.next_subscribe(), 500);

    // Any other failure leaves it valid.
    watched.answer(500, "");
    assert_eq!(watched.notify("active", ""), 200);
    assert!((60..=121).contains(&watched.next_subscribe()));
    assert_eq!(field(&watched.subscribe, "Call-ID"), call_id);
    watched.answer(200, "Expires: 10\r\n");
    watched.next_subscribe();

    let late = watched.notification(ACTIVE, "");
    watched.answer(481, "");
    assert_eq!(watched.next_subscribe(), 0);
    assert_ne!(field(&watched.subscribe, "Call-ID"), call_id);
    assert_eq!(field(&watched.subscribe, "To"), "<sip:user@ims.example>");
    assert_eq!(watched.send(&late), 481);
    watched.lab.assert_drains();
}

#[test]
fn a_notify_may_overtake_the_200_and_come_by_way_of_our_path() {
    let mut watched = Watched::unanswered(&[]);
    let route = format!(
        "Route: {}\r\nRecord-Route: <sip:127.0.0.21;lr>\r\nEvent:",
        watched.path
    );
    let notify = watched
        .notification("active;expires=100", "")
        .replace("Event:", &route);
    assert_eq!(watched.send(&notify), 200);
    let vector = field(&watched.lab.sent[0].text, "P-Charging-Vector");
    assert!(vector.starts_with("icid-value=n;orig-ioi=home;term-ioi="));
    assert_eq!(watched.send(&notify), 200);
    assert_eq!(watched.send(&notify.replace(";tag=b", ";tag=fork")), 481);
    watched.answer(200, "Expires: 3000\r\n");
    watched.lab.wait(51);
    let refresh = watched.lab.last("127.0.0.21:5060", "SUBSCRIBE");
    assert_eq!(field(&refresh, "Route"), "<sip:127.0.0.21;lr>");
}

#[test]
fn it_ends_with_the_registration() {
    let mut watched = Watched::new();
    let last = watched.notification(
        "terminated",
        &reginfo(1, "full", &[unbound(USER), unbound(TEL)]),
    );
    watched.lab.register(HANDSET, "Expires: 0\r\n");
    watched.next_subscribe();
    assert_eq!(field(&watched.subscribe, "Expires"), "0");
    assert_eq!(field(&watched.subscribe, "CSeq"), "2 SUBSCRIBE");
    watched.answer(200, "");
    assert_eq!(watched.lab.tables().subscriptions, 0);

    // Its last NOTIFY does nothing to the next registration.
    watched.lab.register(HANDSET, IDENTITIES);
    assert_eq!(watched.send(&last), 200);
    assert_eq!(watched.asserted(USER), USER);
    watched.lab.assert_drains();
}

#[test]
fn a_refusal_is_final_and_a_failure_is_retried_ever_more_slowly() {
    for status in [302, 403, 405, 489, 501] {
        let mut watched = Watched::unanswered(&[]);
        watched.answer(status, "");
        watched.lab.register(HANDSET, "Expires: 600000\r\n");
        watched.lab.wait(100_000);
        assert_eq!(watched.lab.times(SCSCF, "SUBSCRIBE"), NEVER);
        assert_eq!(watched.asserted(USER), USER);
    }
    let mut watched = Watched::unanswered(&[]);
    watched.answer(503, "Retry-After: 500 (busy)\r\n");
    assert_eq!(watched.next_subscribe(), 500);
    watched.answer(200, "Expires: 0\r\n");
    assert!(watched.next_subscribe() >= 120);
    for least in [240, 480, 960, 1920, 3840, 3840] {
        assert!((least..2 * least + 34).contains(&watched.next_subscribe()));
    }
    assert_eq!(watched.asserted(USER), USER);
    watched.lab.assert_drains();
}

#[test]
fn a_notifier_that_ends_every_subscription_is_not_flooded() {
    let mut watched = Watched::new();
    for wait in [0..1, 120..242, 240..482] {
        assert_eq!(watched.notify("terminated;reason=deactivated", ""), 200);
        assert!(wait.contains(&watched.next_subscribe()));
        watched.answer(200, "Expires: 3000\r\n");
    }
    assert_eq!(watched.notify("terminated;reason=rejected", ""), 200);
    assert_eq!(watched.lab.tables().subscriptions, 0);
    assert_eq!(watched.asserted(USER), USER);
}

#[test]
fn a_silent_registrar_has_few_at_a_time_and_a_quick_one_gets_all() {
    let mut lab = Lab::with(&["node.workers = 1"]);
    for port in 1000..1500 {
        lab.register(&format!("127.0.1.1:{port}"), "");
    }
    lab.tick();
    assert_eq!(lab.times(SCSCF, "SUBSCRIBE").len(), 128);
    for index in 0..500 {
        let subscribe = lab.all(SCSCF, "SUBSCRIBE").nth(index).unwrap().text.clone();
        lab.receive(SCSCF, response(&subscribe, 489, ""));
        lab.advance(Duration::ZERO);
    }
    assert_eq!(
        (lab.tables().subscriptions, lab.tables().registrations),
        (0, 500)
    );
}

#[test]
fn it_waits_while_the_worker_is_behind_or_the_registrar_asks_for_less() {
    let mut lab = Lab::new();
    let (mut gauge, backlog) = (
        Gauge::default(),
        Backlog {
            delay: Duration::from_millis(40),
            eighths: 0,
        },
    );
    lab.register(HANDSET, "");
    gauge.observe(Time::default(), backlog);
    lab.set_pressure(gauge.observe(Time::after_origin(Duration::from_millis(100)), backlog));
    for _ in 0..10 {
        lab.receive(HANDSET, lab.unique(request("MESSAGE", CALLEE, HANDSET, "")));
        lab.wait(1);
    }
    assert_eq!(lab.times(SCSCF, "MESSAGE")[0], 0);
    lab.set_pressure(Pressure::NONE);
    lab.wait(2);
    assert_eq!(lab.times(SCSCF, "SUBSCRIBE")[0], 110);

    let mut lab = Lab::new();
    lab.receive(HANDSET, request("REGISTER", "sip:ims.example", HANDSET, ""));
    let feedback = ";oc=1;oc-algo=\"loss\";oc-validity=30000;oc-seq=1.0";
    let ok = response(&lab.last(SCSCF, "REGISTER"), 200, "");
    lab.receive(SCSCF, ok.replace(";oc;oc-algo=\"loss\"", feedback));
    lab.wait(125);
    assert!(lab.times(SCSCF, "SUBSCRIBE")[0] >= 600);
}

#[test]
fn notifications_add_and_remove_identities() {
    const NEW: &str = "sip:a&b@ims.example";
    let mut watched = Watched::new();
    assert_eq!(watched.asserted(NEW), TEL);
    let elsewhere = record("sip:other@ims.example", &[("sip:127.0.1.9", "active")]);
    watched.tell(
        0,
        "full",
        &[bound(USER), bound("sip:a&amp;b@ims.example"), elsewhere],
    );
    assert_eq!(watched.asserted(NEW), NEW);
    assert_eq!(watched.asserted("sip:other@ims.example"), TEL);
    assert!(
        watched
            .message(USER)
            .contains("P-Asserted-Identity: \"U\" <sip:user@")
    );

    // A refresh of the registration keeps what was learnt, and so does a partial state.
    watched.lab.register(HANDSET, IDENTITIES);
    watched.tell(1, "partial", &[unbound("tel:+1-555-0001")]);
    assert_eq!(watched.asserted(NEW), NEW);
    assert_eq!(watched.asserted(TEL), USER);
    watched.tell(2, "full", &[bound(USER)]);
    assert_eq!(watched.asserted(NEW), USER);
}

#[test]
fn other_contacts_and_stale_entries_remove_nothing() {
    let mut watched = Watched::new();
    let own = "sip:127.0.1.1:5060";
    for contacts in [
        &[("sip:127.0.1.9", "terminated")][..],
        &[("sip:127.0.1.1:5060;sos", "terminated")],
        &[(own, "terminated"), (own, "active"), (own, "terminated")],
    ] {
        watched.tell(0, "full", &[record(USER, contacts)]);
        assert_eq!(watched.asserted(USER), USER);
    }
}

#[test]
fn documents_count_in_the_order_of_their_versions() {
    let mut watched = Watched::new();
    watched.tell(5, "full", &[bound(USER)]);
    watched.tell(4, "partial", &[unbound(USER)]);
    assert_eq!(watched.asserted(USER), USER);
    // What a gap hides is asked for again.
    watched.tell(7, "partial", &[unbound(USER)]);
    assert_eq!(watched.asserted(USER), TEL);
    assert_eq!(watched.next_subscribe(), 1);
}

#[test]
fn wildcarded_identities_are_matched_under_any_prefix() {
    let mut watched = Watched::new();
    let wildcarded = |identity: &str, state| {
        format!(
            "<r:registration aor='sip:any@ims.example' state='{state}'><r:contact state='active'>\
             <r:uri><![CDATA[sip:127.0.1.1]]></r:uri></r:contact><r:unknown><r:uri>x</r:uri></r:unknown>\
             <e:wildcardedIdentity>{identity}</e:wildcardedIdentity></r:registration>"
        )
    };
    let body = |version, records: &str| {
        format!(
            "<r:reginfo xmlns:r='urn:ietf:params:xml:ns:reginfo' xmlns:e='urn:3gpp:ns:extRegExp:1.0' \
             version='{version}' state='partial'>{records}</r:reginfo>"
        )
    };
    let (desks, range) = ("sip:desk!.*!@ims.example", "tel:+1666![0-9]{2}&#33;");
    let records = wildcarded(desks, "active") + &wildcarded(range, "active");
    assert_eq!(watched.notify(ACTIVE, &body(0, &records)), 200);
    for (preferred, asserted) in [
        ("sip:desk7@IMS.example;cpc=x", "sip:desk7@ims.example"),
        ("tel:+1-666-42", "tel:+166642"),
        ("sip:+166642@any.example;user=phone", "tel:+166642"),
        ("tel:+1666421", TEL),
        ("sip:desk7@other.example", TEL),
        ("sip:desk7;cpc=x@ims.example", TEL),
        ("sip:desk%0d%0aX@ims.example", TEL),
        (desks, TEL),
    ] {
        assert_eq!(watched.asserted(preferred), asserted, "for {preferred}");
    }
    let message = watched.message("sip:desk7@ims.example");
    assert_eq!(field(&message, "P-Profile-Key"), format!("<{desks}>"));
    assert_eq!(
        watched.notify(ACTIVE, &body(1, &wildcarded(desks, "terminated"))),
        200
    );
    assert_eq!(watched.asserted("sip:desk7@ims.example"), TEL);
}

#[test]
fn a_faulty_or_oversized_document_gets_400_and_changes_nothing() {
    let mut watched = Watched::new();
    let with = |more: String| reginfo(0, "full", &[unbound(USER), more]);
    for body in [
        "no XML".into(),
        with("".into()).replace("</reginfo>", ""),
        with("".into()).replace("version=\"0\"", ""),
        with("<a></b>".into()),
        with("<a>".repeat(16) + &"</a>".repeat(16)),
        with("<a/>".repeat(4096)),
        with("<registration aor='tel:1'/>".repeat(256)),
        with(bound("sip:a&#13;&#10;Evil:@ims.example")),
        with(bound(&format!("sip:{}@ims.example", "a".repeat(1024)))),
        with("".into()).replace("?>", "?><!DOCTYPE reginfo [<!ENTITY a 'b'>]>"),
    ] {
        assert_eq!(watched.notify(ACTIVE, &body), 400, "for {body}");
        assert_eq!(watched.asserted(USER), USER);
    }
}

#[test]
fn deregistration_by_the_network_leaves_time_for_the_handsets_own_notify() {
    let mut watched = Watched::new();
    let lab = &mut watched.lab;
    lab.receive(
        HANDSET,
        request("SUBSCRIBE", USER, HANDSET, "Event: reg\r\n"),
    );
    let own = lab.last(SCSCF, "SUBSCRIBE");
    lab.receive(SCSCF, response(&own, 200, "Expires: 600000\r\n"));
    watched.tell(0, "full", &[unbound(USER), unbound(TEL)]);
    assert_eq!(watched.message(USER), "");
    watched.next_subscribe();
    assert_eq!(field(&watched.subscribe, "Expires"), "0");

    let lab = &mut watched.lab;
    lab.wait(30);
    lab.receive(SCSCF, request_of_callee("NOTIFY", SCSCF, &own, ""));
    assert_eq!(lab.times(HANDSET, "NOTIFY").len(), 1);
    let route = format!("Route: {}\r\n", watched.path);
    lab.receive(SCSCF, request("INVITE", "sip:handset", SCSCF, &route));
    assert_eq!(lab.times(SCSCF, "430").len(), 1);
    lab.receive(HANDSET, request("INVITE", "tel:112", HANDSET, ""));
    assert_eq!(
        field(&lab.last(ECSCF[0], "INVITE"), "P-Asserted-Identity"),
        format!("<{TEL}>")
    );
    lab.wait(3);
    assert_eq!(lab.tables().registrations, 0);
    watched.lab.assert_drains();
}

#[test]
fn the_end_of_the_leading_identity_ends_its_set_if_nothing_more_is_to_be_told() {
    let last = "terminated;reason=noresource";
    for (subscription, state, records, left) in [
        (ACTIVE, "full", vec![unbound(USER)], ""),
        (ACTIVE, "full", vec![unbound(TEL)], ""),
        (last, "partial", vec![unbound(USER)], ""),
        (ACTIVE, "partial", vec![unbound(USER)], TEL),
        (last, "full", vec![unbound(USER), bound(TEL)], TEL),
        (last, "full", vec![unbound("sip:other@ims.example")], USER),
    ] {
        let (mut watched, body) = (Watched::new(), reginfo(0, state, &records));
        assert_eq!(watched.notify(subscription, &body), 200);
        assert_eq!(watched.asserted(USER), left, "{subscription} {body}");
    }
}

#[test]
fn a_handset_that_the_network_deregistered_can_register_again_at_once() {
    let mut watched = Watched::new();
    let body = reginfo(0, "full", &[unbound(USER), unbound(TEL)]);
    assert_eq!(watched.notify("terminated;reason=deactivated", &body), 200);
    assert_eq!(watched.lab.tables().subscriptions, 0);
    watched.lab.register(HANDSET, IDENTITIES);
    assert_eq!(watched.next_subscribe(), 0);
    watched.lab.wait(100);
    assert_eq!(watched.asserted(USER), USER);
}
