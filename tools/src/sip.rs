//! An owned message that is easy to build and to edit. The lab has no need of the proxy's speed.

use std::net::SocketAddr;

use mayday_sip::{CSeq, HeaderName, List, Message, Method, NameAddr, StartLine, Uri, parse_ip};

use crate::{Result, digest};

pub(crate) const SIP_PORT: u16 = 5060;

#[derive(Clone, PartialEq)]
pub(crate) enum Start {
    Request { method: String, uri: String },
    Response { status: u16, reason: String },
}

#[derive(Clone, PartialEq)]
pub(crate) struct Sip {
    pub(crate) start: Start,
    /// Without Content-Length. Via and Route have one field for each value.
    fields: Vec<Field>,
    body: Vec<u8>,
}

#[derive(Clone, PartialEq)]
struct Field {
    name: HeaderName,
    spelling: String,
    value: String,
}

impl Sip {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self> {
        let message = Message::parse(bytes)?;
        let mut sip = Self::new(match message.start_line() {
            StartLine::Request { token, uri, .. } => Start::Request {
                method: text(token),
                uri: text(uri),
            },
            StartLine::Response { status, reason } => Start::Response {
                status,
                reason: text(reason),
            },
        });
        for header in message.headers() {
            let name = header.name;
            match name {
                HeaderName::ContentLength => {}
                HeaderName::Via | HeaderName::Route => {
                    sip = sip.with_all(name, List::new(header.value()).map(text))
                }
                _ => {
                    let spelling = header.line.split(|&byte| byte == b':').next();
                    sip.fields.push(Field {
                        name,
                        spelling: text(spelling.unwrap_or_default()),
                        value: text(header.value()),
                    });
                }
            }
        }
        sip.body = message.body().to_vec();
        Ok(sip)
    }

    pub(crate) fn request(method: &str, uri: &str) -> Self {
        Self::new(Start::Request {
            method: method.to_owned(),
            uri: uri.to_owned(),
        })
    }

    /// A response to this request (RFC 3261 8.2.6). Retransmissions get the same tag (8.2.7).
    pub(crate) fn response(&self, status: u16, reason: &str) -> Result<Self> {
        use HeaderName::{CSeq, CallId, From, To, Via};
        let mut to = self.value(To)?.to_owned();
        if !self.has_to_tag()? {
            to = format!("{to};tag={}", &digest::md5(&[self.value(CallId)?])[..8]);
        }
        let start = Start::Response {
            status,
            reason: reason.to_owned(),
        };
        Ok(Self::new(start)
            .with_all(Via, self.values(Via))
            .with(From, self.value(From)?)
            .with(To, to)
            .with(CallId, self.value(CallId)?)
            .with(CSeq, self.value(CSeq)?))
    }

    /// A response that sets up a dialog (RFC 3261 12.1.1).
    pub(crate) fn dialog_response(&self, status: u16, reason: &str, contact: &str) -> Result<Self> {
        Ok(self
            .response(status, reason)?
            .with_all(
                HeaderName::RecordRoute,
                self.values(HeaderName::RecordRoute),
            )
            .with(HeaderName::Contact, format!("<{contact}>")))
    }

    fn new(start: Start) -> Self {
        Self {
            start,
            fields: Vec::new(),
            body: Vec::new(),
        }
    }

    pub(crate) fn with(mut self, name: HeaderName, value: impl Into<String>) -> Self {
        self.insert(self.fields.len(), name, value.into());
        self
    }

    pub(crate) fn with_all(
        self,
        name: HeaderName,
        values: impl IntoIterator<Item = String>,
    ) -> Self {
        values
            .into_iter()
            .fold(self, |sip, value| sip.with(name, value))
    }

    /// Offers or accepts speech. No media flows in the lab, so the port is that of discard.
    pub(crate) fn with_audio(mut self, address: SocketAddr) -> Self {
        let family = if address.is_ipv4() { "IP4" } else { "IP6" };
        let host = format!("IN {family} {}", address.ip());
        self.body = format!(
            "v=0\r\no=- 1 1 {host}\r\ns=-\r\nc={host}\r\nt=0 0\r\n\
             m=audio 9 RTP/AVP 96\r\na=rtpmap:96 AMR-WB/16000\r\n"
        )
        .into();
        self.with(HeaderName::ContentType, "application/sdp")
    }

    /// Puts `value` above all others of its name.
    pub(crate) fn push(&mut self, name: HeaderName, value: String) {
        self.insert(self.position(name).unwrap_or(0), name, value);
    }

    /// Takes the first field called `name`.
    pub(crate) fn pop(&mut self, name: HeaderName) -> Option<String> {
        Some(self.fields.remove(self.position(name)?).value)
    }

    fn insert(&mut self, at: usize, name: HeaderName, value: String) {
        let spelling = name.as_str().to_owned();
        self.fields.insert(
            at,
            Field {
                name,
                spelling,
                value,
            },
        );
    }

    fn position(&self, name: HeaderName) -> Option<usize> {
        self.fields.iter().position(|field| field.name == name)
    }

    /// The first field called `name`, which must be there.
    pub(crate) fn value(&self, name: HeaderName) -> Result<&str> {
        let at = self
            .position(name)
            .ok_or_else(|| format!("{} has no {}", self.summary(), name.as_str()))?;
        Ok(&self.fields[at].value)
    }

    /// The comma-separated values of all fields called `name`.
    pub(crate) fn values(&self, name: HeaderName) -> Vec<String> {
        let fields = self.fields.iter().filter(|field| field.name == name);
        fields
            .flat_map(|field| List::new(field.value.as_bytes()).map(text))
            .collect()
    }

    /// The method of a request, or of the request that a response answers.
    pub(crate) fn method(&self) -> Result<Method> {
        Ok(self.cseq()?.method)
    }

    pub(crate) fn cseq(&self) -> Result<CSeq<'_>> {
        Ok(CSeq::parse(self.value(HeaderName::CSeq)?.as_bytes())?)
    }

    pub(crate) fn status(&self) -> Option<u16> {
        match self.start {
            Start::Request { .. } => None,
            Start::Response { status, .. } => Some(status),
        }
    }

    pub(crate) fn request_uri(&self) -> Result<&str> {
        match &self.start {
            Start::Request { uri, .. } => Ok(uri),
            Start::Response { .. } => Err("a response has no Request-URI".into()),
        }
    }

    pub(crate) fn has_to_tag(&self) -> Result<bool> {
        let to = NameAddr::parse(self.value(HeaderName::To)?.as_bytes())?;
        Ok(to.tag().is_some())
    }

    /// The method, or the status and reason.
    pub(crate) fn summary(&self) -> String {
        match &self.start {
            Start::Request { method, .. } => method.clone(),
            Start::Response { status, reason } => format!("{status} {reason}"),
        }
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let mut head = match &self.start {
            Start::Request { method, uri } => format!("{method} {uri} SIP/2.0\r\n"),
            Start::Response { .. } => format!("SIP/2.0 {}\r\n", self.summary()),
        };
        for Field {
            spelling, value, ..
        } in &self.fields
        {
            head += &format!("{spelling}: {value}\r\n");
        }
        head += &format!("Content-Length: {}\r\n\r\n", self.body.len());
        [head.as_bytes(), &self.body].concat()
    }
}

/// The Via of a request that leaves from `address`.
pub(crate) fn via(address: SocketAddr, branch: &str) -> String {
    format!("SIP/2.0/UDP {address};rport;branch=z9hG4bK{branch}")
}

/// The URI in a value of From, Contact, Route and the like.
pub(crate) fn uri_in(value: &str) -> Result<String> {
    Ok(text(NameAddr::parse(value.as_bytes())?.uri))
}

/// Where a SIP URI with a numeric host leads.
pub(crate) fn address_of(uri: &str) -> Result<SocketAddr> {
    let sip = Uri::parse(uri.as_bytes())?.into_sip();
    sip.and_then(|sip| {
        Some(SocketAddr::new(
            parse_ip(sip.host)?,
            sip.port.unwrap_or(SIP_PORT),
        ))
    })
    .ok_or_else(|| format!("{uri} is not a SIP URI with a numeric host").into())
}

/// An unpredictable tag, branch, Call-ID or nonce.
pub(crate) fn random_token() -> Result<String> {
    let number = getrandom::u64().map_err(|error| format!("no random numbers: {error}"))?;
    Ok(format!("{number:016x}"))
}

pub(crate) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
