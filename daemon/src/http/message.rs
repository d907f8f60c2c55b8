//! Requests and responses.

use std::fmt::Display;

const MAX_HEADERS: usize = 100;
/// Nothing that we serve runs a script or loads anything.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Method {
    /// Or `OPTIONS`, which is what HAProxy checks with by default.
    Get,
    Head,
}

/// What a client asked for.
#[derive(Debug)]
pub struct Request {
    path: String,
    query: String,
}

impl Request {
    /// `None` if more bytes are needed.
    pub(super) fn parse(head: &[u8]) -> Result<Option<(Method, Self)>, Response> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(head) {
            Ok(httparse::Status::Complete(_)) => {}
            Ok(httparse::Status::Partial) => return Ok(None),
            Err(error) => return Err(Response::text(Status::BadRequest, error)),
        }
        let method = match request.method {
            Some("GET" | "OPTIONS") => Method::Get,
            Some("HEAD") => Method::Head,
            _ => return Err(Response::text(Status::NotAllowed, "this port is read-only")),
        };
        let target = request.path.unwrap_or_default();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        Ok(Some((method, Self { path: path.to_owned(), query: query.to_owned() })))
    }

    /// The path, without the query.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// A parameter of the query, decoded.
    pub fn parameter(&self, name: &str) -> Option<String> {
        let mut pairs = form_urlencoded::parse(self.query.as_bytes());
        pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
    }
}

/// The outcomes of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "named as in HTTP")]
pub enum Status {
    Ok,
    BadRequest,
    NotFound,
    NotAllowed,
    TooLarge,
    Unavailable,
}

impl Status {
    fn line(self) -> &'static str {
        match self {
            Self::Ok => "200 OK",
            Self::BadRequest => "400 Bad Request",
            Self::NotFound => "404 Not Found",
            Self::NotAllowed => "405 Method Not Allowed",
            Self::TooLarge => "431 Request Header Fields Too Large",
            Self::Unavailable => "503 Service Unavailable",
        }
    }
}

/// What a client is told.
#[derive(Debug)]
pub struct Response {
    pub(super) status: Status,
    pub(super) media_type: &'static str,
    pub(super) body: String,
}

impl Response {
    /// A line of plain text.
    pub fn text(status: Status, line: impl Display) -> Self {
        Self { status, media_type: "text/plain", body: format!("{line}\n") }
    }

    /// A page.
    pub fn html(body: String) -> Self {
        Self { status: Status::Ok, media_type: "text/html", body }
    }

    /// The result of a health check: 200 with what passed, or 503 with why it did not.
    pub fn check(verdict: Result<impl Display, impl Display>) -> Self {
        match verdict {
            Ok(line) => Self::text(Status::Ok, line),
            Err(reason) => Self::text(Status::Unavailable, reason),
        }
    }

    /// The answer to a path that is no route.
    pub fn no_route() -> Self {
        Self::text(Status::NotFound, "try /metrics, /live, /ready, /master or /replica")
    }

    pub(super) fn to_bytes(&self, method: Method) -> Vec<u8> {
        format!(
            "HTTP/1.1 {}\r\n\
             Content-Type: {}; charset=utf-8\r\n\
             Content-Length: {}\r\n\
             Content-Security-Policy: {POLICY}\r\n\
             X-Content-Type-Options: nosniff\r\n\
             Cache-Control: no-store\r\n\
             Allow: GET, HEAD, OPTIONS\r\n\
             Connection: close\r\n\r\n{}",
            self.status.line(),
            self.media_type,
            self.body.len(),
            if method == Method::Head { "" } else { &self.body }
        )
        .into_bytes()
    }
}
