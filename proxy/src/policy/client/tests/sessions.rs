//! What the PCRF is told of a call, and what its answers mean.

use super::*;

#[test]
fn the_pcrf_hears_of_answered_changes_one_at_a_time() {
    let mut bench = Bench::new(1);
    let id = bench.open(false, None);
    bench.expect(0, []);
    bench.describe(id, true, false, OFFER);
    let first = bench.one(0, command::AA);
    assert_eq!(first.number(avp::SERVICE_INFO_STATUS), Some(1));
    assert_eq!(
        (
            first.text(avp::DESTINATION_REALM),
            first.text(avp::DESTINATION_HOST)
        ),
        (Some("epc"), None)
    );
    bench.describe(id, false, false, &format!("{ANSWER}a=inactive\r\n"));
    bench.describe(id, false, false, ANSWER);
    bench.expect(0, []);
    bench.answer(0, &first, 2001);
    let update = bench.serve(0, command::AA, 2001);
    assert_eq!(update.text(avp::DESTINATION_HOST), Some("pcrf0.epc"));
    assert_eq!(
        [avp::SERVICE_INFO_STATUS, avp::RX_REQUEST_TYPE].map(|kind| update.number(kind)),
        [Some(0), Some(1)]
    );
    assert_eq!(update.statuses(), [2]);

    bench.describe(id, false, false, &format!("o=- 1 2\r\n{ANSWER}"));
    bench.describe(id, true, true, &[OFFER, VIDEO].concat());
    bench.expect(0, []);
    for (from_handset, direction, status) in [
        (true, "sendonly", 0),
        (true, "recvonly", 1),
        (false, "inactive", 3),
    ] {
        let [offer, answer] = if from_handset {
            [OFFER, ANSWER]
        } else {
            [ANSWER, OFFER]
        };
        bench.describe(
            id,
            from_handset,
            true,
            &format!("{offer}a={direction}\r\n{VIDEO}"),
        );
        bench.expect(0, []);
        bench.describe(id, !from_handset, false, &[answer, NO_VIDEO].concat());
        assert_eq!(bench.serve(0, command::AA, 2001).statuses(), [status, 4]);
    }
    bench.close(id);
    let str = bench.serve(0, command::SESSION_TERMINATION, 2001);
    assert_eq!(str.text(avp::SESSION_ID), Some("pcscf.ims;1;2;1.1"));
    assert!(bench.events().is_empty());
    bench.assert_empty();
}

#[test]
fn filters_follow_rtcp_and_tcp_and_codec_data_holds_no_key() {
    let mut bench = Bench::new(1);
    let keys =
        "k=clear:secret\r\na=crypto:1 X inline:secret\r\na=key-mgmt:secret\r\na=ice-pwd:secret\r\n";
    let more = "m=message 9 TCP/MSRP *\r\nm=video 65535 RTP/AVPF 97\r\nc=IN IP6 2001:db8::1\r\na=rtcp-mux\r\n";
    let id = bench.open(false, Some(&format!("{OFFER}{keys}a=rtcp:4444\r\n{more}")));
    bench.describe(
        id,
        false,
        false,
        &format!("{ANSWER}m=message 2855 TCP/MSRP *\r\n{VIDEO}"),
    );
    let aar = bench.one(0, command::AA);
    assert!(!aar.0.escape_ascii().to_string().contains("secret"));
    let rules: Vec<_> = (aar.media().into_iter())
        .flat_map(|media| media.all(avp::MEDIA_SUB_COMPONENT))
        .flat_map(|flows| flows.group().all(avp::FLOW_DESCRIPTION))
        .map(|rule| str::from_utf8(rule.data).unwrap())
        .collect();
    let expected = [
        "permit out 17 from 10.9.9.9 to 10.0.0.1 4000",
        "permit in 17 from 10.0.0.1 to 10.9.9.9 6000",
        "permit out 17 from 10.9.9.9 to 10.0.0.1 4444",
        "permit in 17 from 10.0.0.1 to 10.9.9.9 6001",
        "permit out 6 from 10.9.9.9 to 10.0.0.1",
        "permit in 6 from 10.0.0.1 to 10.9.9.9 2855",
        "permit out 17 from any to 2001:db8::1 65535",
        "permit in 17 from any to 10.9.9.9 7000",
        "permit in 17 from any to 10.9.9.9 7001",
    ];
    assert_eq!(rules, expected);
}

#[test]
fn no_description_makes_a_large_request() {
    let mut bench = Bench::new(1);
    let sdp = format!("{VIDEO}a=fmtp:{}\r\n", "x".repeat(400)).repeat(37);
    let id = bench.open(false, Some(&sdp));
    bench.describe(id, false, false, &sdp);
    let aar = bench.one(0, command::AA);
    assert_eq!(aar.media().len(), sdp::MAX_MEDIA);
    assert!(aar.0.len() < 16 << 10);
}

#[test]
fn identities_outlast_a_close_and_come_empty_on_any_failure() {
    let mut bench = Bench::new(1);
    let id = bench.open(true, None);
    bench.close(id);
    let aar = bench.one(0, command::AA);
    assert_eq!(
        (
            aar.number(avp::AF_REQUESTED_DATA),
            aar.text(avp::SERVICE_URN)
        ),
        (Some(1), Some("sos"))
    );
    bench.answer_with(0, &aar, 2001, |avps| {
        avps.subscription_id(0, "155");
        avps.subscription_id(1, "00101");
        avps.group(avp::USER_EQUIPMENT_INFO_EXTENSION, |info| {
            info.bytes(avp::USER_EQUIPMENT_INFO_IMEI, "35")
        });
    });
    assert_eq!(bench.events(), ["00101/155/35"]);
    bench.serve(0, command::SESSION_TERMINATION, 2001);

    let id = bench.open(true, None);
    bench.close(id);
    bench.serve(0, command::AA, 5065);
    bench.expect(0, []);
    assert_eq!(bench.events(), ["//"]);
    bench.client.handle_closed(bench.now, 0, "reset");
    let id = bench.open(true, None);
    assert_eq!(bench.events(), ["//"]);
    bench.close(id);
    bench.assert_empty();
}

#[test]
fn only_a_normal_call_without_a_final_authorisation_is_refused() {
    let mut bench = Bench::new(1);
    let id = bench.open(false, Some(OFFER));
    bench.serve(0, command::AA, 2001);
    bench.describe(id, false, false, ANSWER);
    bench.serve(0, command::AA, 5063);
    assert_eq!(bench.events(), ["Refused"]);
    bench.close(id);
    assert_eq!(
        bench
            .serve(0, command::SESSION_TERMINATION, 2001)
            .number(avp::TERMINATION_CAUSE),
        Some(4)
    );

    let id = bench.call(false);
    bench.describe(id, false, false, ANSWER);
    bench.serve(0, command::AA, 5063);
    bench.client.local.config.refuses_on_failure = false;
    bench.open(false, Some(OFFER));
    bench.serve(0, command::AA, 5063);
    assert!(bench.events().is_empty());
}
