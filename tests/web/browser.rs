//! Headless Chromium, driven over WebDriver.

use std::net::Ipv4Addr;
use std::process::Command;
use std::sync::{Mutex, MutexGuard};

use dazibao::base::text::JsonString;
use nojson::RawJson;
use tempfile::TempDir;
use testkit::wait_until;

use crate::server::{Server, between};

// WebDriver's names for keys.
pub const TAB: &str = "\u{e004}";
pub const ENTER: &str = "\u{e007}";
pub const ESCAPE: &str = "\u{e00c}";
pub const END: &str = "\u{e010}";
pub const RIGHT: &str = "\u{e014}";

const FLAGS: &[&str] = &[
    "--headless",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--window-size=1280,800",
    // The browser reaches loopback and nothing else.
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*",
];

pub struct Browser {
    session: String,
    driver: Server,
    _files: TempDir,
    /// Several browsers at once would starve the other tests.
    _turn: MutexGuard<'static, ()>,
}

fn quoted(text: &str) -> String {
    JsonString(text.as_bytes()).to_string()
}

impl Browser {
    pub fn open(web: &Server) -> Self {
        Self::open_at(web, "")
    }

    pub fn open_at(web: &Server, query: &str) -> Self {
        let browser = Self::start();
        browser.visit(web, query);
        browser
    }

    /// This waits for other tests' browsers, so a test that minds the time does it first.
    pub fn start() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let turn = TURN.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        let files = TempDir::new().unwrap();
        let mut command = Command::new("chromedriver");
        let driver = Server::spawn(command.arg("--port=0").env("TMPDIR", files.path()), |log| {
            let port = between(log, "successfully on port ", ".")?.parse().ok()?;
            Some((Ipv4Addr::LOCALHOST, port).into())
        });
        // Chromium will not start its sandbox as root.
        let as_root = rustix::process::geteuid().is_root().then_some(&"--no-sandbox");
        let flags = Vec::from_iter(FLAGS.iter().chain(as_root).map(|flag| quoted(flag))).join(",");
        let wish = format!(
            r#"{{"capabilities":{{"alwaysMatch":{{"goog:chromeOptions":{{"args":[{flags}]}}}}}}}}"#
        );
        let reply = driver.request("POST /session", &[], wish.as_bytes()).body;
        let session = between(&reply, r#""sessionId":""#, "\"").expect(&reply).to_owned();
        Self { session, driver, _files: files, _turn: turn }
    }

    pub fn visit(&self, web: &Server, query: &str) {
        self.command("url", &format!(r#"{{"url":"http://{}/{query}"}}"#, web.address));
    }

    /// Gives the page a screen of 360 by 740 pixels.
    pub fn emulate_phone(&self) {
        let json = r#"{"cmd":"Emulation.setDeviceMetricsOverride",
            "params":{"width":360,"height":740,"deviceScaleFactor":1,"mobile":true}}"#;
        self.command("goog/cdp/execute", json);
        self.command("refresh", "{}");
    }

    #[track_caller]
    fn command(&self, name: &str, json: &str) -> String {
        let line = format!("POST /session/{}/{name}", self.session);
        let response = self.driver.request(&line, &[], json.as_bytes());
        assert_eq!(response.status, 200, "{json}: {}", response.body);
        response.body
    }

    /// The value of a JavaScript expression, as a string. `$` and `$$` select elements.
    #[track_caller]
    pub fn eval(&self, expression: &str) -> String {
        let script = quoted(&format!(
            "const $ = (s) => document.querySelector(s), $$ = (s) => [...document.querySelectorAll(s)];
            return String({expression})"
        ));
        let reply = self.command("execute/sync", &format!(r#"{{"script":{script},"args":[]}}"#));
        let json = RawJson::parse(&reply).unwrap();
        json.value().to_member("value").unwrap().required().unwrap().try_into().unwrap()
    }

    /// The visible text of each element that `selector` finds, with `|` between them.
    #[track_caller]
    pub fn texts(&self, selector: &str) -> String {
        let all = format!("$$({}).filter((e) => e.checkVisibility())", quoted(selector));
        self.eval(&format!("{all}.map((e) => e.textContent).join('|')"))
    }

    #[track_caller]
    pub fn wait_for(&self, selector: &str, texts: &str) {
        wait_until(&format!("{selector} to read {texts:?}"), || self.texts(selector) == texts);
    }

    /// Presses each key in turn, wherever the focus is.
    pub fn press(&self, keys: &str) {
        let actions = keys.chars().flat_map(|key| {
            ["keyDown", "keyUp"].map(|kind| format!(r#"{{"type":"{kind}","value":"{key}"}}"#))
        });
        let actions = Vec::from_iter(actions).join(",");
        let json = format!(r#"{{"actions":[{{"type":"key","id":"keys","actions":[{actions}]}}]}}"#);
        self.command("actions", &json);
    }

    /// Script errors and breaches of the Content-Security-Policy both go to the console.
    #[track_caller]
    pub fn assert_console_is_clean(&self) {
        assert_eq!(self.command("se/log", r#"{"type":"browser"}"#), r#"{"value":[]}"#);
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        self.driver.request(&format!("DELETE /session/{}", self.session), &[], b"");
    }
}
