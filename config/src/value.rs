//! Reads typed values out of a document. Every refusal carries its key and its line.

use std::collections::HashMap;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::path::{Path, PathBuf};

use crate::document::{Document, Kind, Tree};
use crate::error::{Fault, Invalid};
use crate::names::nearest;

#[derive(Clone, Copy)]
pub(crate) struct Value<'a> {
    document: &'a Document<'a>,
    /// Where relative paths start.
    folder: &'a Path,
    key: &'a str,
    node: &'a Tree,
}

impl<'a> Value<'a> {
    pub fn root(document: &'a Document<'a>, folder: &'a Path) -> Self {
        Self { document, folder, key: "", node: &document.root }
    }

    pub fn fault(self, message: impl Display) -> Fault {
        let message =
            if self.key.is_empty() { message.to_string() } else { format!("{}: {message}", self.key) };
        Fault { line: self.document.line_of(self.node), message }
    }

    pub fn is_scalar(self) -> bool {
        matches!(self.node.kind, Kind::Scalar(_))
    }

    pub fn text(self) -> Result<&'a str, Fault> {
        match &self.node.kind {
            Kind::Scalar(text) if !text.is_empty() => Ok(text),
            Kind::Scalar(_) | Kind::Empty => Err(self.fault("the value is missing; give one")),
            Kind::List(_) | Kind::Mapping(_) => Err(self.fault("give a single value here, not several")),
        }
    }

    pub fn parse<T>(self, parser: impl FnOnce(&str) -> Result<T, Invalid>) -> Result<T, Fault> {
        parser(self.text()?).map_err(|invalid| self.fault(invalid))
    }

    pub fn path(self) -> Result<PathBuf, Fault> {
        let text = self.text()?;
        if text.starts_with(['~', '$', '“', '‘']) || text.contains(char::is_control) {
            return Err(
                self.fault(format!("{text:?} would be taken letter for letter; write the plain path"))
            );
        }
        Ok(self.folder.join(text).components().collect())
    }

    /// The items of a list. A lone item stands for a list of one.
    pub fn items(self) -> Vec<Self> {
        match &self.node.kind {
            Kind::Empty => Vec::new(),
            Kind::List(items) => items.iter().map(|node| Self { node, ..self }).collect(),
            Kind::Scalar(_) | Kind::Mapping(_) => vec![self],
        }
    }

    /// The items of a list that must hold at least one `what`.
    pub fn some_items(self, what: &str) -> Result<Vec<Self>, Fault> {
        let items = self.items();
        if items.is_empty() {
            Err(self.fault(format!("the list is empty; give at least one {what}")))
        } else {
            Ok(items)
        }
    }

    /// A mapping whose keys are all among `known`.
    pub fn fields(self, known: &[&str]) -> Result<Fields<'a>, Fault> {
        let entries = match &self.node.kind {
            Kind::Empty => &[][..],
            Kind::Mapping(entries) => entries,
            Kind::Scalar(_) | Kind::List(_) => {
                return Err(
                    self.fault(format!("expected `key: value` pairs; use the keys {}", known.join(", ")))
                );
            }
        };
        let mut seen = Unique::new("key", "keep only one");
        let mut values = Vec::new();
        for (key_node, node) in entries {
            let place = Self { node: key_node, ..self };
            let key = place.text()?;
            if !known.contains(&key) {
                let guess = nearest(key, known.iter().copied()).unwrap_or_default();
                let keys = known.join(", ");
                return Err(place
                    .fault(format!("unknown key {key:?}; the nearest is {guess:?} (known here: {keys})")));
            }
            seen.add(key, place)?;
            values.push(Self { key, node, ..self });
        }
        Ok(Fields { mapping: self, values })
    }
}

pub(crate) struct Fields<'a> {
    mapping: Value<'a>,
    values: Vec<Value<'a>>,
}

impl<'a> Fields<'a> {
    pub fn get(&self, key: &str) -> Option<Value<'a>> {
        self.values.iter().copied().find(|value| value.key == key)
    }

    pub fn require(&self, key: &str) -> Result<Value<'a>, Fault> {
        self.get(key).ok_or_else(|| self.mapping.fault(format!("the key {key:?} is missing; add it")))
    }

    pub fn optional<T>(
        &self,
        key: &str,
        parser: impl FnOnce(&str) -> Result<T, Invalid>,
    ) -> Result<Option<T>, Fault> {
        self.get(key).map(|value| value.parse(parser)).transpose()
    }

    /// The items of a list, or none if the key is absent.
    pub fn items(&self, key: &str) -> Vec<Value<'a>> {
        self.get(key).map(Value::items).unwrap_or_default()
    }
}

/// Refuses a second use of a name, number or path, and points to the first.
pub(crate) struct Unique<'a, T> {
    what: &'static str,
    remedy: &'static str,
    seen: HashMap<T, Value<'a>>,
}

impl<'a, T: Clone + Debug + Eq + Hash> Unique<'a, T> {
    pub fn new(what: &'static str, remedy: &'static str) -> Self {
        Self { what, remedy, seen: HashMap::new() }
    }

    pub fn add(&mut self, item: T, place: Value<'a>) -> Result<T, Fault> {
        let Some(first) = self.seen.insert(item.clone(), place) else { return Ok(item) };
        let line = first.document.line_of(first.node);
        Err(place
            .fault(format!("the {} {item:?} is already used on line {line}; {}", self.what, self.remedy)))
    }

    pub fn parse(
        &mut self,
        place: Value<'a>,
        parser: impl FnOnce(&str) -> Result<T, Invalid>,
    ) -> Result<T, Fault> {
        self.add(place.parse(parser)?, place)
    }
}
