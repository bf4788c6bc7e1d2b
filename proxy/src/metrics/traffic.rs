//! What became of requests.

use std::time::Duration;

use mayday_sip::Method;

use super::Cell;

/// Declares an enum whose variants are the values of a label.
macro_rules! label {
    ($(#[$doc:meta])* $name:ident { $($variant:ident $label:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub(crate) enum $name {
            $($variant,)*
        }

        impl $name {
            pub(crate) const ALL: &[(Self, &str)] = &[$((Self::$variant, $label),)*];
        }
    };
}

label! {
    /// The class of a request.
    Kind { Register "register", Call "call", InDialog "in_dialog", Other "other", }
}

label! {
    /// What we did with a request. One is shed for want of time or room, and dropped without an answer.
    Fate { Forwarded "forwarded", Answered "answered", Refused "refused", Shed "shed", Dropped "dropped", }
}

label! {
    /// How an emergency INVITE that went to the E-CSCFs ended.
    Ending { Answered "answered", Cancelled "cancelled", Redirected "redirected", Failed "failed", }
}

/// The upper bounds of the buckets of emergency set-up time, in milliseconds.
pub(crate) const SETUP_BOUNDS: [u64; 13] = [
    1, 5, 10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 30_000,
];

impl Kind {
    pub(crate) fn of(method: Method, is_in_dialog: bool) -> Self {
        match method {
            Method::Register => Self::Register,
            _ if is_in_dialog => Self::InDialog,
            Method::Invite => Self::Call,
            _ => Self::Other,
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Traffic {
    requests: [[[Cell; Fate::ALL.len()]; Kind::ALL.len()]; 2],
    /// Final responses to REGISTER, from 2xx to 6xx.
    pub(crate) register_responses: [Cell; 5],
    pub(crate) emergency_calls: [Cell; Ending::ALL.len()],
    /// Not cumulative. The last has no bound.
    pub(crate) setups: [Cell; SETUP_BOUNDS.len() + 1],
    pub(crate) setup_micros: Cell,
}

impl Traffic {
    pub(crate) fn requests(&self, emergency: bool, kind: Kind, fate: Fate) -> &Cell {
        &self.requests[usize::from(emergency)][kind as usize][fate as usize]
    }

    pub(crate) fn note_setup(&self, time: Duration) {
        let bucket = SETUP_BOUNDS.partition_point(|&bound| Duration::from_millis(bound) < time);
        self.setups[bucket].increment();
        (self.setup_micros).set(self.setup_micros.get() + time.as_micros() as u64);
    }
}
