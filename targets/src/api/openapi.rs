//! Builds the router and its OpenAPI description together, from the handlers' own types, so that neither
//! can have what the other lacks.

use std::sync::Arc;

use axum::Router;
use axum::handler::Handler;
use axum::http::Method;
use axum::routing::{MethodFilter, on};
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::{Value, json};

use super::refusal::{Body, Name, Names, Refusal};
use super::routes::{Answer, Managed, Node};

/// What a handler takes from a request.
pub(super) trait Input {
    fn body(_: &mut SchemaGenerator) -> Option<Schema> {
        None
    }
}

impl Input for Name {}
impl Input for Names {}
impl<T: JsonSchema> Input for Body<T> {
    fn body(schemas: &mut SchemaGenerator) -> Option<Schema> {
        Some(schemas.subschema_for::<T>())
    }
}

/// A handler's answer, and its last input, which is the only one that can be a body.
pub(super) trait Signature<Types> {
    type Last: Input;
    type Answer: JsonSchema;
}

impl<F: Fn(Node) -> R, R: Future<Output = Answer<T>>, T: JsonSchema> Signature<(T,)> for F {
    type Last = Name;
    type Answer = T;
}

impl<F: Fn(Node, A) -> R, A: Input, R: Future<Output = Answer<T>>, T: JsonSchema> Signature<(A, T)> for F {
    type Last = A;
    type Answer = T;
}

impl<F: Fn(Node, A, B) -> R, A, B: Input, R: Future<Output = Answer<T>>, T: JsonSchema> Signature<(A, B, T)>
    for F
{
    type Last = B;
    type Answer = T;
}

pub(super) struct Api {
    pub router: Router<Arc<Managed>>,
    paths: Value,
    requests: SchemaGenerator,
    answers: SchemaGenerator,
}

impl Api {
    pub fn new() -> Self {
        let settings = SchemaSettings::draft2020_12()
            .with(|settings| settings.definitions_path = "/components/schemas".into());
        Self {
            router: Router::new(),
            paths: json!({}),
            requests: settings.clone().for_deserialize().into_generator(),
            answers: settings.for_serialize().into_generator(),
        }
    }

    /// `request` is a method and a path, as in `GET /v1/luns/{name}`.
    pub fn route<H, Extractors: 'static, Types>(mut self, request: &str, handler: H, summary: &str) -> Self
    where
        H: Handler<Extractors, Arc<Managed>> + Signature<Types>,
    {
        let (method, path) = request.split_once(' ').expect("a request has a method and a path");
        let content = |schema: Schema| json!({ "application/json": { "schema": schema } });
        let names = path.split('/').filter_map(|word| word.strip_prefix('{')?.strip_suffix('}'));
        let parameter =
            |name| json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string" } });
        let words =
            request.split(|c: char| !c.is_ascii_alphabetic()).filter(|word| !["", "v"].contains(word));
        let mut operation = json!({
            "operationId": words.collect::<Vec<_>>().join("_").to_lowercase(),
            "summary": summary,
            "parameters": names.map(parameter).collect::<Value>(),
            "responses": {
                "200": { "description": "Success.", "content": content(self.answers.subschema_for::<H::Answer>()) },
                "default": { "description": "A refusal.", "content": content(self.answers.subschema_for::<Refusal>()) },
            },
        });
        if let Some(schema) = H::Last::body(&mut self.requests) {
            operation["requestBody"] = json!({ "required": true, "content": content(schema) });
        }
        self.paths[path][method.to_lowercase()] = operation;
        let filter = method.parse::<Method>().ok().and_then(|method| MethodFilter::try_from(method).ok());
        self.router = self.router.route(path, on(filter.expect("the method is a standard one"), handler));
        self
    }

    pub fn description(mut self) -> Value {
        let mut schemas = self.answers.take_definitions(true);
        // A type that goes both ways has the laxer schema of the two.
        schemas.extend(self.requests.take_definitions(true));
        json!({
            "openapi": "3.1.0",
            "info": {
                "title": "Spillway management API",
                "version": env!("CARGO_PKG_VERSION"),
                "description": "Served on the Unix socket control.sock in the node's state folder. Sizes are in bytes.",
                "license": { "name": "Apache-2.0", "identifier": "Apache-2.0" },
            },
            "paths": self.paths,
            "components": { "schemas": schemas },
        })
    }
}
