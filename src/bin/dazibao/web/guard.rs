//! Keeps other web sites from posting through a visitor's browser.
//!
//! A site can send a request straight to us, and then the browser names it in `Origin`. Or it can
//! point its own name at our address (DNS rebinding), and then that name is in `Host`.

use std::net::IpAddr;
use std::str::FromStr;

use super::request::{Request, without_port};
use super::status::{FORBIDDEN, Refusal};

/// A scheme, a host and perhaps a port, as a browser writes them: `https://wall.example.org`.
#[derive(Clone, Debug)]
pub struct Origin(String);

impl Origin {
    fn host(&self) -> &str {
        without_port(self.0.split_once('/').map_or("", |(_, rest)| &rest[1..]))
    }
}

impl FromStr for Origin {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.strip_suffix('/').unwrap_or(text).to_ascii_lowercase();
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte);
        for (scheme, default_port) in [("http://", ":80"), ("https://", ":443")] {
            if let Some(authority) = text.strip_prefix(scheme)
                && !without_port(authority).is_empty()
                && authority.bytes().all(is_allowed)
            {
                return Ok(Self(text.strip_suffix(default_port).unwrap_or(&text).to_owned()));
            }
        }
        Err("expected a scheme and a host with no path, such as https://wall.example.org")
    }
}

/// Whether `host` means this machine whatever the DNS says.
fn is_local(host: &str, local: IpAddr) -> bool {
    let literal = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
    match literal.parse::<IpAddr>() {
        // The wildcard is what we print at start, and it leads to loopback.
        Ok(ip) => ip.is_loopback() || ip.is_unspecified() || ip == local.to_canonical(),
        Err(_) => host.eq_ignore_ascii_case("localhost"),
    }
}

/// Refuses a request, received at the address `local`, unless it is for this machine or one of
/// `origins` and comes from our own page or from no page at all.
pub fn check(request: &Request, local: IpAddr, origins: &[Origin]) -> Result<(), Refusal> {
    let authority = request.host.as_deref().unwrap_or_default();
    // Ports do not tell sites apart here, and tunnels change them.
    let host = without_port(authority);
    let is_named = origins.iter().any(|ours| ours.host().eq_ignore_ascii_case(host));
    // Browsers always send a Host, and load balancers' health checks often do not.
    if request.host.is_some() && !is_local(host, local) && !is_named {
        return Err(Refusal::new(FORBIDDEN, "foreign Host: if it is yours, name it with --origin"));
    }
    let is_ours = match request.origin.as_deref() {
        Some(origin) if origins.iter().any(|ours| ours.0 == origin) => true,
        // For a named host only the named scheme counts: its http:// is not its https://.
        Some(origin) => is_local(host, local) && origin.strip_prefix("http://") == Some(authority),
        // A link from another site may open the page.
        None if request.method != "POST" => true,
        None => request.site.as_deref().is_none_or(|site| site == "same-origin"),
    };
    if !is_ours {
        return Err(Refusal::new(
            FORBIDDEN,
            "foreign Origin: if it is yours, name it with --origin",
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn may_post(host: &str, origin: Option<&str>) -> bool {
        let request = Request {
            method: "POST".into(),
            host: Some(host.into()),
            origin: origin.map(Into::into),
            ..Request::default()
        };
        let origins = ["HTTPS://Wall.example:443/".parse().unwrap()];
        check(&request, "::ffff:192.0.2.7".parse().unwrap(), &origins).is_ok()
    }

    #[test]
    fn this_machine_needs_no_naming() {
        for host in ["localhost:9", "127.0.0.1:8080", "[::1]:8080", "[::1]", "192.0.2.7", "[::]:1"]
        {
            assert!(may_post(host, None), "{host}");
            assert!(may_post(host, Some(&format!("http://{host}"))), "{host}");
        }
    }

    #[test]
    fn a_rebound_name_is_foreign_though_it_matches_its_origin() {
        for host in ["other.example", "localhost.example", "127.0.0.1.example", "192.0.2.8", ""] {
            assert!(!may_post(host, None), "{host}");
            assert!(!may_post(host, Some(&format!("http://{host}"))), "{host}");
        }
    }

    #[test]
    fn a_proxy_may_keep_or_rewrite_the_host() {
        assert!(may_post("wall.example", Some("https://wall.example")));
        assert!(may_post("127.0.0.1:8080", Some("https://wall.example")));
        for origin in ["http://wall.example", "https://wall.example:444", "null", ""] {
            assert!(!may_post("wall.example", Some(origin)), "{origin}");
        }
    }

    #[test]
    fn another_port_of_this_machine_is_another_origin() {
        assert!(!may_post("localhost:8080", Some("http://localhost:3000")));
    }

    #[test]
    fn an_origin_is_a_scheme_and_a_host() {
        for bad in ["wall.example", "ftp://a", "https://", "http://:80", "http://a/b", "http://*"] {
            assert!(bad.parse::<Origin>().is_err(), "{bad}");
        }
    }
}
