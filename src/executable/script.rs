//! The `#!` line of a script, as the kernel reads it.

/// The kernel looks at no more of a file.
pub const HEAD_BYTES: usize = 256;

#[derive(Debug, PartialEq, Eq)]
pub struct Shebang {
    pub interpreter: Vec<u8>,
    /// All the rest of the line, as one word.
    pub argument: Option<Vec<u8>>,
}

fn is_blank(byte: &u8) -> bool {
    b" \t".contains(byte)
}

fn ends_word(byte: &u8) -> bool {
    is_blank(byte) || *byte == 0
}

fn without_leading_blanks(text: &[u8]) -> &[u8] {
    &text[text.iter().take_while(|byte| is_blank(byte)).count()..]
}

fn up_to_nul(text: &[u8]) -> &[u8] {
    text.split(|byte| *byte == 0).next().unwrap_or_default()
}

impl Shebang {
    /// `None` if the kernel would not take a file that starts so for a script.
    pub fn parse(start: &[u8]) -> Option<Self> {
        let mut head = start[..start.len().min(HEAD_BYTES)].to_vec();
        head.resize(HEAD_BYTES, 0);
        let text = head.strip_prefix(b"#!")?;
        let line = match up_to_nul(text).iter().position(|byte| *byte == b'\n') {
            Some(end) => &text[..end],
            // An argument may be cut short, but not the interpreter's name.
            None if without_leading_blanks(text).iter().any(ends_word) => &text[..text.len() - 1],
            None => return None,
        };
        let line = without_leading_blanks(&line[..=line.iter().rposition(|byte| !is_blank(byte))?]);
        let (interpreter, rest) =
            line.split_at(line.iter().position(ends_word).unwrap_or(line.len()));
        let argument = rest
            .first()
            .filter(|byte| is_blank(byte))
            .map(|_| up_to_nul(without_leading_blanks(rest)));
        Some(Self { interpreter: interpreter.into(), argument: argument.map(Vec::from) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(start: &str) -> Option<Vec<String>> {
        let Shebang { interpreter, argument } = Shebang::parse(start.as_bytes())?;
        Some(
            [interpreter]
                .into_iter()
                .chain(argument)
                .map(|it| String::from_utf8(it).unwrap())
                .collect(),
        )
    }

    #[test]
    fn the_rest_of_the_line_is_one_argument_without_the_blanks_round_it() {
        assert_eq!(words("#! /bin/sh \t-e  -u \nexit").unwrap(), ["/bin/sh", "-e  -u"]);
        assert_eq!(words("#!/bin/sh  \n-e").unwrap(), ["/bin/sh"]);
        assert_eq!(words("#!/bin/sh\r\n").unwrap(), ["/bin/sh\r"]);
        assert_eq!([words("#! \n"), words("#/bin/sh\n")], [None, None]);
    }

    #[test]
    fn a_long_argument_is_cut_and_a_long_name_is_refused() {
        let long = "x".repeat(300);
        assert_eq!(words(&format!("#!sh {long}\n")).unwrap(), ["sh", &long[..250]]);
        assert_eq!(words(&format!("#!{long}\n")), None);
    }
}
