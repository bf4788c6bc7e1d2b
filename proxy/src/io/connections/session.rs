//! One TLS session, over bytes in memory. Nothing else in the I/O layer knows the TLS library.

use std::io::{BufRead, Write};
use std::net::IpAddr;

use rustls::pki_types::ServerName;
use rustls::{CertificateError, ClientConnection, Connection, Error, ServerConnection};

use crate::config::Tls;
use crate::flow::Side;
use crate::metrics::Reason;

/// Output is encrypted no further ahead of the kernel than this.
const MOST_SEALED: usize = 32 << 10;

pub(super) struct Session {
    connection: Connection,
    /// Records for the kernel, and how much of them it has taken.
    records: Vec<u8>,
    written: usize,
    /// The bytes of output that `records` stand for.
    sealed: usize,
    record: Record,
}

/// How far the peer's present record has come. The library keeps its bytes, but does not tell.
#[derive(Default)]
struct Record {
    read: usize,
    /// Of its body; known once its header has come (RFC 8446 5.1).
    length: usize,
}

impl Record {
    const HEADER: usize = 5;

    fn follow(&mut self, mut bytes: &[u8]) {
        while let [first, ..] = *bytes {
            let mut step = 1;
            match self.read {
                ..3 => {}
                3..Self::HEADER => self.length = self.length << 8 | usize::from(first),
                _ => step = bytes.len().min(Self::HEADER + self.length - self.read),
            }
            (self.read, bytes) = (self.read + step, &bytes[step..]);
            if self.read == Self::HEADER + self.length {
                *self = Self::default();
            }
        }
    }
}

impl Session {
    pub(super) fn server(tls: &Tls, side: Side) -> Option<Self> {
        let config = match side {
            Side::Access => &tls.access,
            Side::Core => &tls.core,
        };
        Some(Self::new(
            ServerConnection::new(config.clone()).ok()?.into(),
        ))
    }

    /// The peer's certificate must have `name`, or with none, `ip`.
    pub(super) fn client(tls: &Tls, name: Option<&str>, ip: IpAddr) -> Option<Self> {
        let name = match name {
            Some(name) => ServerName::try_from(name).ok()?.to_owned(),
            None => ip.into(),
        };
        let mut session = Self::new(ClientConnection::new(tls.client.clone(), name).ok()?.into());
        session.collect_records();
        Some(session)
    }

    fn new(mut connection: Connection) -> Self {
        // `seal` keeps the limit.
        connection.set_buffer_limit(None);
        Self {
            connection,
            records: Vec::new(),
            written: 0,
            sealed: 0,
            record: Record::default(),
        }
    }

    pub(super) fn is_handshaking(&self) -> bool {
        self.connection.is_handshaking()
    }

    /// Whether the costly part of a server's handshake is still to come.
    pub(super) fn awaits_hello(&self) -> bool {
        self.connection.negotiated_cipher_suite().is_none()
    }

    /// The bytes of a record that has not come in full.
    pub(super) fn unfinished(&self) -> usize {
        self.record.read
    }

    /// Appends what `bytes` carry to `plain`. Returns whether the peer has finished sending.
    pub(super) fn open(&mut self, mut bytes: &[u8], plain: &mut Vec<u8>) -> Result<bool, Reason> {
        self.record.follow(bytes);
        while !bytes.is_empty() {
            (self.connection.read_tls(&mut bytes)).map_err(|_| Reason::TlsFailed)?;
            let state = self.connection.process_new_packets().map_err(reason_for)?;
            while let Ok(chunk @ [_, ..]) = self.connection.reader().into_first_chunk() {
                let length = chunk.len();
                plain.extend_from_slice(chunk);
                self.connection.reader().consume(length);
            }
            if state.peer_has_closed() {
                return Ok(true);
            }
        }
        self.collect_records();
        // A peer could ask for new keys without end, and read none.
        (self.records.len() <= 4 * MOST_SEALED)
            .then_some(false)
            .ok_or(Reason::TlsFailed)
    }

    /// Encrypts more of `output`, which starts after all that [`Self::advance`] has returned.
    pub(super) fn seal(&mut self, output: &[u8]) {
        let more = &output[self.sealed..output.len().min(MOST_SEALED)];
        if !more.is_empty() && !self.is_handshaking() {
            self.sealed += self.connection.writer().write(more).unwrap_or(0);
            self.collect_records();
        }
    }

    pub(super) fn unwritten(&self) -> &[u8] {
        &self.records[self.written..]
    }

    /// Takes the result of a write, and returns how many more bytes of output are now sent.
    pub(super) fn advance(&mut self, written: usize) -> usize {
        self.written += written;
        if self.written < self.records.len() {
            return 0;
        }
        (self.records, self.written) = (Vec::new(), 0);
        std::mem::take(&mut self.sealed)
    }

    /// The alert that ends the session, unless other records would have to go before it.
    pub(super) fn farewell(&mut self) -> Vec<u8> {
        if !self.records.is_empty() {
            return Vec::new();
        }
        self.connection.send_close_notify();
        self.collect_records();
        std::mem::take(&mut self.records)
    }

    fn collect_records(&mut self) {
        // Writing to a vector cannot fail.
        while self.connection.wants_write() && self.connection.write_tls(&mut self.records).is_ok()
        {
        }
    }
}

fn reason_for(error: Error) -> Reason {
    use CertificateError::*;
    match error {
        Error::InvalidCertificate(
            Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. },
        ) => Reason::TlsExpired,
        Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }) => {
            Reason::TlsWrongName
        }
        Error::InvalidCertificate(_) | Error::NoCertificatesPresented => Reason::TlsUntrusted,
        _ => Reason::TlsFailed,
    }
}
