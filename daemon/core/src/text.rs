//! Text files as editors save them, and text for people to read.

use std::time::Duration;

/// A period in its largest unit: `250 ms`, `1.5 s`, `12 s`, `3 min`, `5 h` or `2 d`.
pub fn rough_duration(period: Duration) -> String {
    match period.as_secs() {
        0 => format!("{} ms", period.as_millis()),
        seconds @ 1..10 if period.subsec_millis() >= 100 => {
            format!("{seconds}.{} s", period.subsec_millis() / 100)
        }
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7_200 => format!("{} min", seconds / 60),
        seconds @ ..172_800 => format!("{} h", seconds / 3_600),
        seconds => format!("{} d", seconds / 86_400),
    }
}

/// The file claims an encoding that its bytes do not follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the file looks like {0} but is not valid {0}; save it as UTF-8")]
pub struct BadEncoding(&'static str);

/// Returns a file's text as UTF-8 with `\n` line ends and no byte-order mark.
///
/// UTF-16 and UTF-32 are recognised by their mark, or by the zero bytes of an ASCII first
/// character. Any other bytes pass unchanged, since a password or path need not be UTF-8.
pub fn decode(bytes: &[u8]) -> Result<Vec<u8>, BadEncoding> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=127, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?,
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=127, ..] => utf32(bytes, u32::from_be_bytes)?,
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => bytes.to_vec(),
    };
    let mut rest = text.as_slice();
    while let Some(unmarked) = rest.strip_prefix("\u{feff}".as_bytes()) {
        rest = unmarked;
    }
    // A lone carriage return ends a line only in a file that has no line feeds.
    if !rest.contains(&b'\n') {
        return Ok(rest.iter().map(|&byte| if byte == b'\r' { b'\n' } else { byte }).collect());
    }
    let lines = rest.split(|&byte| byte == b'\n');
    let lines: Vec<_> = lines.map(|line| line.strip_suffix(b"\r").unwrap_or(line)).collect();
    Ok(lines.join(&b'\n'))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Vec<u8>, BadEncoding> {
    let (units, rest) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(units.iter().copied().map(unit)).collect();
    text.ok().filter(|_| rest.is_empty()).map(String::into_bytes).ok_or(BadEncoding("UTF-16"))
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<Vec<u8>, BadEncoding> {
    let (units, rest) = bytes.as_chunks();
    let text: Option<String> = units.iter().copied().map(unit).map(char::from_u32).collect();
    text.filter(|_| rest.is_empty()).map(String::into_bytes).ok_or(BadEncoding("UTF-32"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_reads_the_same() {
        let plain = "port 1\n# café\n";
        for saved in [plain, "\u{feff}port 1\r\n# café\r\n", "port 1\r# café\r"] {
            let encodings: [Vec<u8>; 5] = [
                saved.into(),
                saved.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                saved.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                saved.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
                saved.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
            ];
            for bytes in encodings {
                assert_eq!(decode(&bytes).unwrap(), plain.as_bytes(), "{bytes:?}");
            }
        }
    }

    #[test]
    fn other_bytes_pass_and_broken_utf16_does_not() {
        assert_eq!(decode(b"requirepass \xe9").unwrap(), b"requirepass \xe9");
        assert_eq!(decode(b"\xff\xfep\0o"), Err(BadEncoding("UTF-16")));
    }
}
