//! The parts of a request that proxying needs, and their validation (RFC 3261 16.3).

use mayday_sip::{
    CSeq, ErrorKind, Header, HeaderName, HeaderSet, List, MediaType, Message, Method, NameAddr,
    Params, ParseError, StartLine, Uri, Via, parse_decimal, parse_ip,
};

use super::overload::{is_control, takes_loss};
use crate::flow::{Destination, Endpoint, Flow, Side, WorkerId};
use crate::ipsec::Proof;
use crate::metrics::Reason;

/// Leaves room below the parser's limit for the fields that we add.
const MAX_HEADERS: usize = 240;

const SINGLE: HeaderSet = HeaderSet::of(&[
    HeaderName::CallId,
    HeaderName::CSeq,
    HeaderName::From,
    HeaderName::MaxForwards,
    HeaderName::To,
]);

/// Why a request cannot be forwarded.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Refusal {
    pub(crate) reason: Reason,
    /// For a faulty request: the part at fault, and what is wrong with it.
    pub(crate) fault: Option<(&'static str, Option<ParseError>)>,
}

impl Refusal {
    pub(crate) fn malformed(part: &'static str) -> Self {
        Self {
            reason: Reason::Malformed,
            fault: Some((part, None)),
        }
    }

    pub(crate) fn unparsable(part: &'static str, error: ParseError) -> Self {
        let reason = match error.kind {
            ErrorKind::TooLong | ErrorKind::TooManyHeaders => Reason::TooLarge,
            ErrorKind::Version => Reason::UnsupportedVersion,
            _ => Reason::Malformed,
        };
        Self {
            reason,
            fault: Some((part, Some(error))),
        }
    }
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        Self {
            reason,
            fault: None,
        }
    }
}

/// Where a request came from.
#[derive(Clone, Copy)]
pub(crate) struct Source {
    pub(crate) side: Side,
    /// The way back along the same flow.
    pub(crate) flow: Destination,
    /// Present if it came within ESP.
    pub(crate) proof: Option<Proof>,
}

/// The top Via value of a request, and the source that it is checked against.
pub(crate) struct TopVia<'a> {
    pub(crate) value: &'a [u8],
    pub(crate) via: Via<'a>,
    pub(crate) source: Source,
    /// Whether sent-by has the source's address, so that there is no NAT in between.
    pub(crate) direct: bool,
    pub(crate) branch: &'a [u8],
    pub(crate) has_rport: bool,
    /// Whether the sender is in the core, and takes part in overload control.
    pub(crate) takes_loss: bool,
    /// The stretch of parameters that holds every `rport`, `received` and one of overload control.
    pub(crate) claims: Option<&'a [u8]>,
    /// Whether a parameter has no name (RFC 4475 3.1.2.1). A semicolon at the very end is harmless.
    has_empty_param: bool,
}

impl<'a> TopVia<'a> {
    pub(crate) fn of(message: &Message<'a>, mut source: Source) -> Option<Self> {
        let value = List::new(message.value(HeaderName::Via)?).next()?;
        let via = Via::parse(value).ok()?;
        // Within ESP, the agreement has fixed it.
        if !source.flow.remote.is_protected() {
            let default = source.flow.remote.transport.default_port();
            source.flow.listening_port = via.port.unwrap_or(default);
        }
        let direct = parse_ip(via.host) == Some(source.flow.remote.ip);
        let (mut branch, mut has_rport, mut has_control) = (None, false, false);
        let (mut claims, mut at, mut has_empty_param) = (None, 0, false);
        for param in via.params.clone() {
            let end = at + param.raw.len();
            if param.is("branch") {
                branch.get_or_insert(param.value);
            } else if param.is("rport") || param.is("received") {
                has_rport |= param.is("rport");
                claims.get_or_insert(at..end).end = end;
            } else if is_control(&param) {
                has_control = true;
                claims.get_or_insert(at..end).end = end;
            } else if param.name.is_empty() {
                has_empty_param |= end < via.params.as_bytes().len();
            }
            at = end;
        }
        let claims = claims.map(|range| &via.params.as_bytes()[range]);
        let branch = branch.unwrap_or_default();
        Some(Self {
            takes_loss: has_control && source.side == Side::Core && takes_loss(&via.params),
            value,
            via,
            source,
            direct,
            branch,
            has_rport,
            claims,
            has_empty_param,
        })
    }

    /// A handset is answered at the packet's source, whatever it claims. The core is answered as
    /// RFC 3261 18.2.2 and RFC 3581 4 say.
    pub(crate) fn reply_to(&self) -> Destination {
        let mut to = self.source.flow;
        if self.source.side == Side::Core && !to.is_reliable() && !self.has_rport {
            to.remote.port = to.listening_port;
        }
        to
    }
}

/// A request that is whole enough to be matched and answered.
pub(crate) struct Request<'a> {
    pub(crate) message: &'a Message<'a>,
    pub(crate) top: &'a TopVia<'a>,
    pub(crate) method: Method,
    pub(crate) token: &'a [u8],
    pub(crate) uri: &'a [u8],
    pub(crate) call_id: &'a [u8],
    pub(crate) cseq: u32,
    /// Empty when there is none.
    pub(crate) from_tag: &'a [u8],
    /// Empty when there is none.
    pub(crate) to_tag: &'a [u8],
    /// To has a tag that must not go on.
    pub(super) has_stale_tag: bool,
    pub(crate) max_forwards: Option<u32>,
    /// A fault that an emergency request survives, and any other does not.
    flaw: Option<Refusal>,
    /// The same for a fault that `message` no longer has.
    mended: Option<Refusal>,
}

impl<'a> Request<'a> {
    pub(crate) fn new(
        message: &'a Message<'a>,
        top: &'a TopVia<'a>,
        mended: Option<Refusal>,
    ) -> Result<Self, Refusal> {
        let mut flaw = top.has_empty_param.then(|| Refusal::malformed("Via"));
        let StartLine::Request { method, token, uri } = message.start_line() else {
            return Err(Refusal::malformed("Request-Line"));
        };
        if message.headers().len() > MAX_HEADERS {
            return Err(Reason::TooLarge.into());
        }
        let required = |name: HeaderName| {
            let value = message.value(name).filter(|value| !value.is_empty());
            value.ok_or(Refusal::malformed(name.as_str()))
        };
        let call_id = required(HeaderName::CallId)?;
        let cseq = CSeq::parse(required(HeaderName::CSeq)?)
            .map_err(|error| Refusal::unparsable("CSeq", error))?;
        if cseq.token != token {
            return Err(Refusal::malformed("CSeq method"));
        }
        let mut tag_in = |name: HeaderName| {
            let (tag, error) = tag_of(required(name)?);
            flaw = flaw.or(error.map(|error| Refusal::unparsable(name.as_str(), error)));
            Ok::<_, Refusal>(tag)
        };
        let (from_tag, to_tag) = (tag_in(HeaderName::From)?, tag_in(HeaderName::To)?);
        let max_forwards = message.value(HeaderName::MaxForwards).map(parse_decimal);
        if max_forwards == Some(None) {
            flaw.get_or_insert(Refusal::malformed("Max-Forwards"));
        }
        if message.repeated().intersects(SINGLE) {
            flaw.get_or_insert(Refusal::malformed("repeated header field"));
        }
        let (cseq, max_forwards) = (cseq.number, max_forwards.flatten());
        Ok(Self {
            message,
            top,
            method,
            token,
            uri,
            call_id,
            cseq,
            from_tag,
            to_tag,
            has_stale_tag: false,
            max_forwards,
            flaw,
            mended,
        })
    }

    pub(crate) fn is_flawed(&self) -> bool {
        self.flaw.is_some()
    }

    /// The same request, taken as the first of a dialog.
    pub(crate) fn without_to_tag(&self) -> Self {
        Self {
            to_tag: b"",
            has_stale_tag: true,
            ..*self
        }
    }

    pub(crate) fn source(&self) -> Endpoint {
        self.top.source.flow.name()
    }

    /// A copy that `worker` can handle anew, as if it had just come.
    pub(crate) fn kept(&self, worker: WorkerId) -> (Flow, Box<[u8]>) {
        let Source {
            mut flow, proof, ..
        } = self.top.source;
        if let Some(proof) = proof.filter(|_| !flow.is_reliable()) {
            flow.sa = proof.spi;
        }
        (
            flow.flow(flow.holder.unwrap_or(worker)),
            self.message.as_bytes().into(),
        )
    }

    /// Whether it came within SAs that no authentication has established.
    pub(crate) fn is_unproven(&self) -> bool {
        (self.top.source.proof).is_some_and(|proof| !proof.stage.is_established())
    }

    /// A BYE, or an ACK that no transaction absorbs, belongs to a dialog even if the callee gave
    /// no tag (RFC 3261 12.1.2). A REGISTER belongs to none.
    pub(crate) fn is_in_dialog(&self) -> bool {
        matches!(self.method, Method::Ack | Method::Bye)
            || (!self.to_tag.is_empty() && self.method != Method::Register)
    }

    /// The remaining checks of RFC 3261 16.3. No fault but a loop stops an emergency request.
    pub(crate) fn validate(&self, emergency: bool) -> Result<(), Refusal> {
        if !emergency {
            self.mended.or(self.flaw).map_or(Ok(()), Err)?;
            match Uri::parse(self.uri).map_err(|error| Refusal::unparsable("Request-URI", error))? {
                Uri::Other { .. } => return Err(Reason::UnsupportedScheme.into()),
                // RFC 3261 19.1.1.
                Uri::Sip(uri) if !uri.headers.is_empty() => {
                    return Err(Refusal::malformed("Request-URI"));
                }
                _ => {}
            }
        }
        if self.max_forwards == Some(0) {
            return Err(Reason::TooManyHops.into());
        }
        if !emergency && unsupported_extensions(self.message).next().is_some() {
            return Err(Reason::UnsupportedExtension.into());
        }
        Ok(())
    }
}

/// The tags of Proxy-Require that we lack. For a REGISTER, `sec-agree` is decided by what it offers.
pub(crate) fn unsupported_extensions<'a>(message: &Message<'a>) -> impl Iterator<Item = &'a [u8]> {
    let method = match message.start_line() {
        StartLine::Request { method, .. } => Some(method),
        StartLine::Response { .. } => None,
    };
    message
        .values(HeaderName::ProxyRequire)
        .filter(move |tag| match method {
            Some(Method::Ack) | None => false,
            _ if tag.eq_ignore_ascii_case(b"path") => false,
            Some(_) => !tag.eq_ignore_ascii_case(b"sec-agree"),
        })
}

/// The tag of a From or To value, empty if there is none. A faulty value gives its best guess.
pub(crate) fn tag_of(value: &[u8]) -> (&[u8], Option<ParseError>) {
    let (params, error) = address_params(value);
    (
        params.get("tag").map(|tag| tag.value).unwrap_or_default(),
        error,
    )
}

#[inline]
pub(super) fn address_params(value: &[u8]) -> (Params<'_>, Option<ParseError>) {
    match NameAddr::parse(value) {
        Ok(address) => (address.params, None),
        Err(error) => {
            let after_uri = &value[memchr::memrchr(b'>', value).unwrap_or(0)..];
            (Params::split(after_uri).1, Some(error))
        }
    }
}

/// The To tag of a message, empty if there is none.
pub(crate) fn to_tag<'a>(message: &Message<'a>) -> &'a [u8] {
    tag_of(message.value(HeaderName::To).unwrap_or_default()).0
}

/// The body, or each part of it, that is a session description.
pub(crate) fn sdp_of<'a>(message: &Message<'a>) -> impl Iterator<Item = &'a [u8]> {
    let is_sdp = |media_type: &MediaType| media_type.is("application/sdp");
    let (media_type, body) = (
        message.value(HeaderName::ContentType).map(MediaType::new),
        message.body(),
    );
    let whole = media_type.as_ref().is_some_and(is_sdp).then_some(body);
    let parts = (media_type
        .and_then(|media_type| media_type.parts(body))
        .into_iter()
        .flatten())
    .filter(move |part| part.media_type.as_ref().is_some_and(is_sdp));
    whole.into_iter().chain(parts.map(|part| part.body))
}

/// The first field called `name`, which is none of [`HeaderName`].
pub(crate) fn other_field<'a>(message: &Message<'a>, name: &str) -> Option<Header<'a>> {
    (message.headers_named(HeaderName::Other))
        .find(|header| header.token().eq_ignore_ascii_case(name.as_bytes()))
}

/// Whether a request of this method may change the remote target (RFC 3261 12.2, 3311, 6665).
pub(crate) fn is_target_refresh(method: Method) -> bool {
    matches!(
        method,
        Method::Invite | Method::Update | Method::Subscribe | Method::Notify | Method::Refer
    )
}

/// A number too large counts as the largest (RFC 3261 20.19).
pub(crate) fn delta_seconds(text: &[u8]) -> Option<u32> {
    let is_number = !text.is_empty() && text.iter().all(u8::is_ascii_digit);
    is_number.then(|| parse_decimal(text).unwrap_or(u32::MAX))
}
