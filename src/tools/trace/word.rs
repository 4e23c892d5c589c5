//! The words of a text trace: numbers, addresses, names and marks.

/// Splits at blanks and commas, and at the brackets and quotes of a list pasted from a program.
pub fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    let splits = |byte: &u8| {
        matches!(byte, b' ' | b'\t' | b'\x0c' | b',' | b';' | b'|' | b'"' | b'\'')
            || matches!(byte, b'[' | b']' | b'(' | b')' | b'{' | b'}')
    };
    line.split(splits).filter(|word| !word.is_empty())
}

pub fn number(word: &[u8], radix: u32) -> Option<u64> {
    let digit = |byte: &u8| char::from(*byte).to_digit(radix);
    let add = |sum: u64, byte: &u8| sum.checked_mul(radix.into())?.checked_add(digit(byte)?.into());
    word.iter().try_fold(0, add).filter(|_| !word.is_empty())
}

/// A whole number, perhaps as a spreadsheet writes it: `7.0`. `7.000` could be seven thousand.
pub fn decimal(word: &[u8]) -> Option<u64> {
    number(word.strip_suffix(b".0").or(word.strip_suffix(b".00")).unwrap_or(word), 10)
}

/// What follows `0x`.
pub fn unprefixed(word: &[u8]) -> Option<&[u8]> {
    word.strip_prefix(b"0x").or(word.strip_prefix(b"0X"))
}

pub fn hex(word: &[u8]) -> Option<u64> {
    number(unprefixed(word).unwrap_or(word), 16)
}

/// Whether a word can name a page: one or two letters, and perhaps digits, like `A` or `P12`.
pub fn is_name(word: &[u8]) -> bool {
    let letters = word.iter().take_while(|byte| byte.is_ascii_alphabetic()).count();
    (1..=2).contains(&letters) && word.len() <= 24 && word[letters..].iter().all(u8::is_ascii_digit)
}

pub fn is_one_of(word: &[u8], choices: &[&str]) -> bool {
    choices.iter().any(|choice| word.eq_ignore_ascii_case(choice.as_bytes()))
}

/// Whether a word says "write" or "read", if it says either.
pub fn mark(word: &[u8]) -> Option<bool> {
    match word {
        b"w" | b"W" | b"s" | b"S" => Some(true),
        b"r" | b"R" | b"l" | b"L" => Some(false),
        [b'0'..=b'9', ..] => None,
        _ if is_one_of(word, &["write", "store"]) => Some(true),
        _ => is_one_of(word, &["read", "load"]).then_some(false),
    }
}

/// A word without a final `w` or `r`, and whether that was `w`.
pub fn unmarked(word: &[u8]) -> (&[u8], bool) {
    match word {
        [body @ .., b'w' | b'W'] if !body.is_empty() => (body, true),
        [body @ .., b'r' | b'R'] if !body.is_empty() => (body, false),
        _ => (word, false),
    }
}

/// The start of a word, fit for a message.
pub fn quoted(word: &[u8]) -> String {
    format!("{:?}", String::from_utf8_lossy(&word[..word.len().min(40)]))
}
