//! The `key = value` lines of a TOML file that has no tables.
//!
//! toml_parser checks the syntax and decodes the strings. The `toml` crate, which is built on it,
//! would add only the nesting of tables, and 30 KiB of code.

use toml_parser::decoder::{IntegerRadix, ScalarKind};
use toml_parser::parser::{Event, EventKind, RecursionGuard, ValidateWhitespace, parse_document};
use toml_parser::{Expected, ParseError, Source};

/// One key and what it is set to.
pub struct Pair {
    pub key: String,
    pub line: usize,
    /// One value, or the items of an array.
    pub values: Vec<Value>,
    pub is_array: bool,
}

pub struct Value {
    pub kind: Kind,
    /// A string without its quotes and escapes, a decimal integer without its underscores, or
    /// anything else as it was written.
    pub text: String,
    pub line: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    String,
    /// In decimal.
    Integer,
    /// An integer in another base, such as `0x1000`.
    NonDecimal(u64),
    Boolean(bool),
    /// A fraction or a date, which no key takes.
    Other,
}

/// What is wrong with a file, and where.
pub struct Mistake {
    pub line: usize,
    pub reason: String,
}

/// Reads the pairs of `text`, in order.
pub fn parse(text: &str) -> Result<Vec<Pair>, Mistake> {
    read_pairs(text).map_err(|mut mistake| {
        // Text that is copied from a web page can have spaces that only look like TOML's.
        let line = text.lines().nth(mistake.line - 1).unwrap_or_default();
        if line.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
            mistake.reason += " (the line holds a no-break space: type an ordinary one)";
        }
        mistake
    })
}

fn read_pairs(text: &str) -> Result<Vec<Pair>, Mistake> {
    let source = Source::new(text);
    let (mut events, mut error) = (Vec::<Event>::new(), None);
    let mut checked = ValidateWhitespace::new(&mut events, source);
    // The parser recurses into arrays. This lets it go just deep enough for us to refuse that.
    parse_document(&source.lex().into_vec(), &mut RecursionGuard::new(&mut checked, 2), &mut error);

    let mut pairs = Vec::<Pair>::new();
    let mut line = 1;
    for event in events {
        // The events go on after a mistake, with the parser's guesses.
        if error.as_ref().is_some_and(|error| offset(error) <= event.span().start()) {
            break;
        }
        let Some(raw) = source.get(event) else { continue };
        let refuse = |reason: &str| Err(Mistake { line, reason: reason.into() });
        let mut decoded = String::new();
        match (event.kind(), pairs.last_mut()) {
            (EventKind::SimpleKey, _) => {
                raw.decode_key(&mut decoded, &mut error);
                pairs.push(Pair { key: decoded, line, values: Vec::new(), is_array: false });
            }
            (EventKind::Scalar, Some(pair)) => {
                let mut failure = None;
                let kind = kind_of(raw.decode_scalar(&mut decoded, &mut failure), &decoded);
                let Some(kind) = kind.filter(|_| failure.is_none() || event.encoding().is_some())
                else {
                    return refuse(QUOTES);
                };
                if !matches!(kind, Kind::String | Kind::Integer) {
                    decoded = raw.as_str().into();
                }
                error = failure.or(error);
                pair.values.push(Value { kind, text: decoded, line });
            }
            (EventKind::ArrayOpen, Some(pair)) if !pair.is_array => pair.is_array = true,
            (EventKind::ArrayOpen, _) => return refuse("a list cannot hold another list"),
            (
                EventKind::StdTableOpen
                | EventKind::ArrayTableOpen
                | EventKind::InlineTableOpen
                | EventKind::KeySep,
                _,
            ) => return refuse("this file has no tables: write each line as key = value"),
            _ => {}
        }
        line += raw.as_str().matches('\n').count();
    }
    error.map_or(Ok(pairs), |error| Err(describe(text, &error)))
}

/// toml_parser goes by how a number begins, and leaves its digits for the caller to check.
fn kind_of(scalar: ScalarKind, decoded: &str) -> Option<Kind> {
    match scalar {
        ScalarKind::String => Some(Kind::String),
        ScalarKind::Integer(IntegerRadix::Dec) => {
            decoded.parse::<i128>().ok().map(|_| Kind::Integer)
        }
        ScalarKind::Integer(radix) => {
            u64::from_str_radix(decoded, radix.value()).ok().map(Kind::NonDecimal)
        }
        ScalarKind::Boolean(value) => Some(Kind::Boolean(value)),
        ScalarKind::Float | ScalarKind::DateTime => Some(Kind::Other),
    }
}

const QUOTES: &str = "expected a whole number, true, false, or a text in straight \"quotes\"";

fn offset(error: &ParseError) -> usize {
    error.unexpected().or(error.context()).map_or(0, |span| span.start())
}

fn describe(text: &str, error: &ParseError) -> Mistake {
    let before = text.trim_end().bytes().take(offset(error));
    let line = 1 + before.filter(|&byte| byte == b'\n').count();
    let expected = error.expected().unwrap_or_default().iter().filter_map(|it| match it {
        Expected::Literal("\n") => Some("a new line".into()),
        Expected::Literal(literal) => Some(format!("`{literal}`")),
        Expected::Description(description) => Some(description.to_string()),
        _ => None,
    });
    let reason = match Vec::from_iter(expected).join(" or ") {
        expected if expected.is_empty() => error.description().into(),
        expected => format!("{}; expected {expected}", error.description()),
    };
    Mistake { line, reason }
}
