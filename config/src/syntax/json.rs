//! Puts an object of `ip -json route` or `ip -json nexthop` into the words that `ip` prints
//! without that option, so that one parser reads both.

use std::fmt::Write;

use serde_json::{Map, Value};

use crate::{error::quote, word::Words};

type Object = Map<String, Value>;

/// The line that says what `object` says, or else what is wrong with it.
pub(crate) fn line(object: &[u8]) -> Result<String, String> {
    let object: Object = serde_json::from_slice(object).map_err(|error| {
        // Its place counts from the start of the object, and so would mislead.
        let cause = error.to_string();
        format!("invalid JSON: {}", cause.split(" at line ").next().unwrap_or_default())
    })?;
    let mut line = Line(String::new());
    match (field(&object, "dst"), field(&object, "id")) {
        (Some(_), _) => {
            line.values_of(&object, ["type", "dst"])?;
            line.options(&object)?;
        }
        (None, Some(_)) => line.next_hop_object(&object)?,
        (None, None) => return Err(NOT_A_ROUTE.to_owned()),
    }
    Ok(line.0)
}

pub(crate) const NOT_A_ROUTE: &str = "this JSON is not that of `ip -json route`";
const NO_ID: &str = "this next hop needs an `id`";

fn field<'a>(object: &'a Object, name: &str) -> Option<&'a Value> {
    object.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// The objects under `key`, which may hold an array of them, one, or be absent.
fn objects<'a>(
    parent: &'a Object,
    key: &'a str,
) -> impl Iterator<Item = Result<&'a Object, String>> {
    let items = field(parent, key).into_iter().flat_map(items);
    items.map(|item| item.as_object().ok_or_else(|| wrong_value(key, item)))
}

fn wrong_value(key: &str, value: &Value) -> String {
    format!("`ip -json route` never prints {} for {}", quote(&value.to_string()), quote(key))
}

/// Any other string would change the meaning of the line.
fn is_one_word(text: &str) -> bool {
    Words::new(text).next().is_some_and(|word| word.text == text)
}

struct Line(String);

impl Line {
    /// The fields of a route, of one of its paths, or of a next-hop object.
    fn options(&mut self, object: &Object) -> Result<(), String> {
        for (key, value) in object {
            match (key.to_ascii_lowercase().as_str(), value) {
                ("dst" | "type" | "id" | "nh_info" | "nexthops" | "flow" | "resilient_args", _) => {
                }
                ("gateway", _) => self.option("via", key, value)?,
                ("prefsrc", _) => self.option("src", key, value)?,
                ("via", Value::Object(via)) => {
                    self.word("via");
                    self.values_of(via, ["family", "host"])?;
                }
                ("flags", _) => items(value).iter().try_for_each(|flag| self.value(key, flag))?,
                ("metrics", _) => {
                    for metrics in objects(object, key) {
                        if let Some(mtu) = field(metrics?, "mtu") {
                            self.option("mtu", "mtu", mtu)?;
                        }
                    }
                }
                ("group", _) => self.group(object)?,
                ("blackhole" | "fdb", Value::Null | Value::Bool(true)) | ("encap", _) => {
                    self.word(key)
                }
                // The parser of the words judges the other keys.
                _ if is_one_word(key) => self.option(key, key, value)?,
                _ => return Err(format!("`ip -json route` never prints the key {}", quote(key))),
            }
        }
        for info in objects(object, "nh_info") {
            self.word("nh_info");
            self.next_hop_object(info?)?;
        }
        for path in objects(object, "nexthops") {
            self.word("nexthop");
            self.options(path?)?;
        }
        Ok(())
    }

    fn next_hop_object(&mut self, object: &Object) -> Result<(), String> {
        self.option("id", "id", field(object, "id").ok_or(NO_ID)?)?;
        self.options(object)
    }

    fn group(&mut self, object: &Object) -> Result<(), String> {
        let mut members = Vec::new();
        for member in objects(object, "group") {
            let member = member?;
            let number = |key| {
                let value = field(member, key);
                value.map(|it| it.as_u64().ok_or_else(|| wrong_value(key, it))).transpose()
            };
            let (id, weight) = (number("id")?.ok_or(NO_ID)?, number("weight")?.unwrap_or(1));
            members.push(format!("{id},{weight}"));
        }
        self.option("group", "group", &members.join("/").into())
    }

    /// Writes `keyword`, and the value that the JSON has under `key`.
    fn option(&mut self, keyword: &str, key: &str, value: &Value) -> Result<(), String> {
        self.word(keyword);
        self.value(key, value)
    }

    /// Writes the values of those `keys` that `object` has.
    fn values_of(&mut self, object: &Object, keys: [&str; 2]) -> Result<(), String> {
        keys.iter().try_for_each(|key| field(object, key).map_or(Ok(()), |it| self.value(key, it)))
    }

    fn value(&mut self, key: &str, value: &Value) -> Result<(), String> {
        match value {
            Value::String(text) if is_one_word(text) => self.word(text),
            Value::Number(number) => write!(self.0, "{number} ").map_err(|it| it.to_string())?,
            _ => return Err(wrong_value(key, value)),
        }
        Ok(())
    }

    fn word(&mut self, text: &str) {
        self.0.extend([text, " "]);
    }
}
