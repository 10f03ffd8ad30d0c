//! The configuration file: its schema and its validation.
