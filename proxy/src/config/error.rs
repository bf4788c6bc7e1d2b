//! What is wrong with a configuration, and where.

use std::fmt::{self, Write};

/// Why a configuration was refused. Displays as `FILE:LINE: KEY: what is wrong`.
#[derive(Clone, Debug)]
pub struct ConfigError {
    pub(super) file: String,
    /// Absent when the file could not be read at all.
    pub(super) line: Option<usize>,
    /// Empty when the fault lies outside any key.
    pub(super) key: String,
    pub(super) problem: String,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = self.file.clone();
        if let Some(line) = self.line {
            write!(text, ":{line}")?;
        }
        if !self.key.is_empty() {
            write!(text, ": {}", self.key)?;
        }
        write!(text, ": {}", self.problem)?;
        // Quoted parts of the file stay on one line, and invisible characters become visible.
        text.chars().try_for_each(|c| match c {
            '"' | '\'' | '\\' => f.write_char(c),
            _ => write!(f, "{}", c.escape_debug()),
        })
    }
}

impl std::error::Error for ConfigError {}

/// A [`ConfigError`] that knows its byte offset, but not yet its file and line.
pub(super) struct Fault {
    pub(super) offset: usize,
    pub(super) key: String,
    pub(super) problem: String,
}

impl Fault {
    pub(super) fn locate(self, file: &str, text: &str) -> ConfigError {
        let before = text.bytes().take(self.offset);
        ConfigError {
            file: file.to_owned(),
            line: Some(1 + before.filter(|&byte| byte == b'\n').count()),
            key: self.key,
            problem: self.problem,
        }
    }
}

/// The candidate that `word` is most likely a misspelling or a shortening of.
pub(super) fn closest<'a>(
    word: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    let plain = |text: &str| text.to_lowercase().replace(['-', '_', ' '], "");
    let word = plain(word);
    candidates
        .into_iter()
        .filter_map(|candidate| {
            let known = plain(candidate);
            let distance = strsim::osa_distance(&word, &known);
            let overlaps = word.len().min(known.len()) >= 4
                && (known.contains(&word) || word.contains(&known));
            (overlaps || distance <= word.len().max(known.len()) / 3)
                .then_some((distance, candidate))
        })
        .min_by_key(|&(distance, _)| distance)
        .map(|(_, candidate)| candidate)
}

/// The end of a message about a word that is none of `candidates`.
pub(super) fn suggestion(word: &str, candidates: &[&str]) -> String {
    match closest(word, candidates.iter().copied()) {
        Some(likely) => format!("did you mean `{likely}`?"),
        None => format!("expected one of `{}`", candidates.join("`, `")),
    }
}

pub(super) fn unsupported(what: &str) -> String {
    format!("{what} is not supported by this release")
}
