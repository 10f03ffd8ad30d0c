//! Shell completions and man pages.

use std::fs;
use std::process::Command;

use crate::support::{run, spillway};

#[test]
fn bash_completes_commands_and_their_options() {
    let script = run(spillway().args(["completions", "bash"])).succeeds();
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("spillway.bash"), script).unwrap();
    for (words, completed) in [("lun mo", "move"), ("lun set db --max-i", "--max-iops"), ("reb", "rebalance")]
    {
        let probe = format!(
            "source ./spillway.bash; COMP_WORDS=(spillway {words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1)); \
             _spillway spillway \"${{COMP_WORDS[-1]}}\" \"${{COMP_WORDS[-2]}}\"; echo \"${{COMPREPLY[@]}}\""
        );
        assert_eq!(
            run(Command::new("bash").args(["-c", &probe]).current_dir(&folder)).succeeds().trim(),
            completed
        );
    }
}

#[test]
fn each_command_has_a_man_page_with_its_options() {
    let folder = tempfile::tempdir().unwrap();
    run(spillway().arg("man-pages").arg(folder.path())).succeeds();
    for (page, text) in [("spillway.1", r"spillway\-top(1)"), ("spillway-lun-create.1", r"\-\-max\-iops")] {
        assert!(fs::read_to_string(folder.path().join(page)).unwrap().contains(text), "{page}");
    }
}
