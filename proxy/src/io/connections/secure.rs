//! Connections under TLS, and the turns that their handshakes take.
//!
//! Answering a ClientHello costs as much as many calls. So it waits in a queue when it is read, and
//! a batch answers only one for each queue.

use std::collections::VecDeque;
use std::net::Shutdown;
use std::time::Duration;

use socket2::Socket;

use super::connection::{CONNECT_TIMEOUT, Connection};
use super::priority::first_lane;
use super::session::Session;
use super::{ConnectionId, Connections, Ending};
use crate::flow::Flow;
use crate::io::Lane;
use crate::io::driver::Driver;
use crate::metrics::Reason;
use crate::time::Time;

/// For a handshake that the peer began. Ours must end within [`CONNECT_TIMEOUT`].
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// In each queue. The oldest makes room, since its sender is the likeliest to have given up.
const MOST_WAITING: usize = 1_024;

/// A whole record, with room to spare.
const MOST_HELLO_BYTES: usize = 20 << 10;

/// What a handshake is taken to hold, besides the bytes that it was sent.
const HANDSHAKE_BYTES: usize = 8 << 10;

pub(super) struct Secure {
    pub(super) session: Session,
    opened: Time,
    /// When the unfinished record began, if there is one.
    record_since: Time,
    /// What waits for its turn.
    hello: Vec<u8>,
    /// Bytes read in the handshake.
    read: usize,
}

impl Secure {
    /// `None` if the library cannot start a session.
    pub(super) fn new(driver: &Driver, flow: Flow, accepted: bool) -> Option<Box<Self>> {
        let config = &driver.shared.config;
        let tls = config.tls.as_ref()?;
        let session = if accepted {
            Session::server(tls, config.listener(flow.listener).side)
        } else {
            // The name that the peer must prove, if it is not known by its address.
            let name = driver.shared.names.tls_name(flow.remote);
            Session::client(tls, name.as_deref(), flow.remote.ip())
        };
        Some(Box::new(Self {
            session: session?,
            opened: driver.now,
            record_since: driver.now,
            hello: Vec::new(),
            read: 0,
        }))
    }

    /// When an unfinished handshake has had its time.
    pub(super) fn handshake_deadline(&self, accepted: bool) -> Option<Time> {
        let allowed = if accepted {
            HANDSHAKE_TIMEOUT
        } else {
            CONNECT_TIMEOUT
        };
        self.session.is_handshaking().then(|| self.opened + allowed)
    }

    /// The start of an unfinished handshake or record, and its memory.
    pub(super) fn held(&self) -> Option<(Time, usize)> {
        if self.session.is_handshaking() {
            return (self.read > 0).then_some((self.opened, HANDSHAKE_BYTES + self.read));
        }
        let bytes = self.session.unfinished();
        (bytes > 0).then_some((self.record_since, bytes))
    }

    /// Tells the peer why the session ends, if the kernel takes that at once.
    pub(super) fn say_farewell(&mut self, socket: &Socket) {
        let _ = socket.send_with_flags(&self.session.farewell(), libc::MSG_NOSIGNAL);
    }
}

impl Connections {
    /// Whether [`Self::shake_hands`] has more to do.
    pub(in crate::io) fn has_hellos(&self) -> bool {
        self.hellos.iter().any(|queue| !queue.is_empty())
    }

    /// Answers the first ClientHello of each queue.
    pub(in crate::io) fn shake_hands(&mut self, driver: &mut Driver) {
        for queue in 0..self.hellos.len() {
            while let Some(id) = self.hellos[queue].pop_front() {
                if let Some(secure) = self
                    .slab
                    .get_mut(id)
                    .and_then(|known| known.secure.as_mut())
                {
                    let hello = std::mem::take(&mut secure.hello);
                    self.decrypt(driver, id, &hello);
                    break;
                }
            }
        }
    }

    pub(super) fn receive_records(&mut self, driver: &mut Driver, id: ConnectionId, bytes: &[u8]) {
        let Some(Connection {
            secure: Some(secure),
            flow,
            accepted,
            ..
        }) = self.slab.get_mut(id)
        else {
            return;
        };
        if !secure.session.is_handshaking() {
            self.decrypt(driver, id, bytes);
            return self.limit_unfinished(driver);
        }
        let (held, lane) = (secure.held(), first_lane(&driver.shared, *flow));
        secure.read += bytes.len();
        let (holds, read) = (secure.held(), secure.read);
        let waits = *accepted && secure.session.awaits_hello();
        let queue = &mut self.hellos[lane as usize];
        if waits {
            if secure.hello.is_empty() {
                queue.push_back(id);
            }
            secure.hello.extend_from_slice(bytes);
        }
        let displaced = (queue.len() > MOST_WAITING)
            .then(|| queue.pop_front())
            .flatten();
        self.track_unfinished(id, held, holds);
        if let Some(oldest) = displaced {
            driver.count(Reason::HandshakesFull);
            self.close(driver, oldest, Ending::Done);
        }
        if !waits {
            self.decrypt(driver, id, bytes);
        } else if read > MOST_HELLO_BYTES {
            driver.count(Reason::TlsFailed);
            self.close(driver, id, Ending::Done);
        }
        self.limit_unfinished(driver);
    }

    fn decrypt(&mut self, driver: &mut Driver, id: ConnectionId, bytes: &[u8]) {
        let Some(Connection {
            secure: Some(secure),
            socket,
            ..
        }) = self.slab.get_mut(id)
        else {
            return;
        };
        let (mut plain, held) = (std::mem::take(&mut self.plain), secure.held());
        plain.clear();
        let opened = secure.session.open(bytes, &mut plain);
        match opened {
            // The end of the stream then comes as it would without TLS.
            Ok(true) => _ = socket.shutdown(Shutdown::Read),
            Ok(false) => {}
            Err(_) => secure.say_farewell(socket),
        }
        if secure.session.unfinished() <= bytes.len() {
            secure.record_since = driver.now;
        }
        let holds = secure.held();
        self.track_unfinished(id, held, holds);
        self.write(id);
        self.schedule(driver, id);
        // Records that carry nothing do not keep a connection from being idle.
        if !plain.is_empty() {
            self.receive(driver, id, &plain);
        }
        self.plain = plain;
        if let Err(reason) = opened {
            driver.count(reason);
            self.close(driver, id, Ending::Broken);
        }
    }
}

/// The queues of [`Connections::shake_hands`].
pub(super) type Hellos = [VecDeque<ConnectionId>; Lane::OF_CONNECTIONS.len()];

#[cfg(test)]
mod tests;
