//! The `key=value` text of login and text PDUs (RFC 7143, 6.1).

use std::fmt::Display;
use std::io::Write;

/// For all PDUs of one request together.
pub const TEXT_MAX_BYTES: usize = 64 << 10;
const KEY_MAX_BYTES: usize = 63;
const PAIRS_MAX: usize = 128;

pub struct Pairs<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Pairs<'a> {
    /// The error says what is wrong, and never holds the peer's text.
    pub fn parse(text: &'a [u8]) -> Result<Self, &'static str> {
        let text = str::from_utf8(text).map_err(|_| "the text is not UTF-8")?;
        let mut pairs: Vec<(&str, &str)> = Vec::new();
        for pair in text.split('\0').filter(|pair| !pair.is_empty()) {
            let (key, value) = pair.split_once('=').ok_or("a key has no value")?;
            if key.is_empty() || key.len() > KEY_MAX_BYTES || !key.bytes().all(|byte| byte.is_ascii_graphic())
            {
                return Err("a key is malformed");
            }
            if pairs.len() == PAIRS_MAX {
                return Err("there are too many keys");
            }
            if pairs.iter().any(|&(earlier, _)| earlier == key) {
                return Err("a key is repeated");
            }
            pairs.push((key, value));
        }
        Ok(Self(pairs))
    }

    pub fn get(&self, key: &str) -> Option<&'a str> {
        self.iter().find(|&(other, _)| other == key).map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.0.iter().copied()
    }
}

pub fn append(text: &mut Vec<u8>, key: &str, value: impl Display) {
    write!(text, "{key}={value}\0").expect("a vector takes any write");
}

/// What follows `0x` or `0b`, in either case.
pub fn strip_radix(value: &str, letter: char) -> Option<&str> {
    value.strip_prefix('0')?.strip_prefix([letter, letter.to_ascii_uppercase()])
}

pub fn number(value: &str) -> Option<u32> {
    strip_radix(value, 'x').map_or_else(|| value.parse(), |digits| u32::from_str_radix(digits, 16)).ok()
}
