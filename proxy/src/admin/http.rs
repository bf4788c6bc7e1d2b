//! As much of HTTP/1.1 as the admin port needs: requests without a body, one to a connection.

use std::io;
use std::os::fd::OwnedFd;

use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const HEAD_BYTES: usize = 16 << 10;
const HEADERS: usize = 64;

/// Nothing is cached, framed, embedded elsewhere, or loaded from elsewhere.
const POLICY: &str = "Cache-Control: no-store\r\n\
    Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'\r\n\
    Cross-Origin-Opener-Policy: same-origin\r\n\
    Cross-Origin-Resource-Policy: same-origin\r\n\
    Referrer-Policy: no-referrer\r\n\
    X-Content-Type-Options: nosniff\r\n";

pub(super) struct Request {
    pub(super) method: String,
    pub(super) path: String,
    query: String,
    headers: Vec<(String, String)>,
    /// Only a change has it, which may have to be answered by the next binary.
    pub(super) connection: Option<OwnedFd>,
}

impl Request {
    pub(super) async fn read(stream: &mut TcpStream) -> Result<Self, Response> {
        let (mut buffer, mut length) = (vec![0; HEAD_BYTES], 0);
        while length < HEAD_BYTES {
            match stream.read(&mut buffer[length..]).await {
                Ok(count @ 1..) => length += count,
                _ => return Err(Response::error(400, "the request is cut short")),
            }
            let mut headers = [httparse::EMPTY_HEADER; HEADERS];
            let mut head = httparse::Request::new(&mut headers);
            match head.parse(&buffer[..length]) {
                Ok(httparse::Status::Complete(_)) => return Ok(Self::new(&head)),
                Ok(httparse::Status::Partial) => {}
                Err(httparse::Error::TooManyHeaders) => break,
                Err(_) => return Err(Response::error(400, "this port speaks plain HTTP/1.1")),
            }
        }
        Err(Response::error(431, "the request is too large"))
    }

    fn new(head: &httparse::Request) -> Self {
        let target = head.path.unwrap_or_default();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let headers = head.headers.iter();
        Self {
            method: head.method.unwrap_or_default().into(),
            path: path.into(),
            query: query.into(),
            headers: headers
                .map(|it| (it.name.into(), String::from_utf8_lossy(it.value).into()))
                .collect(),
            connection: None,
        }
    }

    pub(super) fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.headers.iter();
        let (_, value) = headers.find(|(known, _)| known.eq_ignore_ascii_case(name))?;
        Some(value.trim())
    }

    pub(super) fn parameter(&self, name: &str) -> Option<String> {
        let mut pairs = form_urlencoded::parse(self.query.as_bytes());
        Some(pairs.find(|(known, _)| known == name)?.1.into())
    }

    pub(super) fn require(&self, name: &str) -> Result<String, Response> {
        (self.parameter(name))
            .ok_or_else(|| Response::error(400, format!("the parameter `{name}` is missing")))
    }
}

pub(super) struct Response {
    status: u16,
    content_type: &'static str,
    /// Whole lines.
    headers: String,
    body: String,
}

impl Response {
    pub(super) fn new(status: u16, content_type: &'static str, body: impl Into<String>) -> Self {
        Self {
            status,
            content_type,
            headers: String::new(),
            body: body.into(),
        }
    }

    pub(super) fn json(value: &Value) -> Self {
        Self::new(200, "application/json", format!("{value}\n"))
    }

    pub(super) fn error(status: u16, problem: impl Into<String>) -> Self {
        Self {
            status,
            ..Self::json(&json!({ "error": problem.into() }))
        }
    }

    pub(super) fn with(mut self, name: &str, value: &str) -> Self {
        self.headers += &format!("{name}: {value}\r\n");
        self
    }

    pub(super) async fn write(&self, stream: &mut TcpStream, is_head: bool) -> io::Result<()> {
        let Self {
            status,
            content_type,
            headers,
            body,
        } = self;
        let phrase = match status {
            200 => "OK",
            400 => "Bad Request",
            401 => "Unauthorized",
            403 => "Forbidden",
            404 => "Not Found",
            405 => "Method Not Allowed",
            409 => "Conflict",
            431 => "Request Header Fields Too Large",
            503 => "Service Unavailable",
            _ => "Internal Server Error",
        };
        let message = format!(
            "HTTP/1.1 {status} {phrase}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\n\
             Connection: close\r\n{POLICY}{headers}\r\n{}",
            body.len(),
            if is_head { "" } else { body },
        );
        stream.write_all(message.as_bytes()).await?;
        stream.shutdown().await?;
        // Closing with bytes unread would reset the connection, and lose the response (RFC 9112 9.6).
        let mut rest = stream.take(4 * HEAD_BYTES as u64);
        tokio::io::copy(&mut rest, &mut tokio::io::sink()).await?;
        Ok(())
    }
}
