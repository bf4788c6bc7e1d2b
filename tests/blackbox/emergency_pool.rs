//! Choosing among E-CSCFs: priority, weight and health.

use crate::harness::*;

const SOS: &str = "urn:service:sos";
const PROBES: &str = "emergency = { probe_interval = '300ms', failover_after = '2s' }";

/// Sends an emergency MESSAGE, which the first E-CSCF to get it accepts. Tells which that was.
fn first_choice(lab: &Lab, handset: &Handset) -> usize {
    let (index, message) = Party::first_to_receive(&lab.ecscf, &handset.send(handset.message(SOS)));
    lab.ecscf[index].answer(&message, 200);
    handset.expect_status(&message, 200);
    index
}

fn is_probe(message: &Sip) -> bool {
    message.status().is_none() && message.method() == "OPTIONS"
}

fn answer_probes(ecscf: &Party) {
    while let Some(probe) = ecscf.try_receive(is_probe) {
        ecscf.answer(&probe, 200);
    }
}

/// Leaves the probes of `silent` unanswered until it must have missed three, and answers the rest.
fn miss_probes(lab: &Lab, silent: &[usize]) {
    let start = std::time::Instant::now();
    let mut missed = [0; 2];
    eventually("unanswered probes", || {
        for (index, ecscf) in lab.ecscf[..2].iter().enumerate() {
            match silent.contains(&index) {
                true => missed[index] += usize::from(ecscf.try_receive(is_probe).is_some()),
                false => answer_probes(ecscf),
            }
        }
        // A probe may count as missed only when the next is due, or after `failover_after`.
        (silent.iter().all(|index| missed[*index] > 5) && start.elapsed().as_secs() >= 4)
            .then_some(())
    });
}

#[test]
fn the_lowest_priority_is_tried_first_and_each_ecscf_once() {
    let lab = Lab::with(
        "emergency.ecscf = [{ uri = '$ECSCF0', priority = 30, weight = 100 }, \
         { uri = '$ECSCF1', priority = 5 }, { uri = '$ECSCF2', priority = 10 }]",
    );
    let handset = lab.handset();
    let sent = handset.send(handset.invite(SOS));
    for expected in [1, 2, 0] {
        let (index, invite) = Party::first_to_receive(&lab.ecscf, &sent);
        assert_eq!(index, expected);
        lab.ecscf[index].answer(&invite, 480);
        lab.ecscf[index].expect_in_call(&sent, "ACK");
    }
    handset.expect_status(&sent, 380);
    lab.assert_no_more_of(&handset, &sent);
}

#[test]
fn equals_share_the_calls_by_weight() {
    let lab = Lab::with(
        "emergency.ecscf = [{ uri = '$ECSCF0', weight = 1 }, { uri = '$ECSCF1', weight = 3 }, \
         { uri = '$ECSCF2', priority = 2, weight = 100 }]",
    );
    let mut counts = [0; 3];
    for handset in [(); 8].map(|()| lab.handset()) {
        for _ in 0..50 {
            counts[first_choice(&lab, &handset)] += 1;
        }
    }
    // Even a random choice strays this far from 100 less than once in ten million runs.
    assert!(
        (50..150).contains(&counts[0]) && counts[2] == 0,
        "{counts:?}"
    );
}

#[test]
fn an_ecscf_that_misses_probes_is_passed_over_until_it_answers_one() {
    let lab = Lab::with(PROBES);
    let handset = lab.handset();
    let probe = lab.ecscf[0].receive("a probe", is_probe);
    assert_eq!(host_port(probe.uri()), lab.ecscf[0].address.to_string());
    assert!(parameter(probe.header("From"), "tag").is_some() && probe.has("Max-Forwards"));
    miss_probes(&lab, &[0]);
    assert_eq!(first_choice(&lab, &handset), 1);

    eventually("the first E-CSCF to be chosen again", || {
        lab.ecscf[..2].iter().for_each(answer_probes);
        (first_choice(&lab, &handset) == 0).then_some(())
    });
}

#[test]
fn with_all_marked_down_each_is_still_tried() {
    let lab = Lab::with(PROBES);
    let handset = lab.handset();
    miss_probes(&lab, &[0, 1]);
    let sent = handset.send(handset.invite(SOS));
    lab.ecscf[0].answer(&lab.ecscf[0].expect(&sent), 480);
    Call::accept(&handset, &lab.ecscf[1], lab.ecscf[1].expect(&sent)).hang_up();
}

#[test]
fn an_ecscf_that_missed_three_calls_is_the_last_resort() {
    let lab = Lab::with("emergency.failover_after = '2s'");
    let handsets = lab.emergency_callers();
    let missed = handsets
        .each_ref()
        .map(|handset| handset.send(handset.invite(SOS)));
    for (handset, sent) in handsets.iter().zip(&missed) {
        Call::accept(handset, &lab.ecscf[1], lab.ecscf[1].expect(sent));
    }

    let handset = lab.handset();
    let (index, invite) = Party::first_to_receive(&lab.ecscf, &handset.send(handset.invite(SOS)));
    assert_eq!(index, 1);
    lab.ecscf[1].answer(&invite, 480);
    Call::accept(&handset, &lab.ecscf[0], lab.ecscf[0].expect(&invite));
    assert_eq!(first_choice(&lab, &handset), 0, "an answer marks it up");
}
