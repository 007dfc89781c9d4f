//! What `peers` and `status` say when `--rendezvous` has found addresses and none answers.

use dazibao::relay::control::Status;
use nojson::{RawJson, RawJsonValue};

/// The field of the status that lists them.
pub const FIELD: &str = "unanswered";

/// An address that was found.
pub struct Found {
    pub address: String,
    behind_our_router: bool,
}

impl Found {
    /// A few of them, or none if all is well or the node is of an earlier release.
    pub fn all(status: &Status) -> Vec<Self> {
        let Ok(json) = RawJson::parse(&status.json) else { return Vec::new() };
        let items = member(json.value(), FIELD).and_then(|field| field.to_array().ok());
        items.into_iter().flatten().filter_map(Self::parse).collect()
    }

    fn parse(item: RawJsonValue<'_, '_>) -> Option<Self> {
        Some(Self {
            address: member(item, "address")?.try_into().ok()?,
            behind_our_router: member(item, "behind_our_router")?.try_into().ok()?,
        })
    }

    /// Where it came from, and what to try.
    pub fn advice(&self) -> &'static str {
        match self.behind_our_router {
            true => "found by --rendezvous, behind our own router: try --multicast on both nodes",
            false => "found by --rendezvous: try --port-map, or forward a UDP port to either node",
        }
    }
}

fn member<'a, 'b>(object: RawJsonValue<'a, 'b>, name: &str) -> Option<RawJsonValue<'a, 'b>> {
    object.to_member(name).ok()?.optional()
}
