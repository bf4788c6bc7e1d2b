//! TOML values that know their key and their place in the file.

use std::fmt::Display;
use std::ops::RangeInclusive;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::{Fault, suggestion};

pub(super) type Result<T> = std::result::Result<T, Fault>;

pub(super) fn parse(text: &str) -> Result<DeTable<'_>> {
    DeTable::parse(text)
        .map(Spanned::into_inner)
        .map_err(|error| {
            let at = error.span().map_or(0, |span| span.start);
            syntax_fault(text, text.floor_char_boundary(at), error.message())
        })
}

/// There is no document to take the key from, so it is read off the lines up to the fault.
fn syntax_fault(text: &str, offset: usize, message: &str) -> Fault {
    let start = text[..offset].rfind('\n').map_or(0, |end| end + 1);
    let line = text[start..]
        .lines()
        .next()
        .unwrap_or_default()
        .trim_ascii();
    let is_name = |name: &&str| {
        !name.is_empty() && (name.chars()).all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c))
    };
    let section = text[..start].lines().chain([line]).rev().find_map(|line| {
        let header = line.trim().strip_prefix('[')?.trim_start_matches('[');
        header.split(']').next().map(str::trim).filter(is_name)
    });
    let key = line.split_once('=').map(|(key, _)| key.trim());
    let names: Vec<_> = section.into_iter().chain(key.filter(is_name)).collect();
    // The message may reach the log.
    let is_secret = line.contains("token");
    let shown = line.split_inclusive('=').next().filter(|_| is_secret);
    let shown = shown.unwrap_or(line);
    let url = shown
        .find("://")
        .filter(|_| line.contains("redis") || line.contains('@'));
    let excerpt: String = url
        .map_or(shown, |at| &shown[..at + 3])
        .chars()
        .take(80)
        .collect();
    Fault {
        offset,
        key: names.join("."),
        problem: format!("not valid TOML: {message}, in `{excerpt}`{}", pasted(line)),
    }
}

/// What a web page or a word processor leaves in a line, and the eye does not see as wrong.
fn pasted(line: &str) -> &'static str {
    let is_blank = |c: char| !c.is_ascii() && (c.is_whitespace() || "\u{200b}\u{feff}".contains(c));
    if line.starts_with("```") {
        "; remove this line, which belongs to Markdown"
    } else if line.contains(['“', '”', '„', '‘', '’']) {
        "; replace the typographic quotes with plain ones"
    } else if line.contains(is_blank) {
        "; replace the no-break or other special space with a plain one"
    } else {
        ""
    }
}

/// A table. One that is absent from the file reads as empty.
pub(super) struct Section<'a> {
    /// Dotted, and empty for the whole file.
    pub(super) path: String,
    offset: usize,
    table: Option<&'a DeTable<'a>>,
}

impl<'a> Section<'a> {
    pub(super) fn root(document: &'a DeTable<'a>) -> Self {
        Self {
            path: String::new(),
            offset: 0,
            table: Some(document),
        }
    }

    /// In the order of the file.
    pub(super) fn entries(&self) -> Vec<(&'a str, Value<'a>)> {
        let mut entries: Vec<_> = (self.table.into_iter().flatten())
            .map(|(key, value)| (&**key.get_ref(), self.value(key.get_ref(), value)))
            .collect();
        entries.sort_by_key(|(_, value)| value.offset);
        entries
    }

    pub(super) fn get(&self, key: &str) -> Option<Value<'a>> {
        Some(self.value(key, self.table?.get(key)?))
    }

    /// `example` is a good value, as it would stand in the file.
    pub(super) fn require(&self, key: &str, example: &str) -> Result<Value<'a>> {
        self.get(key).ok_or_else(|| {
            let section = &self.path;
            let problem = format!("missing; [{section}] needs a line like `{key} = {example}`");
            self.fault(key, problem)
        })
    }

    pub(super) fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Value<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).as_ref().map(read).transpose()
    }

    pub(super) fn section(&self, key: &str) -> Result<Self> {
        Ok(self.optional(key, Value::section)?.unwrap_or(Self {
            path: self.path_of(key),
            offset: self.offset,
            table: None,
        }))
    }

    /// A fault at `key`, or at the head of the section if the key is absent.
    pub(super) fn fault(&self, key: &str, problem: String) -> Fault {
        Fault {
            offset: self.get(key).map_or(self.offset, |value| value.offset),
            key: self.path_of(key),
            problem,
        }
    }

    fn value(&self, key: &str, value: &'a Spanned<DeValue<'a>>) -> Value<'a> {
        Value {
            path: self.path_of(key),
            offset: value.span().start,
            inner: value.get_ref(),
        }
    }

    fn path_of(&self, key: &str) -> String {
        match self.path.as_str() {
            "" => key.to_owned(),
            path => format!("{path}.{key}"),
        }
    }
}

#[derive(Clone)]
pub(super) struct Value<'a> {
    pub(super) path: String,
    offset: usize,
    pub(super) inner: &'a DeValue<'a>,
}

impl<'a> Value<'a> {
    pub(super) fn fault(&self, problem: impl Into<String>) -> Fault {
        Fault {
            offset: self.offset,
            key: self.path.clone(),
            problem: problem.into(),
        }
    }

    pub(super) fn section(&self) -> Result<Section<'a>> {
        let table = self.inner.as_table();
        Ok(Section {
            path: self.path.clone(),
            offset: self.offset,
            table: Some(table.ok_or_else(|| self.mismatch("a table"))?),
        })
    }

    /// The items of a list. A single value counts as a list of one.
    pub(super) fn items(&self) -> Vec<Self> {
        let Some(items) = self.inner.as_array() else {
            return vec![self.clone()];
        };
        let item = |item: &'a Spanned<DeValue<'a>>| Self {
            path: self.path.clone(),
            offset: item.span().start,
            inner: item.get_ref(),
        };
        items.iter().map(item).collect()
    }

    pub(super) fn list<T>(&self, read: impl FnMut(&Self) -> Result<T>) -> Result<Vec<T>> {
        self.items().iter().map(read).collect()
    }

    /// The same value, if it is not an empty list.
    pub(super) fn non_empty(self) -> Result<Self> {
        if self.items().is_empty() {
            return Err(self.fault("the list is empty; it needs at least one entry"));
        }
        Ok(self)
    }

    pub(super) fn boolean(&self) -> Result<bool> {
        let number = || self.whole_number().filter(|it| matches!(it, 0 | 1));
        (self.inner.as_bool())
            .or_else(|| super::bare::truth(self.inner.as_str()?.trim()))
            .or_else(|| Some(number()? == 1))
            .ok_or_else(|| self.mismatch("true or false"))
    }

    /// In quotes or not. Leading zeros do not make it octal.
    fn whole_number(&self) -> Option<i64> {
        let decimal = match self.inner {
            DeValue::Integer(it) => return i64::from_str_radix(it.as_str(), it.radix()).ok(),
            DeValue::Float(number) => number.as_str(),
            DeValue::String(text) => text.trim(),
            _ => return None,
        };
        // Not 1.000, which is a thousand in much of the world.
        let whole = decimal.strip_suffix(".0").unwrap_or(decimal);
        whole.replace('_', "").parse().ok()
    }

    pub(super) fn integer<T>(&self, range: RangeInclusive<T>) -> Result<T>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        let expected = format!("a whole number from {} to {}", range.start(), range.end());
        self.whole_number()
            .and_then(|number| T::try_from(number).ok())
            .filter(|number| range.contains(number))
            .ok_or_else(|| self.mismatch(&expected))
    }

    /// Reads a string without the white space around it, or the digits of an integer.
    pub(super) fn text<T>(
        &self,
        parse: impl FnOnce(&str) -> std::result::Result<T, String>,
    ) -> Result<T> {
        let text = match self.inner {
            DeValue::String(text) => text,
            DeValue::Integer(number) if number.radix() == 10 => number.as_str(),
            _ => return Err(self.mismatch("text in quotes")),
        };
        parse(text.trim()).map_err(|problem| self.fault(problem))
    }

    /// Reads a number with a unit. A bare number goes to `parse` too, which asks for the unit.
    pub(super) fn quantity<T>(
        &self,
        parse: impl FnOnce(&str) -> std::result::Result<T, String>,
    ) -> Result<T> {
        let bare = match self.inner {
            DeValue::Integer(number) => number.to_string(),
            DeValue::Float(number) => number.to_string(),
            _ => return self.text(parse),
        };
        parse(&bare).map_err(|problem| self.fault(problem))
    }

    /// One of `choices`, in any case.
    pub(super) fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        self.text(|word| {
            let is_word = |name: &str| name.eq_ignore_ascii_case(word);
            if let Some(&(_, choice)) = choices.iter().find(|(name, _)| is_word(name)) {
                return Ok(choice);
            }
            let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
            Err(format!(
                "unknown value `{word}`; {}",
                suggestion(word, &names)
            ))
        })
    }

    fn mismatch(&self, expected: &str) -> Fault {
        let found = match self.inner {
            DeValue::String(text) => format!("the text \"{text}\""),
            DeValue::Integer(number) => number.to_string(),
            DeValue::Float(number) => number.to_string(),
            DeValue::Boolean(flag) => flag.to_string(),
            DeValue::Datetime(_) => "a date or time".to_owned(),
            DeValue::Array(_) => "a list".to_owned(),
            DeValue::Table(_) => "a table".to_owned(),
        };
        self.fault(format!("expected {expected}, found {found}"))
    }
}
