//! Checks of what a command has printed.

use serde_json::Value;

#[track_caller]
pub(crate) fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

/// The element of a JSON array that has this value for `key`.
#[track_caller]
pub(crate) fn find(array: &Value, key: &str, value: &str) -> Value {
    let found = array.as_array().unwrap().iter().find(|element| element[key] == value);
    found.unwrap_or_else(|| panic!("no {key} is {value} in {array:#}")).clone()
}

/// The number at a JSON pointer, such as `/drops/no_route`.
#[track_caller]
pub(crate) fn number(json: &Value, pointer: &str) -> u64 {
    json.pointer(pointer).and_then(Value::as_u64).unwrap_or_else(|| panic!("{pointer}: {json}"))
}
