//! Listeners that are known by another name or address than their own.

use crate::harness::Transport::{Tcp, Udp};
use crate::harness::*;

const ADVERTISED: &str = r#"
    access.advertise = { "udp:$ACCESS" = "edge.lab.invalid", "tcp:$ACCESS" = "127.0.99.1:6060" }
    core.advertise = "P.lab.invalid:7060"
"#;

#[test]
fn each_side_sees_its_advertised_name_and_can_route_by_it() {
    for (access, edge) in [(Udp, "edge.lab.invalid:5060"), (Tcp, "127.0.99.1:6060")] {
        let lab = Setup {
            access,
            ..Setup::default()
        }
        .config(ADVERTISED)
        .start();
        let (handset, core) = (lab.registered(), "p.lab.invalid:7060");
        assert_eq!(host_port(uri_of(&handset.path())), core);
        let outgoing = connect(&handset, &lab.scscf, handset.invite(CALLEE));
        let incoming = connect(&lab.scscf, &handset, lab.terminating(&handset, "INVITE"));
        for (call, [near, far]) in [(outgoing, [edge, core]), (incoming, [core, edge])] {
            assert!(call.invite.values("Via")[0].contains(&format!(" {far};")));
            assert_eq!(host_port(uri_of(call.invite.header("Record-Route"))), far);
            assert_eq!(host_port(uri_of(call.ok.header("Record-Route"))), near);
            assert!(!call.caller.exchange(&call.callee, "INFO").has("Route"));
            assert!(!call.callee.exchange(&call.caller, "BYE").has("Route"));
        }
        for spelling in ["P.LAB.invalid.", &lab.core.to_string()] {
            let route = handset.path().replace(core, spelling);
            let message = lab.terminating(&handset, "MESSAGE").set("Route", route);
            assert!(!exchange(&lab.scscf, &handset, message).0.has("Route"));
        }
        let ping = handset.send(handset.request("OPTIONS", &format!("sip:{edge}")));
        handset.expect_status(&ping, 200);
        let elsewhere = handset.request("OPTIONS", "sip:edge.lab.invalid:5999");
        exchange(&handset, &lab.scscf, elsewhere);
    }
}

#[test]
fn a_route_back_to_our_own_name_needs_no_look_up() {
    let lab = Setup::over(Udp, Udp).config(ADVERTISED).start();
    let (caller, callee) = (lab.handset(), lab.registered());
    lab.register_with(&caller, caller.register(), |ok| {
        ok.set("Service-Route", callee.path())
    });
    connect(&caller, &callee, caller.invite(&callee.contact())).hang_up();
}
