//! Values that TOML forbids but that can mean only one thing: `001`, `08`, `True`.

use std::collections::BTreeSet;

use toml::de::DeTable;

/// Puts them in quotes, which keeps their zeros. No line changes its number.
pub(super) fn quote(text: &str) -> String {
    let is_part = |c: char| c.is_alphanumeric() || "_-+.:".contains(c);
    // The parser's complaints tell a value from the same letters in a key, a string or a comment.
    let (_, errors) = DeTable::parse_recoverable(text);
    let places: BTreeSet<_> = (errors.iter().filter_map(|it| Some(it.span()?.start))).collect();
    let (mut quoted, mut copied, mut seen) = (String::new(), 0, 0);
    for at in places.into_iter().map(|at| text.floor_char_boundary(at)) {
        if at < seen {
            continue;
        }
        let start = seen + text[seen..at].trim_end_matches(is_part).len();
        seen = text.len() - text[at..].trim_start_matches(is_part).len();
        let word = &text[start..seen];
        let is_key = text[seen..]
            .trim_start_matches([' ', '\t'])
            .starts_with('=');
        if is_unambiguous(word) && !is_key {
            quoted.extend([&text[copied..start], "\"", word, "\""]);
            copied = seen;
        }
    }
    quoted + &text[copied..]
}

fn is_unambiguous(word: &str) -> bool {
    let has_zeros = word.len() > 1 && word.starts_with('0');
    (has_zeros && word.bytes().all(|byte| byte.is_ascii_digit())) || truth(word).is_some()
}

pub(super) fn truth(word: &str) -> Option<bool> {
    match &*word.to_ascii_lowercase() {
        "true" | "yes" | "on" => Some(true),
        "false" | "no" | "off" => Some(false),
        _ => None,
    }
}
