//! The bytes of a REGISTER that awaits its response, for an upgrade.

use super::{Registering, Subscriber};
use crate::ipsec::Negotiation;
use crate::security::agreement::Agreement;
use crate::state::codec::{Field, Reader, write_fields};

impl Field for Registering {
    fn write(&self, out: &mut Vec<u8>) {
        let Subscriber { private, public } = self.subscriber;
        write_fields!(out, self.id, self.sos, self.is_removal, private, public);
        write_fields!(out, self.direct, self.sent_by, self.answers_challenge);
        write_fields!(out, self.resynchronises, self.agreement);
    }

    fn read(input: &mut Reader) -> Option<Self> {
        Some(Self {
            id: input.get()?,
            sos: input.get()?,
            is_removal: input.get()?,
            subscriber: Subscriber {
                private: input.get()?,
                public: input.get()?,
            },
            direct: input.get()?,
            sent_by: input.get()?,
            answers_challenge: input.get()?,
            resynchronises: input.get()?,
            agreement: input.get()?,
        })
    }
}

impl Field for Agreement {
    fn write(&self, out: &mut Vec<u8>) {
        match *self {
            Self::None => write_fields!(out, 0_u8),
            Self::Offered(client) => write_fields!(out, 1_u8, client),
            Self::Verified(client) => write_fields!(out, 2_u8, client),
            Self::Ipsec(ipsec) => {
                write_fields!(out, 3_u8, ipsec.proposal, ipsec.carrier);
                write_fields!(out, ipsec.is_initial, ipsec.is_protected);
            }
        }
    }

    fn read(input: &mut Reader) -> Option<Self> {
        Some(match input.get::<u8>()? {
            0 => Self::None,
            1 => Self::Offered(input.get()?),
            2 => Self::Verified(input.get()?),
            3 => Self::Ipsec(Negotiation {
                proposal: input.get()?,
                carrier: input.get()?,
                is_initial: input.get()?,
                is_protected: input.get()?,
            }),
            _ => return None,
        })
    }
}
