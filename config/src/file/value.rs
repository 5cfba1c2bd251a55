//! Typed access to TOML that keeps each value's place.

use std::{
    fmt::Display,
    ops::{Range, RangeInclusive},
    slice,
    time::Duration,
};

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use crate::{
    error::{Fault, quote},
    word::Word,
};

/// A table whose keys are all known.
pub(super) struct Table<'a> {
    name: &'a str,
    entries: &'a DeTable<'a>,
    span: Range<usize>,
}

impl<'a> Table<'a> {
    pub(super) fn new(
        name: &'a str,
        entries: &'a DeTable<'a>,
        span: Range<usize>,
        keys: &[&str],
    ) -> Result<Self, Fault> {
        let unknown = entries.keys().filter(|key| !keys.contains(&key.get_ref().as_ref()));
        let Some(key) = unknown.min_by_key(|key| key.span().start) else {
            return Ok(Self { name, entries, span });
        };
        let text = key.get_ref();
        let fault = Fault::new(key.span(), format!("unknown key {}", quote(text)));
        Err(match super::other_meaning(text, keys) {
            Some(help) => fault.help(help),
            None => fault.suggest(text, keys.iter().copied()),
        })
    }

    pub(super) fn get(&self, key: &'a str) -> Option<Value<'a>> {
        self.entries.get(key).map(|item| Value { key, item })
    }

    pub(super) fn require(&self, key: &'a str) -> Result<Value<'a>, Fault> {
        self.get(key).ok_or_else(|| self.fault(format!("this `{}` lacks `{key}`", self.name)))
    }

    /// Converts the value of `key`, if there is one.
    pub(super) fn read<T>(
        &self,
        key: &'a str,
        convert: impl FnOnce(Value<'a>) -> Result<T, Fault>,
    ) -> Result<Option<T>, Fault> {
        self.get(key).map(convert).transpose()
    }

    /// The items of the list at `key`, of which there may be `most`.
    pub(super) fn list(&self, key: &'a str, most: usize) -> Result<Vec<Value<'a>>, Fault> {
        Ok(self.read(key, |value| value.list(most))?.unwrap_or_default())
    }

    pub(super) fn fault(&self, cause: impl Into<String>) -> Fault {
        Fault::new(self.span.clone(), cause)
    }

    /// A fault in the value of `key`, or in the table if it has no such key.
    pub(super) fn fault_at(&self, key: &'a str, cause: impl Into<String>) -> Fault {
        Fault::new(self.get(key).map_or(self.span.clone(), Value::span), cause)
    }
}

/// The value of a key, or an item of it.
#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    key: &'a str,
    item: &'a Spanned<DeValue<'a>>,
}

impl<'a> Value<'a> {
    pub(super) fn span(self) -> Range<usize> {
        self.item.span()
    }

    pub(super) fn fault(self, cause: impl Into<String>) -> Fault {
        Fault::new(self.span(), cause)
    }

    fn expected(self, what: impl Display) -> Fault {
        self.fault(format!("`{}` must be {what}", self.key))
    }

    pub(super) fn is_table(self) -> bool {
        self.item.get_ref().is_table()
    }

    pub(super) fn table(self, keys: &[&str]) -> Result<Table<'a>, Fault> {
        let entries = self.item.get_ref().as_table().ok_or_else(|| self.expected("a table"))?;
        Table::new(self.key, entries, self.span(), keys)
    }

    /// A lone value counts as a list of one.
    pub(super) fn list(self, most: usize) -> Result<Vec<Self>, Fault> {
        let items = match self.item.get_ref() {
            DeValue::Array(items) => &items[..],
            _ => slice::from_ref(self.item),
        };
        if let Some(extra) = items.get(most) {
            let cause = format!("`{}` has more than the limit of {most} entries", self.key);
            return Err(Fault::new(extra.span(), cause));
        }
        Ok(items.iter().map(|item| Self { item, ..self }).collect())
    }

    pub(super) fn word(self) -> Result<Word<'a>, Fault> {
        let text = self.item.get_ref().as_str().ok_or_else(|| self.expected("a string"))?;
        if text.contains('\0') {
            return Err(self.expected("free of NUL characters"));
        }
        if text.contains(char::REPLACEMENT_CHARACTER) {
            return Err(self.expected("valid Unicode").help("save the file as UTF-8"));
        }
        let Range { start, end } = self.span();
        Ok(Word { text, start, end })
    }

    pub(super) fn boolean(self) -> Result<bool, Fault> {
        self.item.get_ref().as_bool().ok_or_else(|| self.unquoted("true or false"))
    }

    pub(super) fn integer<T>(self, range: RangeInclusive<T>) -> Result<T, Fault>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        (self.item.get_ref().as_integer())
            .and_then(|number| i64::from_str_radix(number.as_str(), number.radix()).ok())
            .and_then(|number| T::try_from(number).ok())
            .filter(|number| range.contains(number))
            .ok_or_else(|| {
                self.unquoted(&format!("a whole number from {} to {}", range.start(), range.end()))
            })
    }

    fn unquoted(self, what: &str) -> Fault {
        let quoted = self.item.get_ref().is_str();
        self.expected(format_args!("{what}{}", if quoted { ", without quotes" } else { "" }))
    }

    pub(super) fn duration(self, range: RangeInclusive<Duration>) -> Result<Duration, Fault> {
        let time = self.item.get_ref().as_str().and_then(crate::parse_duration);
        time.filter(|time| range.contains(time)).ok_or_else(|| {
            let [least, most] = [*range.start(), *range.end()].map(humantime::format_duration);
            self.expected(format_args!("a time with its unit, from \"{least}\" to \"{most}\""))
        })
    }

    pub(super) fn choice<T: Copy>(self, names: &[(&str, T)]) -> Result<T, Fault> {
        let known = || names.iter().map(|&(name, _)| name);
        let word = self.word().map_err(|fault| fault.suggest("", known()))?;
        let found = names.iter().find(|(name, _)| word.is(name));
        found.map(|&(_, choice)| choice).ok_or_else(|| {
            word.fault(format!("`{}` cannot be {word}", self.key)).suggest(word.text, known())
        })
    }
}
