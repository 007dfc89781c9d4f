//! HTTP/1.1 on one connection: one bounded request, one response, each within its time.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::time::{Duration, SystemTime};

use async_io::{Async, Timer};
use smol::future::FutureExt as _;
use smol::io::{AsyncReadExt as _, AsyncWriteExt as _};

use super::request::{MAX_REQUEST, Parsed, Request, is_head, parse};
use super::status::Refusal;

/// The time for a whole request to arrive, and for each piece of a response to leave.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long a client gets to read its response and hang up.
const LINGER: Duration = Duration::from_secs(1);

/// Sent with every response. The policy lets the page load its own files and nothing else, and
/// makes the browser refuse to turn any string into markup.
const COMMON_HEADERS: &str = "Connection: close\r\n\
    Cache-Control: no-store\r\n\
    Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'\r\n\
    Cross-Origin-Resource-Policy: same-origin\r\n\
    Referrer-Policy: same-origin\r\n\
    X-Content-Type-Options: nosniff\r\n";

pub const TEXT: &str = "text/plain; charset=utf-8";

/// Fails after `time`: the other half of a race with something that may never end.
pub async fn timeout<T>(time: Duration) -> io::Result<T> {
    Timer::after(time).await;
    Err(io::ErrorKind::TimedOut.into())
}

pub struct Connection {
    stream: Async<TcpStream>,
    /// The request was a HEAD, so the response ends with its head.
    head_only: bool,
}

impl Connection {
    pub fn new(stream: Async<TcpStream>) -> Self {
        // Every write is a whole message, and the next may be seconds away.
        let _ = stream.get_ref().set_nodelay(true);
        Self { stream, head_only: false }
    }

    /// The address that the client connected to: a real one even if we listen on a wildcard.
    pub fn local_address(&self) -> io::Result<SocketAddr> {
        self.stream.get_ref().local_addr()
    }

    /// Reads the request. An error means that there is nobody to answer.
    pub async fn request(&mut self) -> io::Result<Result<Request, Refusal>> {
        let read = async {
            let (mut buffer, mut len) = (vec![0; MAX_REQUEST], 0);
            let mut continued = false;
            loop {
                match self.stream.read(&mut buffer[len..]).await? {
                    0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                    more => len += more,
                }
                self.head_only = is_head(&buffer[..len]);
                match parse(&buffer[..len]) {
                    Ok(Parsed::Complete(request)) => return Ok(Ok(request)),
                    Ok(Parsed::AwaitingContinue) if !continued => {
                        continued = true;
                        self.send("HTTP/1.1 100 Continue\r\n\r\n").await?;
                    }
                    Ok(Parsed::AwaitingContinue | Parsed::Partial) => {}
                    Err(refusal) => return Ok(Err(refusal)),
                }
            }
        };
        read.or(timeout(PATIENCE)).await
    }

    /// Sends a response's head. Without a `length`, the body ends with the connection.
    ///
    /// After the head that answers a HEAD, this fails, which ends the exchange.
    pub async fn begin(&self, status: &str, kind: &str, length: Option<usize>) -> io::Result<()> {
        let framing = match length {
            Some(length) => format!("Content-Length: {length}"),
            // Or else nginx holds events back until it has a bufferful.
            None => "X-Accel-Buffering: no".to_owned(),
        };
        // httpdate panics at a time before 1970.
        let date = httpdate::HttpDate::from(SystemTime::now().max(SystemTime::UNIX_EPOCH));
        let head = format!(
            "HTTP/1.1 {status}\r\nDate: {date}\r\nContent-Type: {kind}\r\n{framing}\r\n\
            {COMMON_HEADERS}\r\n"
        );
        self.send(&head).await?;
        if self.head_only { Err(io::ErrorKind::WriteZero.into()) } else { Ok(()) }
    }

    /// Sends a whole response.
    pub async fn respond(&self, status: &str, kind: &str, body: &str) -> io::Result<()> {
        self.begin(status, kind, Some(body.len())).await?;
        self.send(body).await
    }

    /// Sends part of a body.
    pub async fn send(&self, text: &str) -> io::Result<()> {
        for piece in text.as_bytes().chunks(MAX_REQUEST) {
            (&self.stream).write_all(piece).or(timeout(PATIENCE)).await?;
            // A client that reads as fast as we write must not keep the thread.
            smol::future::yield_now().await;
        }
        Ok(())
    }

    /// Waits until the client hangs up, or has sent far more than any request.
    pub async fn hang_up(&self) -> io::Result<()> {
        let mut left = 4 * MAX_REQUEST;
        while let len @ 1.. = (&self.stream).read(&mut [0; 512]).await? {
            let Some(rest) = left.checked_sub(len) else { break };
            left = rest;
        }
        Ok(())
    }

    /// Closing with input unread would reset the connection, and the client could lose the
    /// response (RFC 9112, 9.6).
    pub async fn close(self) {
        let _ = self.stream.get_ref().shutdown(Shutdown::Write);
        let _ = self.hang_up().or(timeout(LINGER)).await;
    }
}
