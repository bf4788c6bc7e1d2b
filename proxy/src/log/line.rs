//! One event as one line, of text or of JSON.

use std::fmt::{self, Write};

use serde_json::{Map, Value};
use tracing::field::{Field, Visit};
use tracing::{Event, Level};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};

use super::mask::mask;

/// Of the message and of each field. With the length of the queue, it bounds the log's memory.
const LONGEST: usize = 8192;

#[derive(Clone, Copy)]
pub(super) struct Style {
    pub(super) is_json: bool,
    pub(super) is_masked: bool,
}

pub(super) struct Line {
    level: Level,
    message: String,
    fields: Vec<(&'static str, String)>,
}

impl Line {
    pub(super) fn new(level: Level, message: String) -> Self {
        Self {
            level,
            message,
            fields: Vec::new(),
        }
    }

    pub(super) fn of(event: &Event<'_>) -> Self {
        let mut line = Self::new(*event.metadata().level(), String::new());
        event.record(&mut line);
        line
    }

    pub(super) fn render(&self, style: Style) -> String {
        let clean = |text: &str| {
            let text = &text[..text.floor_char_boundary(LONGEST)];
            match style.is_masked {
                true => escape(&mask(text)),
                false => escape(text),
            }
        };
        let mut time = String::new();
        // Writing to a string cannot fail.
        let _ = SystemTime.format_time(&mut Writer::new(&mut time));
        let message = clean(&self.message);
        let fields = self.fields.iter().map(|(name, text)| (*name, clean(text)));
        if !style.is_json {
            let fields: String = fields.map(|(name, it)| format!(" {name}={it}")).collect();
            return format!("{time} {:>5} {message}{fields}\n", self.level);
        }
        let level = self.level.as_str().to_ascii_lowercase();
        let object: Map<_, _> = fields
            .chain([("time", time), ("level", level), ("message", message)])
            .map(|(name, text)| (name.to_owned(), Value::String(text)))
            .collect();
        format!("{}\n", Value::Object(object))
    }
}

impl Visit for Line {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.record_debug(field, &format_args!("{value}"));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        match field.name() {
            "message" => self.message = format!("{value:?}"),
            name => self.fields.push((name, format!("{value:?}"))),
        }
    }
}

/// So that no text can forge a line, command a terminal, or turn the direction of writing.
fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            let _ = write!(escaped, "{}", c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    fn render(message: &str, is_json: bool, is_masked: bool) -> String {
        let mut line = Line::new(Level::WARN, message.to_owned());
        line.fields.push(("user", "tel:+4912345".to_owned()));
        line.render(Style { is_json, is_masked })
    }

    #[test]
    fn text_stays_on_one_line() {
        let line = render("a\r\n\x1b[2J\u{202e}é", false, true);
        let expected = "Z  WARN a\\r\\n\\u{1b}[2J\\u{202e}é user=tel:***\n";
        assert!(line.ends_with(expected), "{line}");
    }

    #[test]
    fn json_has_each_field_and_masking_can_be_off() {
        let line: Value = serde_json::from_str(&render("a \"b\"", true, false)).unwrap();
        assert_eq!(line["level"], "warn");
        assert_eq!(line["message"], "a \"b\"");
        assert_eq!(line["user"], "tel:+4912345");
    }

    #[test]
    fn a_long_message_is_cut() {
        assert!(render(&"€".repeat(LONGEST), false, true).len() < LONGEST + 100);
    }
}
