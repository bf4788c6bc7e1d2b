//! An Rx session in its dialog's record, so that another process can change and end it.

use std::net::SocketAddr;
use std::rc::Rc;

use super::media::{FAR_PARTY, HANDSET};
use super::peer::Origin;
use super::sdp::Media;
use super::session::Session;
use super::{Client, Name};
use crate::policy::{Event, Opening, SessionId};
use crate::state::codec::{decode, encode};
use crate::state::format;

impl Client {
    /// Tells the worker how a session stands that a PCRF has accepted.
    pub(super) fn keep(&mut self, name: Name) {
        let Some(session) = self.sessions.get(&name).filter(|it| it.closed.is_none()) else {
            return;
        };
        let Some((peer, origin)) = &session.home else {
            return;
        };
        let (peer, opening) = (self.peers[*peer].address, &session.opening);
        let media = |party: usize| {
            let media = session.media.current[party].as_ref()?;
            Some(media.iter().map(Media::keep).collect())
        };
        let stored = format::RxSession {
            session_id: self.local.session_id(session).into(),
            peer: peer.ip(),
            peer_port: peer.port(),
            host: origin.host.clone(),
            realm: origin.realm.clone(),
            is_authorised: session.is_authorised,
            address: opening.address,
            service: opening.service.clone(),
            icid: opening.icid.clone(),
            user: opening.user.clone(),
            is_handset_offerer: session.media.offerer == HANDSET,
            near: media(HANDSET),
            far: media(FAR_PARTY),
        };
        (self.local).report(session.id, Event::Accepted(encode(&stored).into()));
    }

    pub(super) fn resume(&mut self, id: SessionId, bytes: &[u8]) {
        let Some(stored) = decode::<format::RxSession>(bytes) else {
            return;
        };
        let opening = Opening {
            address: stored.address,
            service: stored.service,
            wants_identities: false,
            icid: stored.icid,
            user: stored.user,
            description: None,
        };
        let restore =
            |media: Option<Vec<_>>| Some(media?.into_iter().map(Media::restore).collect());
        let mut session = Session::new(id, opening.into());
        session.media.current = [stored.near, stored.far].map(restore);
        session.media.offerer = if stored.is_handset_offerer {
            HANDSET
        } else {
            FAR_PARTY
        };
        session.is_authorised = stored.is_authorised;
        // With another list of peers, Destination-Host may still lead an agent to the PCRF.
        let address = SocketAddr::new(stored.peer, stored.peer_port);
        let peer = self.peers.iter().position(|peer| peer.address == address);
        let (host, realm) = (stored.host, stored.realm);
        session.settle_at(peer.unwrap_or(0), Rc::new(Origin { host, realm }));
        self.local
            .inherited
            .insert(stored.session_id.clone(), id.into());
        session.inherited = Some(stored.session_id);
        self.sessions.insert(id.into(), session.into());
    }
}

macro_rules! convert {
    ($from:expr, $to:path) => {{
        use $to as To;
        To {
            media_type: $from.media_type,
            address: $from.address,
            port: $from.port,
            is_tcp: $from.is_tcp,
            is_rtp: $from.is_rtp,
            rtcp_port: $from.rtcp_port,
            rtcp_address: $from.rtcp_address,
            has_rtcp_mux: $from.has_rtcp_mux,
            sends: $from.sends,
            receives: $from.receives,
            bandwidth: $from.bandwidth,
            rr: $from.rr,
            rs: $from.rs,
            codec_data: $from.codec_data[..].into(),
        }
    }};
}

impl Media {
    fn keep(&self) -> format::Media {
        convert!(self, format::Media)
    }

    fn restore(stored: format::Media) -> Self {
        convert!(stored, Media)
    }
}
