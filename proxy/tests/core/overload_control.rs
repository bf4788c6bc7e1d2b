//! RFC 7339 and RFC 7415, as the core's client and as its server.

use std::time::Duration;

use mayday::internals::Pressure;

use crate::lab::{ANSWERED, CALLEE, ECSCF, HANDSET, Lab, SCSCF, field, request, response};
use crate::shedding::pressure;

const OFFER: &str = r#";oc;oc-algo="loss""#;
const STOP: &str = r#";oc=100;oc-algo="loss";oc-validity=60000;oc-seq=1.0"#;

/// Sends a new request, and tells whether it went on. If not, it must have been refused.
fn passes(lab: &mut Lab, from: &str, request: String) -> bool {
    lab.reset();
    lab.receive(from, lab.unique(request));
    let passes = lab.sent.iter().any(|sent| sent.to != from);
    assert_eq!(lab.times(from, "503").len(), usize::from(!passes));
    passes
}

fn messages_passed(lab: &mut Lab, count: usize) -> usize {
    let message = || request("MESSAGE", CALLEE, HANDSET, "");
    (0..count)
        .filter(|_| passes(lab, HANDSET, message()))
        .count()
}

/// A lab with a call that rings, and a function that repeats the 180 with feedback.
fn in_call(settings: &[&str]) -> (Lab, impl Fn(&mut Lab, &str) + use<>) {
    let mut lab = Lab::with(settings);
    lab.register(HANDSET, "");
    lab.receive(HANDSET, request("INVITE", CALLEE, HANDSET, ""));
    let ringing = response(&lab.last(SCSCF, "INVITE"), 180, "");
    let tell = move |lab: &mut Lab, feedback: &str| {
        let via = field(&ringing, "Via");
        lab.receive(
            SCSCF,
            ringing.replace(via, &(via.replace(OFFER, "") + feedback)),
        );
    };
    tell(&mut lab, OFFER);
    (lab, tell)
}

/// Sends a request within that call, and tells whether it went on.
fn passes_in_call(lab: &mut Lab, method: &str, number: usize) -> bool {
    lab.reset();
    let text = request(method, CALLEE, HANDSET, ANSWERED);
    lab.receive(
        HANDSET,
        text.replace("z9hG4bK", &format!("z9hG4bK{number}")),
    );
    !lab.times(SCSCF, method).is_empty()
}

#[test]
fn a_rate_is_offered_only_on_request() {
    let (lab, _) = in_call(&["core.offer_rate = true"]);
    let invite = lab.last(SCSCF, "INVITE");
    assert!(field(&invite, "Via").ends_with(r#";oc;oc-algo="loss,rate""#));
}

#[test]
fn a_loss_holds_back_that_share_with_a_stateless_503_until_it_expires() {
    let (mut lab, tell) = in_call(&[]);
    assert!(field(&lab.last(SCSCF, "INVITE"), "Via").ends_with(OFFER));
    tell(&mut lab, r#";oc=30;oc-algo="loss";oc-seq=1.0"#);
    let before = lab.tables().transactions;
    assert_eq!(messages_passed(&mut lab, 100), 70);
    assert_eq!(lab.tables().transactions, before + 70);
    assert_ne!(field(&lab.last(HANDSET, "503"), "Retry-After"), "");
    lab.advance(Duration::from_millis(499));
    assert_eq!(messages_passed(&mut lab, 10), 7);
    lab.advance(Duration::from_millis(1));
    assert_eq!(messages_passed(&mut lab, 10), 10);
    lab.assert_drains();
}

#[test]
fn only_whole_feedback_with_a_higher_sequence_number_counts() {
    let (mut lab, tell) = in_call(&[]);
    for (feedback, passed) in [
        (";oc=50;oc-validity=9000;oc-seq=1282321615.781", 5),
        (";oc=100;oc-seq=1282321615.781", 5),
        (";oc=100;oc-seq=1282321615.7809", 5),
        (";oc=100", 5),
        (";oc=101;oc-seq=1282321616.0", 5),
        (";oc=x;oc-seq=1282321616.0", 5),
        (";oc=100;oc-seq=99999999999999999999.0", 5),
        (r#";oc=100;oc-algo="other";oc-seq=1282321616.0"#, 5),
        (" ; OC = 100 ;OC-SEQ=1282321615.79", 0),
        (";oc=100;oc-validity=0;oc-seq=1282321616.0", 10),
        (";oc=100;oc-seq=1282321615.8", 10),
    ] {
        tell(&mut lab, feedback);
        assert_eq!(messages_passed(&mut lab, 10), passed, "{feedback}");
    }
    // A server that has restarted.
    lab.wait(1);
    tell(&mut lab, STOP);
    assert_eq!(messages_passed(&mut lab, 10), 0);
}

#[test]
fn a_rate_is_for_all_workers_together() {
    let (mut lab, tell) = in_call(&[]);
    let handsets: Vec<_> = (2..10).map(|host| format!("127.0.1.{host}:5060")).collect();
    handsets
        .iter()
        .for_each(|handset| _ = lab.register(handset, ""));
    tell(
        &mut lab,
        r#";oc=20;oc-algo="rate";oc-validity=60000;oc-seq=1.0"#,
    );
    let mut passed = 0;
    for _ in 0..200 {
        for handset in &handsets {
            passed += usize::from(passes(
                &mut lab,
                handset,
                request("MESSAGE", CALLEE, handset, ""),
            ));
        }
        lab.advance(Duration::from_millis(25));
    }
    // Five seconds, and the tolerance of the bucket.
    assert_eq!(passed, 100 + 4);
}

#[test]
fn new_requests_are_held_back_before_those_within_a_call() {
    for feedback in [r#";oc=40;oc-algo="loss""#, r#";oc=60;oc-algo="rate""#] {
        let (mut lab, tell) = in_call(&[]);
        tell(
            &mut lab,
            &format!("{feedback};oc-validity=60000;oc-seq=1.0"),
        );
        let mut new = 0;
        for number in 0..500 {
            assert!(passes_in_call(&mut lab, "INFO", number), "{feedback}");
            new += messages_passed(&mut lab, 1);
            lab.advance(Duration::from_millis(20));
        }
        assert!((100..=105).contains(&new), "{feedback}: {new}");
        // With nothing else to hold back, they are too.
        let passed = (500..600).filter(|&number| passes_in_call(&mut lab, "INFO", number));
        assert!(passed.count() < 70, "{feedback}");
    }
}

#[test]
fn emergencies_and_the_end_of_a_call_are_exempt_and_other_peers_untouched() {
    for feedback in [STOP, r#";oc=0;oc-algo="rate";oc-seq=1.0"#] {
        let (mut lab, tell) = in_call(&[]);
        let other = "127.0.1.2:5060";
        lab.register(other, "Service-Route: <sip:127.0.0.20:5081;lr>\r\n");
        tell(&mut lab, feedback);
        assert!(passes(
            &mut lab,
            other,
            request("MESSAGE", CALLEE, other, "")
        ));
        let register = request("REGISTER", "sip:ims.example", HANDSET, "");
        assert!(!passes(&mut lab, HANDSET, register.clone()));
        assert!(passes(
            &mut lab,
            HANDSET,
            register.replace("5060>", "5060;sos>")
        ));
        for _ in 0..2 {
            assert!(passes(
                &mut lab,
                HANDSET,
                request("INVITE", "tel:112", HANDSET, "")
            ));
            let ringing = response(&lab.last(ECSCF[0], "INVITE"), 180, "");
            lab.receive(ECSCF[0], ringing.replace(OFFER, feedback));
        }
        assert!(!passes_in_call(&mut lab, "INFO", 0));
        assert!(passes_in_call(&mut lab, "BYE", 0));
    }
}

#[test]
fn a_handset_is_neither_told_nor_obeyed() {
    let (mut lab, path) = Lab::registered();
    let with = |text: String, params: &str| text.replace(";rport", &format!("{params};rport"));
    lab.receive(HANDSET, with(request("INVITE", CALLEE, HANDSET, ""), OFFER));
    let invite = lab.last(SCSCF, "INVITE");
    assert_eq!(invite.matches(";oc;").count(), 1);
    lab.receive(SCSCF, with(response(&invite, 200, ""), STOP));

    let fields = format!("Route: {path}\r\nVia: SIP/2.0/UDP 127.0.0.21{OFFER}\r\n");
    lab.receive(
        SCSCF,
        with(request("MESSAGE", CALLEE, SCSCF, &fields), OFFER),
    );
    assert!(lab.all(HANDSET, "").all(|sent| !sent.text.contains(";oc")));
    let ok = response(&lab.last(HANDSET, "MESSAGE"), 200, "");
    lab.receive(HANDSET, ok.replace(";branch", &format!("{STOP};branch")));
    assert!(!lab.last(SCSCF, "200").contains("oc=100"));
    assert!(passes(
        &mut lab,
        SCSCF,
        request("MESSAGE", CALLEE, SCSCF, &fields)
    ));
    assert_eq!(messages_passed(&mut lab, 10), 10);
}

/// The Via of the first response to a call from the core whose own has `offer`.
fn told(lab: &mut Lab, path: &str, offer: &str) -> String {
    let invite = request("INVITE", CALLEE, SCSCF, &format!("Route: {path}\r\n"));
    lab.reset();
    lab.receive(SCSCF, lab.unique(invite.replace(";rport", offer)));
    field(&lab.last(SCSCF, ""), "Via").into()
}

#[test]
fn the_core_is_asked_for_more_loss_while_its_requests_are_shed_and_then_for_none() {
    let (mut lab, path) = Lab::registered();
    let none = r#";oc=0;oc-algo="loss";oc-validity=0;oc-seq=40.000"#;
    assert!(told(&mut lab, &path, r#";oc;oc-algo="rate,loss""#).ends_with(none));
    lab.receive(HANDSET, response(&lab.last(HANDSET, "INVITE"), 180, ""));
    let via = field(&lab.last(SCSCF, "180"), "Via").to_owned();
    assert!(
        via.ends_with(none) && via.matches(";oc-algo").count() == 1,
        "{via}"
    );
    for offer in ["", r#";oc;oc-algo="rate""#] {
        assert!(!told(&mut lab, &path, offer).contains(";oc"));
    }

    lab.set_pressure(pressure(60));
    for (step, percent) in (1..).zip([25, 44, 58, 69, 77, 83, 88, 91, 94]) {
        lab.advance(Duration::from_millis(100));
        let expected =
            format!(r#";oc={percent};oc-algo="loss";oc-validity=500;oc-seq=40.{step}00"#);
        // Once in a step is all that counts, and a long run of requests would have one served.
        for _ in 0..if step < 3 { 2 } else { 1 } {
            let via = told(&mut lab, &path, OFFER);
            assert!(via.ends_with(&expected), "{via}");
        }
    }
    lab.set_pressure(Pressure::NONE);
    lab.advance(Duration::from_millis(600));
    assert!(told(&mut lab, &path, OFFER).contains(";oc=44;"));
    lab.advance(Duration::from_millis(500));
    assert!(told(&mut lab, &path, OFFER).contains(";oc-validity=0;"));
}

#[test]
fn switched_off_it_neither_offers_nor_obeys_nor_tells() {
    let (mut lab, tell) = in_call(&["core.overload_control = false"]);
    assert!(!lab.last(SCSCF, "INVITE").contains(";oc"));
    tell(&mut lab, STOP);
    assert_eq!(messages_passed(&mut lab, 10), 10);
    let path = lab.register(HANDSET, "");
    assert!(!told(&mut lab, &path, OFFER).contains(";oc"));
}
