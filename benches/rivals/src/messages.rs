//! Messages of a VoLTE handset and its core. They have IPv4 addresses and sip URIs only, since rsip
//! cannot split an IPv6 host from its port, and ezk-sip-types reads no other scheme.

use bytes::Bytes;

const DOMAIN: &str = "ims.mnc001.mcc001.3gppnetwork.org";
const HANDSET: &str = "10.45.0.42:6100";
const ACCESS: &str = "P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100070000a01";
const ICSI: &str = "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel\"";
const ALLOW: &str = "Allow: INVITE,ACK,CANCEL,BYE,UPDATE,PRACK,MESSAGE,REFER,NOTIFY,INFO,OPTIONS";
const AGREED: &str =
    "ipsec-3gpp;alg=hmac-sha-1-96;ealg=aes-cbc;spi-c=74618;spi-s=74619;port-c=5100;port-s=6100";

const SDP: &str = "v=0\r\no=- 1234567890 1 IN IP4 10.45.0.42\r\ns=-\r\nc=IN IP4 10.45.0.42\r\nt=0 0\r\n\
    m=audio 49152 RTP/AVP 116 107 97 111\r\nb=AS:41\r\na=rtpmap:116 EVS/16000\r\n\
    a=rtpmap:107 AMR-WB/16000/1\r\na=fmtp:107 mode-change-capability=2\r\na=rtpmap:97 AMR/8000/1\r\n\
    a=rtpmap:111 telephone-event/16000\r\na=curr:qos local none\r\na=curr:qos remote none\r\n\
    a=des:qos mandatory local sendrecv\r\na=ptime:20\r\na=maxptime:240\r\na=sendrecv\r\n";

/// Each message, with its name.
pub fn all() -> [(&'static str, Bytes); 5] {
    let via = |branch| format!("Via: SIP/2.0/UDP {HANDSET};branch=z9hG4bK{branch};rport");
    let call = format!(
        "From: \"Alice\" <sip:+15550000042@{DOMAIN}>;tag=9fxced76sl\n\
         Call-ID: 3848276298220188511@10.45.0.42\n\
         To: <sip:+15559999999@{DOMAIN};user=phone>"
    );
    let route = format!("<sip:10.0.0.10:6100;lr>, <sip:orig@scscf.{DOMAIN}:5080;lr>");
    let in_dialog = |method, cseq, branch| {
        format!(
            "{method} sip:callee@10.46.3.7:5060 SIP/2.0\n{}\nMax-Forwards: 70\nRoute: {route}\n\
             {call};tag=a6c85cf314159\nCSeq: {cseq} {method}",
            via(branch)
        )
    };
    let invite = format!(
        "INVITE sip:+15559999999@{DOMAIN};user=phone SIP/2.0\n{}\nMax-Forwards: 70\nRoute: {route}\n\
         {call}\nCSeq: 1 INVITE\nContact: <sip:{HANDSET}>;{ICSI}\nAccept-Contact: *;{ICSI}\n\
         P-Preferred-Identity: <sip:+15550000042@{DOMAIN}>\n\
         P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mmtel\n{ACCESS}\n\
         P-Early-Media: supported\nSecurity-Verify: {AGREED}\nRequire: sec-agree\n\
         Proxy-Require: sec-agree\nSupported: 100rel,precondition,timer\nSession-Expires: 1800\n\
         {ALLOW}\nAccept: application/sdp,application/3gpp-ims+xml\nUser-Agent: Handset/14.2\n\
         Content-Type: application/sdp",
        via("5f3a9c01d27be644")
    );
    let register = format!(
        "REGISTER sip:{DOMAIN} SIP/2.0\n{}\nMax-Forwards: 70\n\
         From: <sip:001010000000042@{DOMAIN}>;tag=4fa3b2c1\nTo: <sip:001010000000042@{DOMAIN}>\n\
         Call-ID: 7712093365402817@10.45.0.42\nCSeq: 2 REGISTER\n\
         Contact: <sip:{HANDSET}>;+sip.instance=\"<urn:gsma:imei:35209900-176148-0>\";{ICSI}\n\
         Expires: 600000\n\
         Authorization: Digest username=\"001010000000042@{DOMAIN}\",realm=\"{DOMAIN}\",\
         uri=\"sip:{DOMAIN}\",nonce=\"I1U8vpY3qJ0hiuZNrke/NVXzKLQ1d7m5Sp/6w1Tfr7M=\",\
         algorithm=AKAv1-MD5,response=\"6629fae49393a05397450978507c4ef1\"\n\
         Security-Client: {AGREED}\nSecurity-Verify: {AGREED}\nRequire: sec-agree\n\
         Proxy-Require: sec-agree\nSupported: path,gruu\n{ACCESS}\n{ALLOW}\nUser-Agent: Handset/14.2",
        via("0b71e4a9c3d85f26")
    );
    let ok = format!(
        "SIP/2.0 200 OK\nVia: SIP/2.0/UDP 10.0.0.10:5060;branch=z9hG4bKa81f03c6d92e47b5c0de\n\
         {}=6100;received=10.45.0.42\nRecord-Route: <sip:scscf.{DOMAIN}:5080;lr>\n\
         Record-Route: <sip:10.0.0.10:5060;lr>\n{call};tag=a6c85cf314159\nCSeq: 1 INVITE\n\
         Contact: <sip:callee@10.46.3.7:5060>;{ICSI}\n\
         P-Asserted-Identity: <sip:+15559999999@{DOMAIN}>\n\
         P-Charging-Vector: icid-value=5c1e9a7740b2d368;orig-ioi=visited.example;term-ioi={DOMAIN}\n\
         Require: timer\nSession-Expires: 1800;refresher=uac\n{ALLOW}\nContent-Type: application/sdp",
        via("5f3a9c01d27be644")
    );
    let bye = format!(
        "{}\nReason: SIP;cause=200;text=\"User hung up\"\n{ACCESS}\nSecurity-Verify: {AGREED}",
        in_dialog("BYE", 2, "e29d6b1470ac83f5")
    );
    [
        ("INVITE", message(&invite, SDP)),
        ("REGISTER", message(&register, "")),
        ("200", message(&ok, SDP)),
        ("ACK", message(&in_dialog("ACK", 1, "c47e02b8915fd3a6"), "")),
        ("BYE", message(&bye, "")),
    ]
}

fn message(lines: &str, body: &str) -> Bytes {
    let (lines, length) = (lines.replace('\n', "\r\n"), body.len());
    format!("{lines}\r\nContent-Length: {length}\r\n\r\n{body}").into()
}
