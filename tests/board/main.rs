//! The status board, with the real programs: `members` and `alert` on loopback, and the guide on
//! twelve hosts made of namespaces.

mod alert;
#[cfg(target_os = "linux")]
mod guide;
mod members;

use std::collections::BTreeMap;

use nojson::RawJson;

/// Each member's state by its name, from what `members --json` has printed.
fn states(json: &str) -> BTreeMap<String, String> {
    let json = RawJson::parse(json).unwrap();
    let members = json.value().to_array().unwrap();
    let states = members.map(|member| {
        let field = |name| member.to_member(name).unwrap().required().unwrap().try_into().unwrap();
        (field("name"), field("state"))
    });
    states.collect()
}
