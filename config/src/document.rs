//! A YAML document as a tree of text, in which any node can be traced to its line.
//!
//! `serde_yaml` reveals a position only in an error, and a scalar's spelling only to a reader that
//! knows a scalar comes next. So the text is read once for its shape and once for its scalars, and
//! to find a node's line it is read again, failing on purpose at that node.

use std::fmt;

use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::error::Fault;

#[derive(Clone)]
pub(crate) struct Tree {
    /// The node's place in the order of the text.
    pub number: usize,
    pub kind: Kind,
}

#[derive(Clone)]
pub(crate) enum Kind {
    Empty,
    /// As spelled: `0x10` and `1e3` stay what they are.
    Scalar(String),
    List(Vec<Tree>),
    Mapping(Vec<(Tree, Tree)>),
}

pub(crate) struct Document<'a> {
    text: &'a str,
    pub root: Tree,
}

impl<'a> Document<'a> {
    pub fn parse(text: &'a str) -> Result<Self, Fault> {
        let mut root: Tree = serde_yaml::from_str(text).map_err(|error| syntax_fault(text, &error))?;
        if !matches!(root.kind, Kind::Empty) {
            fill(text, &mut root, None).map_err(|error| syntax_fault(text, &error))?;
        }
        Ok(Self { text, root })
    }

    pub fn line_of(&self, node: &Tree) -> usize {
        let failure = fill(self.text, &mut self.root.clone(), Some(node.number)).err();
        failure.and_then(|error| error.location()).map_or(1, |location| location.line())
    }
}

fn syntax_fault(text: &str, error: &serde_yaml::Error) -> Fault {
    let second_document = || {
        let mut content =
            text.lines().zip(1..).filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
        content.next();
        content.find(|(line, _)| line.starts_with("---")).map(|(_, number)| number)
    };
    let Some(location) = error.location() else {
        let message = format!("{error}; keep one plain YAML document in the file");
        return Fault { line: second_document().unwrap_or(1), message };
    };
    let source = text.lines().nth(location.line() - 1).unwrap_or_default();
    // A no-break space after a colon joins lines, so the parser stumbles further down.
    if let Some(index) = text.lines().take(location.line()).position(|line| line.contains(":\u{a0}")) {
        return Fault {
            line: index + 1,
            message: "a no-break space follows the colon; use a plain one".into(),
        };
    }
    let remedy = if source.contains('\t') {
        "indent with spaces, not tabs"
    } else if source.contains('\u{a0}') {
        "replace the no-break spaces with plain ones"
    } else if source.starts_with("```") {
        "remove the Markdown fence"
    } else {
        "check the indentation, brackets and quotes here and just above"
    };
    Fault { line: location.line(), message: format!("not valid YAML: {error}; {remedy}") }
}

impl<'de> Deserialize<'de> for Tree {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self { number: 0, kind: deserializer.deserialize_any(Shape)? })
    }
}

struct Shape;

macro_rules! visit_as_scalar {
    ($($method:ident($type:ty))*) => {$(
        fn $method<E>(self, _: $type) -> Result<Kind, E> {
            Ok(Kind::Scalar(String::new()))
        }
    )*};
}

impl<'de> Visitor<'de> for Shape {
    type Value = Kind;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a value without a `!` tag")
    }

    visit_as_scalar! {
        visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_i128(i128) visit_u128(u128) visit_f64(f64)
        visit_str(&str)
    }

    fn visit_unit<E>(self) -> Result<Kind, E> {
        Ok(Kind::Empty)
    }

    fn visit_none<E>(self) -> Result<Kind, E> {
        Ok(Kind::Empty)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Kind, A::Error> {
        std::iter::from_fn(|| list.next_element().transpose()).collect::<Result<_, _>>().map(Kind::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Kind, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect::<Result<_, _>>().map(Kind::Mapping)
    }
}

fn fill(text: &str, root: &mut Tree, fail_at: Option<usize>) -> Result<(), serde_yaml::Error> {
    Fill { node: root, count: &mut 0, fail_at }.deserialize(serde_yaml::Deserializer::from_str(text))
}

/// Numbers the nodes of a tree whose shape is known, and gives its scalars their text.
struct Fill<'a> {
    node: &'a mut Tree,
    count: &'a mut usize,
    fail_at: Option<usize>,
}

impl Fill<'_> {
    fn enter<E: de::Error>(&mut self) -> Result<(), E> {
        self.node.number = *self.count;
        *self.count += 1;
        if self.fail_at == Some(self.node.number) { Err(E::custom("found")) } else { Ok(()) }
    }
}

impl<'de> DeserializeSeed<'de> for Fill<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        match self.node.kind {
            Kind::Empty | Kind::Scalar(_) => deserializer.deserialize_str(self),
            Kind::List(_) | Kind::Mapping(_) => deserializer.deserialize_any(self),
        }
    }
}

impl<'de> Visitor<'de> for Fill<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("the same document as before")
    }

    fn visit_str<E: de::Error>(mut self, spelling: &str) -> Result<(), E> {
        self.enter()?;
        if let Kind::Scalar(text) = &mut self.node.kind {
            spelling.trim().clone_into(text);
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<(), A::Error> {
        self.enter()?;
        if let Kind::List(items) = &mut self.node.kind {
            for node in items {
                list.next_element_seed(Fill { node, count: self.count, fail_at: self.fail_at })?;
            }
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<(), A::Error> {
        self.enter()?;
        if let Kind::Mapping(entries) = &mut self.node.kind {
            for (key, value) in entries {
                map.next_key_seed(Fill { node: key, count: self.count, fail_at: self.fail_at })?;
                map.next_value_seed(Fill { node: value, count: self.count, fail_at: self.fail_at })?;
            }
        }
        Ok(())
    }
}
