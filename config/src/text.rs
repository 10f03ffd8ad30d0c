//! Turns a file's bytes into text, however an editor saved it.

use crate::error::Fault;

const SAVE_AS_UTF8: &str = "save the file as UTF-8";

/// Decodes UTF-8 or UTF-16, drops byte-order marks, and ends every line with a line feed.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, Fault> {
    // YAML 1.2, 5.2: without a mark, the zero bytes of the first character tell the encoding.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err(fault_after("", &format!("this is UTF-32, or not text; {SAVE_AS_UTF8}")));
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    let text = text.replace('\u{feff}', "").replace("\r\n", "\n").replace('\r', "\n");
    match text.char_indices().find(|&(_, c)| c.is_control() && !matches!(c, '\n' | '\t')) {
        Some((at, c)) => Err(fault_after(&text[..at], &format!("a control character, {c:?}; delete it"))),
        None => Ok(text),
    }
}

fn utf8(bytes: &[u8]) -> Result<String, Fault> {
    str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
        let (good, bad) = bytes.split_at(error.valid_up_to());
        let message = format!("the byte {:#04x} is not UTF-8; {SAVE_AS_UTF8}", bad[0]);
        fault_after(&String::from_utf8_lossy(good), &message)
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Fault> {
    let broken = |text: &str| fault_after(text, &format!("the UTF-16 text is broken; {SAVE_AS_UTF8}"));
    let (pairs, rest) = bytes.as_chunks();
    let mut text = String::new();
    for c in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(c.map_err(|_| broken(&text))?);
    }
    if rest.is_empty() { Ok(text) } else { Err(broken(&text)) }
}

fn fault_after(text: &str, message: &str) -> Fault {
    Fault { line: 1 + text.matches('\n').count(), message: message.to_owned() }
}
