//! Any bytes, as bencode and as a KRPC message.

#![no_main]

use dazibao::dht::Family;
use dazibao::dht::bencode::{Reader, is_canonical};
use dazibao::dht::krpc::Message;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let value = Reader(bytes).value();
    if let Some(value) = value {
        assert!(bytes.starts_with(value));
        assert_eq!(Reader(value).value(), Some(value), "a value stands alone");
        assert_eq!(Reader(&value[..value.len() - 1]).value(), None, "and needs all of its bytes");
    }
    if is_canonical(bytes) {
        assert_eq!(value, Some(bytes));
    }
    if let Some(Message { body, .. }) = Message::parse(bytes) {
        for family in [Family::V4, Family::V6] {
            assert!(body.peers(family).count() <= bytes.len() / 6);
        }
        assert!(body.item.is_none_or(|item| Reader(item).value() == Some(item)));
    }
});
