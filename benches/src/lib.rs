//! What the benches work on: a registered handset, its INVITE, and whole calls.

mod calls;

use std::net::SocketAddr;
use std::sync::Arc;

use mayday::Config;
use mayday::internals::{Engine, Flow, ListenerId, Outbox, Shared, Stages, Time, WorkerId};

pub use calls::{Calls, IN_FLIGHT};

const DOMAIN: &str = "ims.mnc001.mcc001.3gppnetwork.org";
const HANDSET: &str = "127.0.101.42:5060";
const SCSCF: &str = "127.0.0.20:5080";
const ACCESS: ListenerId = ListenerId(0);
const CALL_ID: &str = "3848276298220188511@127.0.101.42";

/// The number of an ordinary call.
pub const NORMAL: &str = "+15559999999";
/// The number of an emergency call.
pub const EMERGENCY: &str = "112";

const SDP: &str = "v=0\r\no=- 1234567890 1 IN IP4 127.0.101.42\r\ns=-\r\nc=IN IP4 127.0.101.42\r\n\
    t=0 0\r\nm=audio 49152 RTP/AVP 116 107 97 111\r\nb=AS:41\r\na=rtpmap:116 EVS/16000\r\n\
    a=rtpmap:107 AMR-WB/16000/1\r\na=fmtp:107 mode-change-capability=2\r\na=rtpmap:97 AMR/8000/1\r\n\
    a=fmtp:97 mode-change-capability=2\r\na=rtpmap:111 telephone-event/16000\r\na=ptime:20\r\n\
    a=maxptime:240\r\na=sendrecv\r\n";

/// An INVITE of about 1.1 kB to `number`.
pub fn invite(number: &str) -> Vec<u8> {
    format!(
        "INVITE sip:{number}@{DOMAIN};user=phone SIP/2.0\r\n\
         Via: SIP/2.0/UDP {HANDSET};branch=z9hG4bK5f3a9c01d27be644;rport\r\n\
         From: <sip:+15550000042@{DOMAIN}>;tag=9fxced76sl\r\n\
         To: <sip:{number}@{DOMAIN};user=phone>\r\n\
         Call-ID: {CALL_ID}\r\n\
         CSeq: 1 INVITE\r\n\
         Max-Forwards: 70\r\n\
         Route: <sip:127.0.0.10:5060;lr>, <sip:orig@{SCSCF};lr>\r\n\
         Contact: <sip:{HANDSET}>\r\n\
         P-Preferred-Identity: <sip:+15550000042@{DOMAIN}>\r\n\
         Allow: INVITE,ACK,CANCEL,BYE,OPTIONS\r\n\
         P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100070000a01\r\n\
         Accept: application/sdp,application/3gpp-ims+xml\r\n\
         Content-Type: application/sdp\r\n\
         Content-Length: {}\r\n\r\n{SDP}",
        SDP.len()
    )
    .into_bytes()
}

/// The stages that the sender of [`invite`] goes through, once it has registered.
pub fn registered_handset() -> Stages {
    let (shared, mut engine) = proxy();
    register(&mut engine, HANDSET);
    Stages::new(shared, flow(ACCESS, HANDSET), Time::default()).expect("the handset is registered")
}

/// The real core, configured as in the comparison with Kamailio.
fn proxy() -> (Arc<Shared>, Engine) {
    let config = Config::parse(include_str!("../../perf/mayday.toml"), "mayday.toml");
    let shared = Shared::new(config.expect("the configuration loads"), [1; 32]);
    let engine = Engine::new(shared.clone(), WorkerId(0), Time::default());
    (shared, engine)
}

fn flow(listener: ListenerId, remote: &str) -> Flow {
    Flow::new(
        listener,
        remote.parse::<SocketAddr>().expect("an address"),
        WorkerId(0),
    )
}

fn register(engine: &mut Engine, handset: &str) {
    let (now, mut out) = (Time::default(), Outbox::default());
    let register = format!(
        "REGISTER sip:{DOMAIN} SIP/2.0\r\nVia: SIP/2.0/UDP {handset};branch=z9hG4bK1\r\n\
         From: <sip:42@{DOMAIN}>;tag=1\r\nTo: <sip:42@{DOMAIN}>\r\nCall-ID: 1\r\nCSeq: 1 REGISTER\r\n\
         Contact: <sip:{handset}>;expires=600000\r\nContent-Length: 0\r\n\r\n"
    );
    engine.handle_message(now, flow(ACCESS, handset), register.as_bytes(), &mut out);
    let sent = out.transmits.pop().expect("the REGISTER is forwarded");
    let forwarded = String::from_utf8_lossy(&out.bytes[sent.range]).into_owned();
    let (_, fields) = forwarded.split_once("\r\n").expect("a request line");
    let ok = format!(
        "SIP/2.0 200 OK\r\nService-Route: <sip:orig@{SCSCF};lr>\r\n\
         P-Associated-URI: <sip:+15550000042@{DOMAIN}>, <tel:+15550000042>\r\n{fields}"
    );
    engine.handle_message(now, sent.flow, ok.as_bytes(), &mut out);
    engine.handle_timeout(now, &mut out);
    let sent = out.transmits.pop().expect("a SUBSCRIBE follows");
    let subscribe = String::from_utf8_lossy(&out.bytes[sent.range]).into_owned();
    let (_, fields) = subscribe.split_once("\r\n").expect("a request line");
    let refusal = format!("SIP/2.0 489 Bad Event\r\n{fields}");
    engine.handle_message(now, sent.flow, refusal.as_bytes(), &mut out);
}
