//! Puts JSON on a terminal. Handsets choose much of the text, so none of it may act as a control.

use serde_json::Value;

/// A heading, and what stands under it for one item.
pub(super) type Column<'a> = (&'a str, &'a dyn Fn(&Value) -> String);

/// Controls, and what is invisible or reorders its neighbours.
fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{feff}')
}

pub(in crate::cli) fn printable(text: &str) -> String {
    escape(text, is_unsafe)
}

/// It means the same as `value`.
pub(super) fn json(value: &Value) -> String {
    escape(&format!("{value:#}\n"), |c| c != '\n' && is_unsafe(c))
}

fn escape(text: &str, is_wanted: impl Fn(char) -> bool) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match is_wanted(c) {
            true => escaped += &format!("\\u{:04x}", u32::from(c)),
            false => escaped.push(c),
        }
    }
    escaped
}

pub(super) fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

pub(super) fn show(value: &Value) -> String {
    let join = |parts: Vec<String>| parts.join(", ");
    let text = match value {
        Value::Null => String::new(),
        Value::Bool(flag) => if *flag { "yes" } else { "no" }.into(),
        Value::Number(number) => number.to_string(),
        Value::String(text) => printable(text),
        Value::Array(items) => join(items.iter().map(show).collect()),
        Value::Object(fields) => join(
            fields
                .iter()
                .map(|(key, it)| format!("{}={}", printable(key), show(it)))
                .collect(),
        ),
    };
    if text.is_empty() { "-".into() } else { text }
}

/// Shows what a JSON pointer finds.
pub(super) fn at(pointer: &str) -> impl Fn(&Value) -> String {
    move |item| show(item.pointer(pointer).unwrap_or(&Value::Null))
}

pub(super) fn table(items: &[Value], columns: &[Column]) -> String {
    let head = columns
        .iter()
        .map(|(heading, _)| (*heading).into())
        .collect();
    let body = items
        .iter()
        .map(|item| columns.iter().map(|(_, cell)| cell(item)).collect());
    let rows: Vec<Vec<String>> = [head].into_iter().chain(body).collect();
    let widest = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    // One long value does not push all rows apart.
    let widths: Vec<_> = (0..columns.len())
        .map(|it| widest(it).unwrap_or(0).min(80))
        .collect();
    let mut text = String::new();
    for row in &rows {
        let cells = row.iter().zip(&widths);
        let line: String = cells
            .map(|(cell, &width)| format!("{cell:width$}  "))
            .collect();
        text += line.trim_end();
        text.push('\n');
    }
    text
}

/// Seconds, in their two largest units.
pub(super) fn span(seconds: &Value) -> String {
    match seconds.as_f64().unwrap_or_default() as u64 {
        all @ ..60 => format!("{all}s"),
        all @ ..3600 => format!("{}m{:02}s", all / 60, all % 60),
        all @ ..86_400 => format!("{}h{:02}m", all / 3600, all / 60 % 60),
        all => format!("{}d{:02}h", all / 86_400, all / 3600 % 24),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_control_reaches_the_terminal() {
        let value = Value::from("a\x1b[2J\r\n\x7f\u{9b}\u{202e}é");
        assert_eq!(show(&value), r"a\u001b[2J\u000d\u000a\u007f\u009b\u202eé");
        assert_eq!(
            json(&value).trim(),
            r#""a\u001b[2J\r\n\u007f\u009b\u202eé""#
        );
        assert_eq!(json(&value).parse::<Value>().unwrap(), value);
    }
}
