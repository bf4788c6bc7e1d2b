//! What holds for any input whatever. The property tests and the fuzz targets share these.

use mayday_sip::{
    CSeq, ErrorKind, Frame, Framer, HeaderName, List, MediaType, Message, NameAddr, Params,
    ParseError, Splice, StartLine, Uri, Via, parse_ip, sdp_lines, unescape,
};

/// The fields tile the message, each view stays within its value, and mending loses nothing.
pub fn message(input: &[u8]) {
    let Ok((message, flaw)) = Message::parse_tolerant(input) else {
        return assert!(Message::parse(input).is_err());
    };
    assert_eq!(Message::parse(input).err(), flaw);
    assert!(flaw.is_none_or(|flaw| flaw.offset <= input.len()));
    let lines: Vec<_> = message.headers().map(|header| header.line).collect();
    assert_eq!(lines.concat(), message.header_block());

    let mut copy = Vec::new();
    let mut splice = Splice::new(message.as_bytes(), &mut copy);
    for header in message.headers() {
        assert!(message.headers_named(header.name).any(|own| own == header));
        List::new(header.value()).for_each(|item| _ = value(item));
        let text = header.value();
        assert!(text.as_ptr_range().end < header.line.as_ptr_range().end);
        splice.replace(text).extend_from_slice(text);
    }
    splice.finish();
    assert_eq!(copy, message.as_bytes());
    if let StartLine::Request { uri, .. } = message.start_line() {
        value(uri);
    }
    let media_type = message.value(HeaderName::ContentType);
    body(media_type.unwrap_or_default(), message.body());

    if message.is_canonical() {
        let length = message.as_bytes().len();
        let framed = Framer::default().next(message.as_bytes());
        assert_eq!(framed, Ok(Frame::Message(length)));
    }
    mending(&message);
}

fn mending(message: &Message) {
    let mut copy = Vec::new();
    message.write_canonical(&mut copy);
    let mended = match Message::parse(&copy) {
        Ok(mended) => mended,
        Err(error) => {
            // Line ends and Content-Length take room.
            let limits = [ErrorKind::TooLong, ErrorKind::TooManyHeaders];
            return assert!(limits.contains(&error.kind), "{error}");
        }
    };
    assert!(mended.is_canonical());
    assert_eq!(mended.body(), message.body());
    let fields = |message: &Message| -> Vec<(HeaderName, Vec<u8>)> {
        let rewritten = [HeaderName::Malformed, HeaderName::ContentLength];
        let without_cr = |text: &[u8]| text.iter().copied().filter(|&b| b != b'\r').collect();
        (message.headers())
            .filter(|header| !rewritten.contains(&header.name))
            .map(|header| (header.name, without_cr(header.value())))
            .collect()
    };
    assert_eq!(fields(&mended), fields(message));
}

/// Each view gives parts of `text`, or an error within it. Returns how many could read it.
pub fn value(text: &[u8]) -> usize {
    assert!(unescape(text).count() <= text.len());
    assert!(parse_ip(text).is_none() || !text.contains(&b'@'));
    let params = Params::split(text).1;
    let raw: Vec<_> = params.clone().map(|param| param.raw).collect();
    assert_eq!(raw.concat(), params.as_bytes());
    let inner = NameAddr::parse(text).map_or(text, |address| address.uri);
    // Only the usual spellings take the quick way, and the other way must agree with it.
    if let Some(rest) = inner.strip_prefix(b"sip:") {
        assert_eq!(Uri::parse(inner), Uri::parse(&[b"SIP:", rest].concat()));
    }
    if let Some(rest) = text.strip_prefix(b"SIP/") {
        assert_eq!(Via::parse(text), Via::parse(&[b"sip/", rest].concat()));
    }
    let views = views(text, inner);
    for view in &views {
        // `Splice` panics on a slice from elsewhere.
        let (whole, shown) = (text.as_ptr_range(), text.escape_ascii());
        let within = |part: &&[u8]| {
            let part = part.as_ptr_range();
            part.is_empty() || (whole.start <= part.start && part.end <= whole.end)
        };
        match view {
            Ok(parts) => assert!(parts.iter().all(within), "{shown}"),
            Err(error) => assert!(error.offset <= text.len(), "{shown}"),
        }
    }
    views.iter().flatten().count()
}

fn views<'a>(value: &'a [u8], uri: &'a [u8]) -> [Result<Vec<&'a [u8]>, ParseError>; 4] {
    [
        Uri::parse(uri).map(|uri| match uri {
            Uri::Sip(sip) => (sip.params.map(|param| param.unquoted()))
                .chain([sip.user, sip.host, sip.headers])
                .collect(),
            Uri::Tel(tel) => vec![tel.number, tel.params.as_bytes()],
            Uri::Urn { namespace, name } => vec![namespace, name],
            _ => Vec::new(),
        }),
        NameAddr::parse(value).map(|address| {
            (address.params)
                .flat_map(|param| [param.raw, param.unquoted()])
                .chain([address.display_name, address.uri])
                .collect()
        }),
        Via::parse(value).map(|via| vec![via.transport, via.host, via.branch().unwrap_or(b"")]),
        CSeq::parse(value).map(|cseq| vec![cseq.token]),
    ]
}

/// Parts never overlap, and SDP lines are lines. Returns how many parts have content.
pub fn body(content_type: &[u8], body: &[u8]) -> usize {
    let is_lines = |sdp| sdp_lines(sdp).all(|(_, value)| !value.contains(&b'\n'));
    assert!(is_lines(body));
    let parts = MediaType::new(content_type).parts(body);
    let (mut end, mut seen) = (body.as_ptr(), 0);
    for part in (parts.into_iter().flatten()).filter(|part| !part.body.is_empty()) {
        assert!(end <= part.body.as_ptr(), "{}", body.escape_ascii());
        assert!(is_lines(part.body));
        (end, seen) = (part.body.as_ptr_range().end, seen + 1);
    }
    assert!(end <= body.as_ptr_range().end);
    seen
}

/// A stream is framed alike whole and `step` bytes at a time, and as the parser reads it. Returns
/// how many of its messages are faultless.
pub fn stream(stream: &[u8], step: usize) -> usize {
    let (whole, shown) = (frame(stream, [stream.len()]), stream.escape_ascii());
    let in_pieces = frame(stream, std::iter::repeat(step));
    assert_eq!(in_pieces, whole, "by {step}: {shown}");
    let mut agreed = 0;
    for framed in whole.unwrap_or_default().0 {
        // Were the two to differ, a body could pass for a second message.
        if let Ok(parsed) = Message::parse(framed) {
            assert_eq!(parsed.as_bytes(), framed, "{shown}");
            let has_length = parsed.header(HeaderName::ContentLength).is_some();
            assert!(has_length || parsed.body().is_empty(), "{shown}");
            agreed += 1;
        }
    }
    agreed
}

/// The messages and the number of pings in a stream that arrives in pieces of these lengths.
pub fn frame(
    stream: &[u8],
    pieces: impl IntoIterator<Item = usize>,
) -> Result<(Vec<&[u8]>, usize), ErrorKind> {
    let (mut framer, mut messages, mut pings) = (Framer::default(), Vec::new(), 0);
    let (mut consumed, mut arrived, mut pieces) = (0, 0, pieces.into_iter());
    loop {
        let unread = &stream[consumed..arrived];
        consumed += match framer.next(unread).map_err(|error| error.kind)? {
            Frame::Incomplete if arrived == stream.len() => return Ok((messages, pings)),
            Frame::Incomplete => {
                arrived = (arrived + pieces.next().unwrap()).min(stream.len());
                0
            }
            Frame::Message(length) => {
                messages.push(&unread[..length]);
                length
            }
            Frame::Ping(length) => {
                pings += 1;
                length
            }
            Frame::Padding(length) => length,
        };
    }
}
