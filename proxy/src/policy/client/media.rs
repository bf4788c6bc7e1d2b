//! The offers and answers of a call, and the Media-Component-Descriptions that follow from them
//! (TS 29.213 6.2, TS 29.214 5.3.16).

use std::net::IpAddr;

use mayday_diameter::{Writer, avp, flow_status, flow_usage};

use super::sdp::{self, Media};
use crate::policy::Description;

pub(super) const HANDSET: usize = 0;
pub(super) const FAR_PARTY: usize = 1;

#[derive(Default)]
pub(super) struct Negotiation {
    /// What holds, by party.
    pub(super) current: [Option<Box<[Media]>>; 2],
    pub(super) offerer: usize,
    /// A later offer that waits for its answer, and whose it is.
    proposed: Option<(usize, Box<[Media]>)>,
}

impl Negotiation {
    /// Returns whether the PCRF has something new to learn.
    pub(super) fn handle(&mut self, description: &Description) -> bool {
        let party = if description.from_handset {
            HANDSET
        } else {
            FAR_PARTY
        };
        let media = sdp::read(&description.sdp);
        if description.is_proposed && self.is_answered() {
            self.proposed = Some((party, media));
            return false;
        }
        let before = self.current.clone();
        if description.is_proposed || self.is_empty() {
            (self.current, self.offerer) = (Default::default(), party);
        } else if let Some((offerer, offer)) =
            self.proposed.take_if(|(offerer, _)| *offerer != party)
        {
            (self.current[offerer], self.offerer) = (Some(offer), offerer);
        } else if self.current[party].as_ref() != Some(&media) {
            // Its own proposal has been overtaken.
            self.proposed = None;
        }
        self.current[party] = Some(media);
        self.current != before
    }

    pub(super) fn is_empty(&self) -> bool {
        self.current.iter().all(Option::is_none)
    }

    pub(super) fn is_answered(&self) -> bool {
        self.current.iter().all(Option::is_some)
    }

    /// The Media-Component-Numbers of the media that are not withdrawn.
    pub(super) fn active(&self) -> impl Iterator<Item = u32> {
        (self
            .components()
            .filter(|component| !component.is_removed()))
        .map(|component| component.number)
    }

    /// `address` is the handset's, should its description give none.
    pub(super) fn write(&self, avps: &mut Writer, address: IpAddr) {
        for component in self.components() {
            avps.group(avp::MEDIA_COMPONENT_DESCRIPTION, |avps| {
                component.write(avps, address)
            });
        }
    }

    fn components(&self) -> impl Iterator<Item = Component<'_>> {
        let count = self.current.iter().flatten().map(|media| media.len()).min();
        (0..count.unwrap_or(0)).map(|index| Component {
            number: index as u32 + 1,
            parties: (self.current.each_ref()).map(|media| media.as_ref()?.get(index)),
            offerer: self.offerer,
        })
    }
}

/// One `m=` line, as either party or both have it.
struct Component<'a> {
    number: u32,
    parties: [Option<&'a Media>; 2],
    offerer: usize,
}

impl Component<'_> {
    fn write(&self, avps: &mut Writer, address: IpAddr) {
        avps.unsigned(avp::MEDIA_COMPONENT_NUMBER, self.number);
        if self.is_removed() {
            return avps.unsigned(avp::FLOW_STATUS, flow_status::REMOVED);
        }
        self.write_flows(avps, address, false);
        if self.all(|media| media.is_rtp) && !self.all(|media| media.has_rtcp_mux) {
            self.write_flows(avps, address, true);
        }
        // `b=AS` is what its writer wants to receive.
        let received_by = |party: usize| self.parties[party]?.bandwidth;
        for (kind, value) in [
            (avp::MEDIA_TYPE, self.agreed(|media| Some(media.media_type))),
            (avp::MAX_REQUESTED_BANDWIDTH_UL, received_by(FAR_PARTY)),
            (avp::MAX_REQUESTED_BANDWIDTH_DL, received_by(HANDSET)),
            (avp::FLOW_STATUS, Some(self.status())),
            (avp::RS_BANDWIDTH, self.agreed(|media| media.rs)),
            (avp::RR_BANDWIDTH, self.agreed(|media| media.rr)),
        ] {
            if let Some(value) = value {
                avps.unsigned(kind, value);
            }
        }
        for (party, role) in [(self.offerer, "offer\n"), (1 - self.offerer, "answer\n")] {
            let direction = if party == HANDSET {
                "uplink\n"
            } else {
                "downlink\n"
            };
            if let Some(media) =
                self.parties[party].filter(|media| media.codec_data.starts_with(b"m="))
            {
                avps.joined(
                    avp::CODEC_DATA,
                    &[direction.as_bytes(), role.as_bytes(), &media.codec_data],
                );
            }
        }
    }

    /// SDP tells no source ports, so the filters have none (TS 29.214 5.3.8).
    fn write_flows(&self, avps: &mut Writer, own: IpAddr, is_rtcp: bool) {
        let address = |party: usize| {
            (self.parties[party])
                .and_then(|media| media.rtcp_address.filter(|_| is_rtcp).or(media.address))
                .or((party == HANDSET).then_some(own.to_canonical()))
        };
        let protocol = if self.all(|media| media.is_tcp) {
            6
        } else {
            17
        };
        let rule = |direction: &str, receiver: usize| {
            let (media, to) = (self.parties[receiver]?, address(receiver)?);
            let port = match is_rtcp {
                true => media.rtcp_port.or(media.port.checked_add(1))?,
                false => media.port,
            };
            let from = (address(1 - receiver).filter(|from| from.is_ipv4() == to.is_ipv4()))
                .map_or("any".into(), |from| from.to_string());
            // The end that connects gives the discard port, and uses any (RFC 4145 4.1).
            let port = if media.is_tcp && port == 9 {
                String::new()
            } else {
                format!(" {port}")
            };
            Some(format!(
                "permit {direction} {protocol} from {from} to {to}{port}"
            ))
        };
        avps.group(avp::MEDIA_SUB_COMPONENT, |avps| {
            avps.unsigned(avp::FLOW_NUMBER, 1 + u32::from(is_rtcp));
            for rule in [rule("out", HANDSET), rule("in", FAR_PARTY)]
                .into_iter()
                .flatten()
            {
                avps.bytes(avp::FLOW_DESCRIPTION, rule);
            }
            if is_rtcp {
                avps.unsigned(avp::FLOW_USAGE, flow_usage::RTCP);
            }
        });
    }

    fn status(&self) -> u32 {
        let flows_from = |sender: usize| {
            self.parties[sender].is_none_or(|media| media.sends)
                && self.parties[1 - sender].is_none_or(|media| media.receives)
        };
        // The acknowledgements of TCP, and RTCP on the port of RTP, pass both ways even on hold.
        if self.all(|media| media.is_tcp) || self.all(|media| media.has_rtcp_mux) {
            return flow_status::ENABLED;
        }
        match (flows_from(HANDSET), flows_from(FAR_PARTY)) {
            (true, true) => flow_status::ENABLED,
            (true, false) => flow_status::ENABLED_UPLINK,
            (false, true) => flow_status::ENABLED_DOWNLINK,
            (false, false) => flow_status::DISABLED,
        }
    }

    fn is_removed(&self) -> bool {
        !self.all(|media| media.port != 0)
    }

    fn all(&self, holds: impl Fn(&Media) -> bool) -> bool {
        self.parties.into_iter().flatten().all(holds)
    }

    /// The answer's value, or else the offer's.
    fn agreed(&self, value: impl Fn(&Media) -> Option<u32>) -> Option<u32> {
        ([1 - self.offerer, self.offerer].into_iter()).find_map(|party| value(self.parties[party]?))
    }
}
