//! An owned message that is easy to build and to edit. The lab has no need of the proxy's speed.

use mayday_sip::{
    CSeq, HeaderName, List, MediaType, Message, Method, NameAddr, Params, StartLine, Uri, Via,
};

use crate::digest;

#[derive(Clone, PartialEq)]
enum Start {
    Request { method: String, uri: String },
    Response { status: u16, reason: String },
}

#[derive(Clone, PartialEq)]
pub(crate) struct Sip {
    start: Start,
    /// Names and values, without Content-Length. Via and Route have one field for each value.
    fields: Vec<(String, String)>,
    pub(crate) body: Vec<u8>,
}

/// Shows no field, since a challenge holds keys.
impl std::fmt::Debug for Sip {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.summary().fmt(f)
    }
}

/// The name of a header field: one that the parser knows, or any other.
pub(crate) trait Name: Copy {
    fn spelling(self) -> &'static str;
}

impl Name for HeaderName {
    fn spelling(self) -> &'static str {
        self.as_str()
    }
}

impl Name for &'static str {
    fn spelling(self) -> &'static str {
        self
    }
}

impl Sip {
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let message = Message::parse(bytes).ok()?;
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
            match header.name {
                HeaderName::ContentLength => {}
                name @ (HeaderName::Via | HeaderName::Route) => {
                    sip = sip.with_all(name, List::new(header.value()).map(text));
                }
                HeaderName::Other => {
                    let name = header.line.split(|&byte| byte == b':').next()?;
                    (sip.fields).push((text(name.trim_ascii()), text(header.value())));
                }
                name => sip = sip.with(name, text(header.value())),
            }
        }
        sip.body = message.body().to_vec();
        Some(sip)
    }

    /// Whether it has the fields that every message needs (RFC 3261 8.1.1).
    pub(crate) fn is_whole(&self) -> bool {
        let is_address = |name| NameAddr::parse(self.get(name).as_bytes()).is_ok();
        let agrees = |cseq: CSeq| match &self.start {
            Start::Request { method, .. } => cseq.token == method.as_bytes(),
            Start::Response { .. } => true,
        };
        self.via().is_some()
            && self.cseq().is_some_and(agrees)
            && is_address(HeaderName::From)
            && is_address(HeaderName::To)
            && !self.call_id().is_empty()
    }

    /// A request with all that it needs but a Via.
    pub(crate) fn request(method: &str, uri: &str, leg: &Leg) -> Self {
        let start = Start::Request {
            method: method.to_owned(),
            uri: uri.to_owned(),
        };
        Self::new(start)
            .with(HeaderName::MaxForwards, "70")
            .with(HeaderName::From, &leg.from)
            .with(HeaderName::To, &leg.to)
            .with(HeaderName::CallId, &leg.call_id)
            .with(HeaderName::CSeq, format!("{} {method}", leg.cseq))
    }

    /// A response to this request (RFC 3261 8.2.6). All of them get the same tag (8.2.6.2).
    pub(crate) fn response(&self, status: u16) -> Self {
        self.response_saying(status, reason(status))
    }

    pub(crate) fn response_saying(&self, status: u16, reason: &str) -> Self {
        use HeaderName::{CSeq, CallId, From, To, Via};
        let mut to = self.get(To).to_owned();
        if status > 100 && self.tag(To).is_none() {
            let hash = digest::md5(&[self.call_id().as_bytes(), self.branch().as_bytes()]);
            to = format!("{to};tag={hash:.12}");
        }
        let reason = reason.to_owned();
        Self::new(Start::Response { status, reason })
            .with_all(Via, self.values(Via))
            .with(From, self.get(From))
            .with(To, to)
            .with(CallId, self.call_id())
            .with(CSeq, self.get(CSeq))
    }

    /// A response that sets up a dialog (RFC 3261 12.1.1).
    pub(crate) fn dialog_response(&self, status: u16, contact: &str) -> Self {
        use HeaderName::{Contact, RecordRoute};
        self.response(status)
            .with_all(RecordRoute, self.values(RecordRoute))
            .with(Contact, contact)
    }

    fn new(start: Start) -> Self {
        Self {
            start,
            fields: Vec::new(),
            body: Vec::new(),
        }
    }

    pub(crate) fn with(mut self, name: impl Name, value: impl Into<String>) -> Self {
        self.fields.push((name.spelling().to_owned(), value.into()));
        self
    }

    pub(crate) fn with_all(
        self,
        name: impl Name,
        values: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        (values.into_iter()).fold(self, |sip, value| sip.with(name, value))
    }

    pub(crate) fn with_body(mut self, media_type: &str, body: impl Into<Vec<u8>>) -> Self {
        self.body = body.into();
        self.with(HeaderName::ContentType, media_type)
    }

    /// Puts `value` above all others of its name.
    pub(crate) fn push(&mut self, name: impl Name, value: String) {
        let at = self.position(name).unwrap_or(0);
        self.fields.insert(at, (name.spelling().to_owned(), value));
    }

    /// Takes the first field called `name`.
    pub(crate) fn pop(&mut self, name: impl Name) -> Option<String> {
        Some(self.fields.remove(self.position(name)?).1)
    }

    fn position(&self, name: impl Name) -> Option<usize> {
        (self.fields.iter()).position(|(own, _)| own.eq_ignore_ascii_case(name.spelling()))
    }

    /// Each field called `name`, whole.
    pub(crate) fn fields(&self, name: impl Name) -> impl Iterator<Item = &str> {
        (self.fields.iter())
            .filter(move |(own, _)| own.eq_ignore_ascii_case(name.spelling()))
            .map(|(_, value)| value.as_str())
    }

    pub(crate) fn has(&self, name: impl Name) -> bool {
        self.position(name).is_some()
    }

    /// The first field called `name`, or nothing.
    pub(crate) fn get(&self, name: impl Name) -> &str {
        self.fields(name).next().unwrap_or_default()
    }

    /// The comma-separated values of all fields called `name`.
    pub(crate) fn values(&self, name: impl Name) -> Vec<String> {
        (self.fields(name))
            .flat_map(|value| List::new(value.as_bytes()).map(text))
            .collect()
    }

    /// The URIs in those values.
    pub(crate) fn uris(&self, name: impl Name) -> Vec<String> {
        let values = self.values(name);
        values.iter().filter_map(|value| uri_in(value)).collect()
    }

    pub(crate) fn uri(&self, name: impl Name) -> Option<String> {
        self.uris(name).into_iter().next()
    }

    /// Whether `token` is among the values of `name`.
    pub(crate) fn lists(&self, name: impl Name, token: &str) -> bool {
        (self.values(name).iter()).any(|value| value.eq_ignore_ascii_case(token))
    }

    /// The body, or the first part of it, that has this media type.
    pub(crate) fn part(&self, essence: &str) -> Option<&[u8]> {
        let media_type = MediaType::new(self.get(HeaderName::ContentType).as_bytes());
        if media_type.is(essence) {
            return Some(&self.body);
        }
        let mut parts = media_type.parts(&self.body)?;
        let part = parts.find(|part| part.media_type.as_ref().is_some_and(|it| it.is(essence)))?;
        Some(part.body)
    }

    /// The method of a request, or of the request that a response answers.
    pub(crate) fn method(&self) -> Method {
        self.cseq().map_or(Method::Extension, |cseq| cseq.method)
    }

    pub(crate) fn number(&self) -> u32 {
        self.cseq().map_or(0, |cseq| cseq.number)
    }

    fn cseq(&self) -> Option<CSeq<'_>> {
        CSeq::parse(self.get(HeaderName::CSeq).as_bytes()).ok()
    }

    pub(crate) fn call_id(&self) -> &str {
        self.get(HeaderName::CallId)
    }

    pub(crate) fn via(&self) -> Option<Via<'_>> {
        Via::parse(self.get(HeaderName::Via).as_bytes()).ok()
    }

    pub(crate) fn branch(&self) -> String {
        text(self.via().and_then(|via| via.branch()).unwrap_or_default())
    }

    pub(crate) fn tag(&self, name: HeaderName) -> Option<String> {
        parameter(self.get(name), "tag")
    }

    pub(crate) fn status(&self) -> Option<u16> {
        match self.start {
            Start::Request { .. } => None,
            Start::Response { status, .. } => Some(status),
        }
    }

    pub(crate) fn is_success(&self) -> bool {
        matches!(self.status(), Some(200..300))
    }

    /// Empty for a response.
    pub(crate) fn request_uri(&self) -> &str {
        match &self.start {
            Start::Request { uri, .. } => uri,
            Start::Response { .. } => "",
        }
    }

    pub(crate) fn retarget(&mut self, target: &str) {
        if let Start::Request { uri, .. } = &mut self.start {
            target.clone_into(uri);
        }
    }

    /// RFC 7090 4.
    pub(crate) fn is_callback(&self) -> bool {
        self.lists(HeaderName::Priority, "psap-callback")
    }

    /// Whether it is of an emergency registration, or starts an emergency call or a callback.
    pub(crate) fn is_emergency(&self) -> bool {
        is_sos_urn(self.request_uri()) || self.is_callback() || self.is_emergency_registration()
    }

    pub(crate) fn is_emergency_registration(&self) -> bool {
        self.method() == Method::Register
            && (self.uris(HeaderName::Contact).iter()).any(|uri| has_sos(uri))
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
        for (name, value) in &self.fields {
            head += &format!("{name}: {value}\r\n");
        }
        head += &format!("Content-Length: {}\r\n\r\n", self.body.len());
        [head.as_bytes(), &self.body].concat()
    }
}

/// What a series of requests shares.
#[derive(Clone)]
pub(crate) struct Leg {
    pub(crate) call_id: String,
    pub(crate) from: String,
    pub(crate) to: String,
    pub(crate) cseq: u32,
}

impl Leg {
    /// `from` is an address, and `to` a URI.
    pub(crate) fn new(from: &str, to: &str) -> Self {
        Self {
            call_id: random_token(),
            from: format!("{from};tag={}", random_token()),
            to: format!("<{to}>"),
            cseq: 0,
        }
    }

    /// The next request.
    pub(crate) fn request(&mut self, method: &str, uri: &str) -> Sip {
        self.cseq = self.cseq.saturating_add(1);
        Sip::request(method, uri, self)
    }
}

fn reason(status: u16) -> &'static str {
    match status {
        100 => "Trying",
        180 => "Ringing",
        200 => "OK",
        380 => "Alternative Service",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        408 => "Request Timeout",
        420 => "Bad Extension",
        423 => "Interval Too Brief",
        480 => "Temporarily Unavailable",
        481 => "Call/Transaction Does Not Exist",
        483 => "Too Many Hops",
        486 => "Busy Here",
        489 => "Bad Event",
        500 => "Server Internal Error",
        501 => "Not Implemented",
        503 => "Service Unavailable",
        _ => "Refused",
    }
}

/// The URI in a value of From, Contact, Route and the like.
pub(crate) fn uri_in(value: &str) -> Option<String> {
    Some(text(NameAddr::parse(value.as_bytes()).ok()?.uri))
}

/// A header parameter of such a value, without its quotes.
pub(crate) fn parameter(value: &str, name: &str) -> Option<String> {
    let address = NameAddr::parse(value.as_bytes()).ok()?;
    Some(text(address.params.get(name)?.unquoted()))
}

/// A parameter of a SIP URI.
pub(crate) fn uri_parameter(uri: &str, name: &str) -> Option<String> {
    let uri = Uri::parse(uri.as_bytes()).ok()?.into_sip()?;
    Some(text(uri.params.get(name)?.value))
}

/// The head of a value such as `reg;id=1`.
pub(crate) fn head(value: &str) -> String {
    text(Params::split(value.as_bytes()).0)
}

/// TS 24.229 7.2A.13.
pub(crate) fn has_sos(uri: &str) -> bool {
    uri_parameter(uri, "sos").is_some()
}

/// RFC 5031 4.2.
pub(crate) fn is_sos_urn(uri: &str) -> bool {
    let service = uri.split('.').next().unwrap_or_default();
    service.eq_ignore_ascii_case("urn:service:sos")
}

/// Whether two URIs name the same user at the same place, whatever their parameters.
pub(crate) fn same_address(one: &str, other: &str) -> bool {
    let digits = |number: &[u8]| -> Vec<u8> {
        let kept = number.iter().filter(|byte| !b"-.()".contains(byte));
        kept.copied().collect()
    };
    match (Uri::parse(one.as_bytes()), Uri::parse(other.as_bytes())) {
        (Ok(Uri::Sip(a)), Ok(Uri::Sip(b))) => {
            a.user == b.user && a.host.eq_ignore_ascii_case(b.host) && a.port == b.port
        }
        (Ok(Uri::Tel(a)), Ok(Uri::Tel(b))) => digits(a.number) == digits(b.number),
        _ => false,
    }
}

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("Linux always has random numbers");
    bytes
}

/// An unpredictable tag, branch, Call-ID or nonce.
pub(crate) fn random_token() -> String {
    hex(&random::<8>())
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub(crate) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
