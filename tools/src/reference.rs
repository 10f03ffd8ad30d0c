//! What the program says of itself: shell completions, man pages, and the API's description.

use std::fs;
use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

use crate::output::print_line;
use crate::{Arguments, Outcome};

pub fn completions(shell: Shell) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "spillway", &mut script);
    print_line(String::from_utf8(script)?.trim_end())
}

pub fn man_pages(folder: &Path) -> Outcome {
    fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(Arguments::command(), folder))
        .map_err(|cause| format!("cannot write man pages in {folder:?}: {cause}; name another folder").into())
}

pub fn openapi() -> Outcome {
    print_line(&serde_json::to_string_pretty(&spillway_targets::api::description())?)
}
