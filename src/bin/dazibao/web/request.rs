//! Reading an HTTP/1.x request from its bytes (RFC 9112). httparse splits the head.
//!
//! Connections are not kept alive, so a request's length matters only to its own body, and nothing
//! can be smuggled after it.

use httparse::Status;

use super::status::{BAD_REQUEST, Refusal, TOO_LARGE};

/// Head and body together. Other programs on the same host name can leave large cookies.
pub const MAX_REQUEST: usize = 16 * 1024;
const MAX_HEADERS: usize = 64;

/// What we use of a request.
#[derive(Debug, Default)]
pub struct Request {
    pub method: String,
    pub path: String,
    pub query: String,
    /// The host and port that the client asked for, which HTTP/1.0 may leave unsaid.
    pub host: Option<String>,
    pub origin: Option<String>,
    /// `Sec-Fetch-Site`: where a browser says that the request comes from.
    pub site: Option<String>,
    pub body: Vec<u8>,
}

/// What the bytes received so far amount to.
#[derive(Debug)]
pub enum Parsed {
    Complete(Request),
    Partial,
    /// The client holds its body back until it hears `100 Continue` (RFC 9110, 10.1.1).
    AwaitingContinue,
}

fn malformed(what: &str) -> Refusal {
    Refusal::new(BAD_REQUEST, &format!("malformed {what}"))
}

/// Whether `bytes` begin a HEAD request, whose response has no body even if it is a refusal.
pub fn is_head(bytes: &[u8]) -> bool {
    // Empty lines may come before the request line (RFC 9112, 2.2).
    bytes.trim_ascii_start().starts_with(b"HEAD ")
}

/// Parses the request at the start of `bytes`. With [`MAX_REQUEST`] of them, it asks for no more.
pub fn parse(bytes: &[u8]) -> Result<Parsed, Refusal> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut head = httparse::Request::new(&mut headers);
    let start = match head.parse(bytes) {
        Ok(Status::Complete(start)) => start,
        Ok(Status::Partial) if bytes.len() < MAX_REQUEST => return Ok(Parsed::Partial),
        // RFC 9112, 3.
        Ok(Status::Partial) if head.method.is_some() && head.version.is_none() => {
            return Err(Refusal::new("414 URI Too Long", "the address is too long"));
        }
        Ok(Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            let status = "431 Request Header Fields Too Large";
            return Err(Refusal::new(status, "the head is too long"));
        }
        Err(_) => return Err(malformed("request")),
    };
    let (authority, path, query) = split_target(head.path.unwrap_or_default())?;
    let request = Request {
        method: head.method.unwrap_or_default().to_owned(),
        path: path.to_owned(),
        query: query.to_owned(),
        host: authority.or(host(&head)?).map(str::to_owned),
        origin: header(&head, "Origin")?.map(str::to_owned),
        site: header(&head, "Sec-Fetch-Site")?.map(str::to_owned),
        body: Vec::new(),
    };
    let expects_continue = head.version == Some(1)
        && header(&head, "Expect")?.is_some_and(|value| value.eq_ignore_ascii_case("100-continue"));
    match body(&head, &bytes[start..], MAX_REQUEST - start)? {
        Some(body) => Ok(Parsed::Complete(Request { body, ..request })),
        None if bytes.len() >= MAX_REQUEST => Err(Refusal::new(TOO_LARGE, "the body is too long")),
        None if expects_continue => Ok(Parsed::AwaitingContinue),
        None => Ok(Parsed::Partial),
    }
}

/// A header may not be repeated: we and a proxy might each believe another (RFC 9112, 3.2 and 6.3).
fn header<'a>(head: &httparse::Request<'_, 'a>, name: &str) -> Result<Option<&'a str>, Refusal> {
    let mut all = head.headers.iter().filter(|header| header.name.eq_ignore_ascii_case(name));
    match (all.next().map(|header| str::from_utf8(header.value)), all.next()) {
        (None, _) => Ok(None),
        (Some(Ok(value)), None) => Ok(Some(value)),
        _ => Err(malformed(name)),
    }
}

/// HTTP/1.1 needs a valid Host, even beside a whole URL that overrides it (RFC 9112, 3.2).
fn host<'a>(head: &httparse::Request<'_, 'a>) -> Result<Option<&'a str>, Refusal> {
    match header(head, "Host")? {
        None if head.version == Some(1) => Err(Refusal::new(BAD_REQUEST, "HTTP/1.1 needs a Host")),
        Some(host) if !is_authority(host) => Err(malformed("Host")),
        host => Ok(host),
    }
}

/// The host of an authority.
pub fn without_port(authority: &str) -> &str {
    authority.trim_end_matches(|c: char| c.is_ascii_digit()).strip_suffix(':').unwrap_or(authority)
}

/// Whether `text` is a host and perhaps a port (RFC 3986, 3.2.2). A user name is not allowed: it
/// serves only to disguise the host (RFC 9110, 4.2.4).
fn is_authority(text: &str) -> bool {
    let host = without_port(text);
    let is_in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~%!$&'()*+,;=".contains(&byte);
    match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(literal) => literal.bytes().all(|byte| is_in_name(byte) || byte == b':'),
        None => host.bytes().all(is_in_name),
    }
}

/// The authority, path and query of a target. Only a whole URL has an authority, which then
/// overrides the Host header (RFC 9112, 3.2.2).
fn split_target(target: &str) -> Result<(Option<&str>, &str, &str), Refusal> {
    let (target, query) = target.split_once('?').unwrap_or((target, ""));
    let is_http = |scheme: &str| ["http", "https"].iter().any(|s| s.eq_ignore_ascii_case(scheme));
    let Some((_, rest)) = target.split_once("://").filter(|(scheme, _)| is_http(scheme)) else {
        let is_path = target.starts_with('/') || target == "*";
        return if is_path { Ok((None, target, query)) } else { Err(malformed("URL")) };
    };
    let (authority, path) = rest.find('/').map_or((rest, "/"), |slash| rest.split_at(slash));
    if without_port(authority).is_empty() || !is_authority(authority) {
        return Err(malformed("URL"));
    }
    Ok((Some(authority), path, query))
}

/// The body at the start of `bytes`, which may take up to `room` of them. `None` if more is to come.
fn body(
    head: &httparse::Request<'_, '_>,
    bytes: &[u8],
    room: usize,
) -> Result<Option<Vec<u8>>, Refusal> {
    match (header(head, "Transfer-Encoding")?, header(head, "Content-Length")?) {
        (None, Some(digits)) => {
            // `parse` alone would take a sign.
            let length = digits.parse().ok().filter(|_| !digits.starts_with('+'));
            let length: usize = length.ok_or_else(|| malformed("Content-Length"))?;
            if length > room {
                let reason = format!("a body of {length} bytes is too long");
                return Err(Refusal::new(TOO_LARGE, &reason));
            }
            Ok(bytes.get(..length).map(<[u8]>::to_vec))
        }
        // Or a forgotten body would wipe the node's entry.
        (None, None) if head.method == Some("POST") => {
            Err(Refusal::new("411 Length Required", "send the body with a Content-Length"))
        }
        (None, None) => Ok(Some(Vec::new())),
        (Some(codings), None) if head.version == Some(1) => {
            check_codings(codings)?;
            join_chunks(bytes)
        }
        // RFC 9112, 6.1: beside a length, or in HTTP/1.0, it leaves the body's end in doubt.
        (Some(_), _) => Err(malformed("Transfer-Encoding")),
    }
}

/// Unless `chunked` comes last, and only there, nothing tells where the body ends (RFC 9112, 6.1
/// and 6.3). A list may have empty elements (RFC 9110, 5.6.1).
fn check_codings(list: &str) -> Result<(), Refusal> {
    let mut codings = list.split(',').map(str::trim_ascii).filter(|coding| !coding.is_empty());
    match (codings.position(|coding| coding.eq_ignore_ascii_case("chunked")), codings.next()) {
        (Some(0), None) => Ok(()),
        (Some(_), None) => {
            Err(Refusal::new("501 Not Implemented", "the only Transfer-Encoding is chunked"))
        }
        _ => Err(Refusal::new(BAD_REQUEST, "a Transfer-Encoding must end with chunked")),
    }
}

/// Decodes a chunked body (RFC 9112, 7.1), and discards its trailers. `None` if more is to come.
fn join_chunks(mut bytes: &[u8]) -> Result<Option<Vec<u8>>, Refusal> {
    let mut body = Vec::new();
    loop {
        let (start, size) = match httparse::parse_chunk_size(bytes) {
            Ok(Status::Partial) => return Ok(None),
            // httparse reads an empty line as a size of 0.
            Ok(Status::Complete(chunk)) if bytes[0].is_ascii_hexdigit() => chunk,
            _ => return Err(malformed("chunk")),
        };
        bytes = &bytes[start..];
        if size == 0 {
            let mut trailers = [httparse::EMPTY_HEADER; MAX_HEADERS];
            let end = httparse::parse_headers(bytes, &mut trailers);
            return Ok(end.map_err(|_| malformed("trailer"))?.is_complete().then_some(body));
        }
        match bytes.split_at_checked(usize::try_from(size).unwrap_or(usize::MAX)) {
            Some((data, [b'\r', b'\n', rest @ ..])) => {
                body.extend_from_slice(data);
                bytes = rest;
            }
            None | Some((_, [] | [b'\r'])) => return Ok(None),
            Some(_) => return Err(malformed("chunk")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunked_request_is_complete_only_with_its_last_byte() {
        let bytes = b"POST /post HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: Chunked\r\n\r\n\
            2;name=value\r\n\r\n\r\nA\r\n0123456789\r\n0\r\nTrailer: x\r\n\r\n";
        for end in 0..bytes.len() {
            assert!(matches!(parse(&bytes[..end]), Ok(Parsed::Partial)), "{end}");
        }
        let Ok(Parsed::Complete(request)) = parse(bytes) else { panic!("not complete") };
        assert_eq!(request.body, b"\r\n0123456789");
    }

    #[test]
    fn a_whole_url_is_split_like_a_path() {
        for (target, parts) in [
            ("/a?b", (None, "/a", "b")),
            ("/a?b=http://c/", (None, "/a", "b=http://c/")),
            ("/http://a/", (None, "/http://a/", "")),
            ("http://[::1]:80/a?b", (Some("[::1]:80"), "/a", "b")),
            ("HTTPS://a?b", (Some("a"), "/", "b")),
        ] {
            assert_eq!(split_target(target).unwrap(), parts);
        }
    }
}
