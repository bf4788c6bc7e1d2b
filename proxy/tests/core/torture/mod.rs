//! RFC 4475 and RFC 5118, with no socket that a foreign address could be reached from.

mod cases;
mod trial;

use crate::lab::Lab;
use trial::{Delivery, Rig, is_of_note};

impl Rig for Lab {
    fn exchange(&mut self, from: &str, bytes: &[u8], _: usize) -> Vec<Delivery> {
        self.receive(from, bytes);
        let sent = self.sent.drain(..).map(|sent| (sent.to, sent.bytes));
        sent.filter(|(_, bytes)| is_of_note(bytes)).collect()
    }
}

#[test]
fn every_torture_message_has_its_outcome_and_leaves_nothing_behind() {
    let Some(cases) = cases::load(concat!(env!("CARGO_MANIFEST_DIR"), "/..").as_ref()) else {
        return;
    };
    let mut lab = Lab::with(&["core.trusted = '127.0.0.0/24'"]);
    trial::run(&mut lab, &cases);
    // Nor does a timer send anything to an address that a message named.
    lab.wait(300);
    assert!(lab.sent.iter().all(|sent| sent.to.starts_with("127.")));
    lab.assert_drains();
}
