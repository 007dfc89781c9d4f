//! Which request gets which response.

use std::cell::Cell;
use std::fmt::Write as _;
use std::io;

use dazibao::relay::control::check_post;
use smol::future::FutureExt as _;

use super::events;
use super::guard::{self, Origin};
use super::http::{Connection, TEXT};
use super::link::Link;
use super::metrics;
use super::panel::Panel;
use super::request::Request;
use super::status::{FORBIDDEN, OK, Refusal, TOO_LARGE, UNAVAILABLE};

const JSON: &str = "application/json";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const STYLE: &str = "text/css; charset=utf-8";
const SVG: &str = "image/svg+xml";

/// The page: each file's path, type and content.
static FILES: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/board.css", STYLE, include_str!("page/board.css")),
    ("/list.css", STYLE, include_str!("page/list.css")),
    ("/poster.css", STYLE, include_str!("page/poster.css")),
    ("/style.css", STYLE, include_str!("page/style.css")),
    ("/board.js", SCRIPT, include_str!("page/board.js")),
    ("/columns.js", SCRIPT, include_str!("page/columns.js")),
    ("/list.js", SCRIPT, include_str!("page/list.js")),
    ("/main.js", SCRIPT, include_str!("page/main.js")),
    ("/members.js", SCRIPT, include_str!("page/members.js")),
    ("/panel.js", SCRIPT, include_str!("page/panel.js")),
    ("/poster.js", SCRIPT, include_str!("page/poster.js")),
    ("/posters.js", SCRIPT, include_str!("page/posters.js")),
    ("/reader.js", SCRIPT, include_str!("page/reader.js")),
    ("/stream.js", SCRIPT, include_str!("page/stream.js")),
    ("/text.js", SCRIPT, include_str!("page/text.js")),
    ("/url.js", SCRIPT, include_str!("page/url.js")),
    ("/viewport.js", SCRIPT, include_str!("page/viewport.js")),
    ("/wall.js", SCRIPT, include_str!("page/wall.js")),
    ("/bricks.svg", SVG, include_str!("page/bricks.svg")),
    ("/icon.svg", SVG, include_str!("page/icon.svg")),
    ("/title.svg", SVG, include_str!("page/title.svg")),
];

/// Entries of `/wall.json` that are written at a time.
const BATCH: usize = 32;

enum Route {
    File { kind: &'static str, content: &'static str },
    Events,
    Health,
    Metrics,
    Post,
    Wall,
}

/// What all connections share.
pub struct Site {
    pub link: Link,
    pub panel: Panel,
    pub allow_post: bool,
    pub origins: Vec<Origin>,
}

/// Why a response was not completed.
enum Failure {
    /// Nothing has been sent yet.
    Refused(Refusal),
    Disconnected,
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<io::Error> for Failure {
    fn from(_: io::Error) -> Self {
        Self::Disconnected
    }
}

fn node_is_down() -> Refusal {
    Refusal::new(UNAVAILABLE, "the node is down")
}

impl Site {
    /// Answers a connection's request. Sets `is_viewer` if that is for a stream of events.
    pub async fn serve(&self, mut connection: Connection, is_viewer: &Cell<bool>) {
        if let Err(Failure::Refused(refusal)) = self.answer(&mut connection, is_viewer).await {
            let _ = connection.respond(refusal.status, TEXT, &refusal.reason).await;
        }
        connection.close().await;
    }

    async fn answer(&self, client: &mut Connection, is_viewer: &Cell<bool>) -> Result<(), Failure> {
        let request = client.request().await??;
        if self.allow_post {
            guard::check(&request, client.local_address()?.ip(), &self.origins)?;
        }
        let (kind, body) = match route(&request)? {
            Route::File { kind, content } => (kind, content.to_owned()),
            Route::Health => match self.link.read().await {
                Some(_) if self.link.is_following() => (TEXT, "ok\n".to_owned()),
                _ => return Err(node_is_down().into()),
            },
            Route::Metrics => {
                let reading = self.link.read().await;
                let cache = self.link.is_following().then(|| self.link.wall_cache());
                (metrics::CONTENT_TYPE, metrics::render(reading.as_deref(), cache.as_deref()))
            }
            Route::Post => (JSON, self.post(&request.body).await?),
            Route::Wall => return self.send_wall(client).await,
            Route::Events => {
                is_viewer.set(true);
                let cursor = request.query.strip_prefix("after=").and_then(|n| n.parse().ok());
                let stream = events::stream(client, &self.link, &self.panel, cursor.unwrap_or(0));
                return Ok(stream.or(client.hang_up()).await?);
            }
        };
        Ok(client.respond(OK, kind, &body).await?)
    }

    async fn post(&self, data: &[u8]) -> Result<String, Refusal> {
        if !self.allow_post {
            return Err(Refusal::new(FORBIDDEN, "this wall is read-only: see --allow-post"));
        }
        check_post(data).map_err(|error| Refusal::new(TOO_LARGE, &error.to_string()))?;
        if !self.link.is_following() {
            return Err(node_is_down());
        }
        match self.link.post(data).await {
            Ok(seqno) => Ok(format!("{{\"seqno\":{seqno}}}\n")),
            Err(error) => Err(Refusal::new(UNAVAILABLE, &error.to_string())),
        }
    }

    /// The wall of one moment. A slow client holds a pointer to each entry, not the whole text.
    async fn send_wall(&self, client: &Connection) -> Result<(), Failure> {
        if !self.link.is_following() {
            return Err(node_is_down().into());
        }
        let wall = self.link.wall_cache().latest().to_vec();
        client.begin(OK, JSON, None).await?;
        let (mut text, mut separator) = (String::from("["), "\n");
        for batch in wall.chunks(BATCH) {
            for entry in batch.iter().filter_map(|change| change.entry()) {
                let _ = write!(text, "{separator}{entry}");
                separator = ",\n";
            }
            client.send(&text).await?;
            text.clear();
        }
        Ok(client.send(&(text + "\n]\n")).await?)
    }
}

fn route(request: &Request) -> Result<Route, Refusal> {
    let route = match request.path.as_str() {
        "/events" => Route::Events,
        "/healthz" => Route::Health,
        "/metrics" => Route::Metrics,
        "/post" => Route::Post,
        "/wall.json" => Route::Wall,
        path => match FILES.iter().find(|file| file.0 == path) {
            Some(&(_, kind, content)) => Route::File { kind, content },
            None => return Err(Refusal::new("404 Not Found", "no such page")),
        },
    };
    match (&route, request.method.as_str()) {
        (Route::Post, "POST") => Ok(route),
        (Route::Post, _) => Err(Refusal::new("405 Method Not Allowed\r\nAllow: POST", "use POST")),
        (_, "GET" | "HEAD") => Ok(route),
        _ => Err(Refusal::new("405 Method Not Allowed\r\nAllow: GET, HEAD", "use GET")),
    }
}
