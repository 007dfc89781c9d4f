//! The node's replies, as a client sees them.

use std::fmt;
use std::time::Duration;

use nojson::{JsonParseError, JsonValueKind, RawJson, RawJsonValue};

use crate::base::text::{Hex, JsonString, from_hex};
use crate::relay::steering::Block;
use crate::wall::Age;
use crate::wire::{MAX_DATA, NodeId, Seqno};

pub(super) type Value<'a> = RawJsonValue<'a, 'a>;
pub(super) type Parsed<T> = Result<T, JsonParseError>;

/// One entry of a wall.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Who published it.
    pub id: NodeId,
    /// Which of their posts it is.
    pub seqno: Seqno,
    /// The exact bytes.
    pub data: Vec<u8>,
    /// How long before the reply its author posted it. A wall read over UDP does not say.
    pub age: Option<Age>,
    /// Whether it is the node's own.
    pub own: bool,
}

impl Entry {
    /// The entry as a JSON object.
    pub fn json(&self) -> EntryJson<'_> {
        EntryJson { id: self.id, seqno: self.seqno, data: &self.data, age: self.age, own: self.own }
    }

    /// Its age once `elapsed` has passed since the reply.
    pub fn age_after(&self, elapsed: Duration) -> Option<Age> {
        self.age.map(|age| Age::new(age.duration().saturating_add(elapsed), age.is_exact()))
    }

    pub(super) fn parse(value: Value<'_>) -> Parsed<Self> {
        let (id, hex) = (member(value, "id")?, member(value, "hex")?);
        let data = from_hex(&string(hex)?, &mut [0; MAX_DATA]).map(<[u8]>::to_vec);
        // A node of an earlier release counts from when it saw the change.
        let is_exact = added(value, "age_exact", bool::try_from)?.unwrap_or(false);
        Ok(Self {
            id: parse_id(id)?,
            seqno: seqno(value)?,
            data: data.ok_or_else(|| hex.invalid("not the data of an entry"))?,
            age: Some(Age::new(Duration::from_millis(number(value, "age_ms")?), is_exact)),
            own: flag(value, "own")?,
        })
    }
}

/// The fields of an [`Entry`], borrowed, which display as one line of JSON.
#[allow(missing_docs)]
pub struct EntryJson<'a> {
    pub id: NodeId,
    pub seqno: Seqno,
    pub data: &'a [u8],
    pub age: Option<Age>,
    pub own: bool,
}

impl fmt::Display for EntryJson<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { id, seqno, data, age, own } = self;
        let (text, hex) = (JsonString(data), Hex(data));
        write!(f, r#"{{"id":"{id}","seqno":{seqno},"text":{text},"hex":"{hex}""#)?;
        if let Some(age) = age {
            let (millis, is_exact) = (age.duration().as_millis() as u64, age.is_exact());
            write!(f, r#","age_ms":{millis},"age_exact":{is_exact},"own":{own}"#)?;
        }
        f.write_str("}")
    }
}

/// One neighbour of the node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    /// Its address and port.
    pub address: String,
    /// Whether it was given with `--peer`.
    pub permanent: bool,
    /// Whether it has shown that it receives our packets.
    pub proven: bool,
    /// "in sync", "syncing" or "disagreeing".
    pub state: String,
    /// How long ago it last spoke, if it ever has.
    pub heard: Option<Duration>,
    /// Whether it is proven and has spoken in the last 70 s.
    pub live: bool,
    /// Whether it is permanent or answered our greeting, rather than came by itself.
    pub chosen: bool,
    /// For how long it has not answered, if it is a permanent peer that does not.
    pub silent: Option<Duration>,
    /// How long ago it referred us on, if it is a permanent peer whose table is full.
    pub referred: Option<Duration>,
    /// The address at which it is live, if it is a permanent peer that has two.
    pub same_as: Option<String>,
    /// On a private wall: "done", "pending" or "unanswered".
    pub handshake: Option<String>,
    /// Whether it sorts ids as little-endian integers.
    pub little_endian: bool,
    /// Whether it speaks the sync extension.
    pub extended: bool,
    /// The bytes a second to which flow control has slowed it, if it has.
    pub slowed_to: Option<u64>,
    /// The longest datagram that it is sent. A node of an earlier release does not say.
    pub max_datagram: Option<u64>,
    /// Bytes that it is owed, and that wait for tokens.
    pub backlog: u64,
    /// UDP payload bytes from it.
    pub bytes_in: u64,
    /// UDP payload bytes to it.
    pub bytes_out: u64,
    /// The name and port by which it was given, if it was given by name.
    pub name: Option<String>,
    /// For how long that name has failed to resolve, if it does.
    pub unresolved: Option<Duration>,
    /// The whole reply, as one line of JSON.
    pub json: String,
}

impl Peer {
    /// Its [`state`](Self::state), or what keeps it from having one: "no answer" if it never has
    /// spoken, "silent", "full" or "duplicate".
    pub fn condition(&self) -> &str {
        match self {
            Self { same_as: Some(_), .. } => "duplicate",
            Self { referred: Some(_), .. } => "full",
            Self { silent: Some(_), heard: None, .. } => "no answer",
            Self { silent: Some(_), .. } => "silent",
            Self { state, .. } => state,
        }
    }

    pub(super) fn parse(value: Value<'_>) -> Parsed<Self> {
        let heard = nullable(value, "heard_ms", u64::try_from)?.map(Duration::from_millis);
        let was_live = flag(value, "proven")? && heard.is_some_and(|age| age.as_secs() < 70);
        Ok(Self {
            address: string(member(value, "address")?)?,
            permanent: flag(value, "permanent")?,
            proven: flag(value, "proven")?,
            state: string(member(value, "state")?)?,
            heard,
            live: added(value, "live", bool::try_from)?.unwrap_or(was_live),
            chosen: added(value, "chosen", bool::try_from)?.unwrap_or(flag(value, "permanent")?),
            silent: added(value, "silent_ms", u64::try_from)?.map(Duration::from_millis),
            referred: added(value, "referred_ms", u64::try_from)?.map(Duration::from_millis),
            same_as: added(value, "same_as", string)?,
            handshake: added(value, "handshake", string)?,
            little_endian: flag(value, "little_endian")?,
            extended: added(value, "extended", bool::try_from)?.unwrap_or(false),
            slowed_to: added(value, "slowed_to", u64::try_from)?,
            max_datagram: added(value, "max_datagram", u64::try_from)?,
            backlog: number(value, "backlog")?,
            bytes_in: number(value, "bytes_in")?,
            bytes_out: number(value, "bytes_out")?,
            name: added(value, "name", string)?,
            unresolved: added(value, "unresolved_ms", u64::try_from)?.map(Duration::from_millis),
            json: value.as_raw_str().into(),
        })
    }
}

/// A peer whose name does not resolve.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unresolved {
    /// Its name and port.
    pub name: String,
    /// Why the latest look-up failed.
    pub error: String,
    /// For how long every look-up has failed.
    pub duration: Duration,
}

impl Unresolved {
    fn parse_all(array: Value<'_>) -> Parsed<Vec<Self>> {
        let parse = |value| {
            Ok(Self {
                name: string(member(value, "name")?)?,
                error: string(member(value, "error")?)?,
                duration: Duration::from_millis(number(value, "for_ms")?),
            })
        };
        array.to_array()?.map(parse).collect()
    }
}

/// The node's state and counters. docs/json.md says what each field means.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Status {
    pub version: String,
    pub id: NodeId,
    pub seqno: Seqno,
    pub listen: String,
    pub uptime: Duration,
    pub network_hash: String,
    pub entries: u64,
    pub capacity: u64,
    pub full: bool,
    pub cloned: bool,
    pub neighbours: u64,
    /// A node of an earlier release does not say, and then this is `neighbours`.
    pub live_neighbours: u64,
    pub alone: Option<Duration>,
    pub spares: u64,
    pub spare_greetings: u64,
    pub referrals_in: u64,
    pub referrals_out: u64,
    pub evictions: u64,
    pub unresolved: Vec<Unresolved>,
    /// `None` if unlimited.
    pub rate: Option<u64>,
    pub backlog: u64,
    pub datagrams_in: u64,
    pub datagrams_out: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub send_errors: u64,
    /// Each cause, with its count.
    pub drops: Vec<(String, u64)>,
    pub save_error: Option<String>,
    /// The figures of the keyed transport, by name. There are none on an open wall.
    pub private: Vec<(String, u64)>,
    /// The whole reply, as one line of JSON. Optional features add fields to it.
    pub json: String,
}

impl Status {
    /// The fields that optional features added, in words. They follow `save_error`.
    pub fn extras(&self) -> Vec<(String, String)> {
        let Ok(json) = RawJson::parse(&self.json) else { return Vec::new() };
        let fields = json.value().to_object().into_iter().flatten();
        let extras = fields.skip_while(|field| field.0.as_raw_str() != r#""save_error""#).skip(1);
        extras.map(|(name, value)| (name_in_words(name), in_words(value))).collect()
    }

    pub(super) fn parse(value: Value<'_>) -> Parsed<Self> {
        let count = |name| added(value, name, u64::try_from);
        Ok(Self {
            version: string(member(value, "version")?)?,
            id: parse_id(member(value, "id")?)?,
            seqno: seqno(value)?,
            listen: string(member(value, "listen")?)?,
            uptime: Duration::from_millis(number(value, "uptime_ms")?),
            network_hash: string(member(value, "network_hash")?)?,
            entries: number(value, "entries")?,
            capacity: number(value, "capacity")?,
            full: flag(value, "full")?,
            cloned: flag(value, "cloned")?,
            neighbours: number(value, "neighbours")?,
            live_neighbours: count("live_neighbours")?.unwrap_or(number(value, "neighbours")?),
            alone: count("alone_ms")?.map(Duration::from_millis),
            spares: count("spares")?.unwrap_or(0),
            spare_greetings: count("spare_greetings")?.unwrap_or(0),
            referrals_in: count("referrals_in")?.unwrap_or(0),
            referrals_out: count("referrals_out")?.unwrap_or(0),
            evictions: count("evictions")?.unwrap_or(0),
            unresolved: added(value, "unresolved", Unresolved::parse_all)?.unwrap_or_default(),
            rate: nullable(value, "rate", u64::try_from)?,
            backlog: number(value, "backlog")?,
            datagrams_in: number(value, "datagrams_in")?,
            datagrams_out: number(value, "datagrams_out")?,
            bytes_in: number(value, "bytes_in")?,
            bytes_out: number(value, "bytes_out")?,
            send_errors: number(value, "send_errors")?,
            drops: counts(member(value, "drops")?)?,
            save_error: nullable(value, "save_error", string)?,
            private: added(value, "private", counts)?.unwrap_or_default(),
            json: value.as_raw_str().into(),
        })
    }
}

fn name_in_words(name: Value<'_>) -> String {
    name.as_raw_str().trim_matches('"').replace('_', " ")
}

/// Any value on one line. Strings keep their JSON escapes, and so stay safe to print.
fn in_words(value: Value<'_>) -> String {
    if let Ok(fields) = value.to_object() {
        let known = fields.filter(|field| field.1.kind() != JsonValueKind::Null);
        let field = |(name, value)| format!("{} {}", name_in_words(name), in_words(value));
        return Vec::from_iter(known.map(field)).join(", ");
    }
    match (value.to_array(), value.as_raw_str()) {
        (Ok(items), _) => Vec::from_iter(items.map(in_words)).join("; "),
        (_, "null") => "none".into(),
        (_, text) => text.trim_matches('"').into(),
    }
}

fn member<'a>(object: Value<'a>, name: &str) -> Parsed<Value<'a>> {
    object.to_member(name)?.required()
}

pub(super) fn string(value: Value<'_>) -> Parsed<String> {
    value.try_into()
}

fn number(object: Value<'_>, name: &str) -> Parsed<u64> {
    member(object, name)?.try_into()
}

fn flag(object: Value<'_>, name: &str) -> Parsed<bool> {
    member(object, name)?.try_into()
}

fn nullable<'a, T>(
    object: Value<'a>,
    name: &str,
    parse: fn(Value<'a>) -> Parsed<T>,
) -> Parsed<Option<T>> {
    let value = member(object, name)?;
    (value.kind() != JsonValueKind::Null).then(|| parse(value)).transpose()
}

/// A [`nullable`] field that a node of an earlier release does not send.
fn added<'a, T>(
    object: Value<'a>,
    name: &str,
    parse: fn(Value<'a>) -> Parsed<T>,
) -> Parsed<Option<T>> {
    if member(object, name).is_ok() { nullable(object, name, parse) } else { Ok(None) }
}

/// An object whose fields are all numbers.
fn counts(object: Value<'_>) -> Parsed<Vec<(String, u64)>> {
    object.to_object()?.map(|(name, count)| Ok((string(name)?, count.try_into()?))).collect()
}

fn seqno(object: Value<'_>) -> Parsed<Seqno> {
    member(object, "seqno")?.try_into().map(Seqno)
}

pub(super) fn block(object: Value<'_>) -> Parsed<Block> {
    let value = member(object, "id").or_else(|_| member(object, "address"))?;
    string(value)?.parse().map_err(|_| value.invalid("not an id or an address"))
}

/// One line of what follows the wall in the reply to `watch`.
pub(super) enum News {
    Entry(Entry),
    RollCall { present: Vec<NodeId>, complete: bool },
}

impl News {
    pub(super) fn parse(value: Value<'_>) -> Parsed<Self> {
        let Ok(present) = member(value, "present") else {
            return Entry::parse(value).map(Self::Entry);
        };
        let present = present.to_array()?.map(parse_id).collect::<Parsed<_>>()?;
        Ok(Self::RollCall { present, complete: flag(value, "complete")? })
    }
}

/// The reply to a post: its seqno, and any warning.
pub(super) fn posted(object: Value<'_>) -> Parsed<(Seqno, Option<String>)> {
    Ok((seqno(object)?, added(object, "warning", string)?))
}

fn parse_id(value: Value<'_>) -> Parsed<NodeId> {
    string(value)?.parse().map_err(|error| value.invalid(error))
}
