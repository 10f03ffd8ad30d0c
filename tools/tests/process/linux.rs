//! The whole product with initiators that are not ours: QEMU, and Linux in the guest.

use std::fs;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;

use crate::support::{Guest, Node, ONE_LUN, Running, in_private_network, run, spillway};

const FILES: usize = 200;

/// An ext4 image of random files, and the list of their checksums.
fn make_image(tree: &Path, image: &Path, sums: &Path) {
    let mut random = fastrand::Rng::with_seed(1);
    for file in 0..FILES {
        let folder = tree.join(format!("folder{}", file % 7));
        fs::create_dir_all(&folder).unwrap();
        let mut bytes = vec![0; random.usize(..200_000)];
        random.fill(&mut bytes);
        fs::write(folder.join(format!("file{file}")), bytes).unwrap();
    }
    let listing = run(Command::new("sh").current_dir(tree).args(["-c", "md5sum */*"])).succeeds();
    fs::write(sums, listing).unwrap();
    run(Command::new("mkfs.ext4").arg("-d").args([tree, image]).arg("128M")).succeeds();
}

#[test]
#[ignore = "needs qemu-img, mkfs.ext4 and the Linux guest"]
fn an_image_copied_in_over_iscsi_survives_a_kill_and_mounts_over_nvme_tcp() {
    in_private_network(|| {
        let mut node = Node::serving(ONE_LUN);
        let (image, sums) = (node.path("ext4.img"), node.path("sums"));
        make_image(&node.path("tree"), &image, &sums);
        // With `-t unsafe` nothing is ever flushed.
        let convert = ["convert", "-n", "-t", "unsafe", "-f", "raw", "-O", "raw"];
        run(Command::new("qemu-img").args(convert).arg(&image).arg(node.iscsi_url(1))).succeeds();
        node.crash_and_restart();
        node.run("lun create local --id 2 --size 8MiB").succeeds();
        node.run("lun create other --id 3 --size 8MiB --hosts iqn.other,nqn.other").succeeds();
        let said = Guest::start(&format!(
            r#"
            nvme_connect
            e2fsck -fn /dev/nvme0n1
            mount -o ro /dev/nvme0n1 /mnt && cd /mnt
            md5sum --check {sums:?}
            iscsi_login
            echo "sees:" /dev/nvme0n* /dev/sd* $(sg_luns --quiet /dev/sda) $(nvme list-ns /dev/nvme0 | wc -l)
            "#
        ))
        .succeeds();
        assert_eq!(said.matches(": OK\n").count(), FILES, "{said}");
        assert!(said.contains("sees: /dev/nvme0n1 /dev/sda 0001000000000000 1\n"), "{said}");
        node.stop_and_check();
    });
}

#[test]
#[ignore = "needs fio and the Linux guest"]
fn ext4_and_fio_verify_over_both_protocols_across_restarts_and_a_hundred_moves() {
    in_private_network(|| {
        let mut node = Node::serving(ONE_LUN);
        node.run("lun set db --hosts nqn.2026-12.local.spillway:guest").succeeds();
        node.run("lun create scsi --size 256MiB --hosts iqn.2026-12.local.spillway:guest").succeeds();
        let mut guest = Guest::start(include_str!("linux/across_restarts.sh"));
        guest.wait_for("both are writing");
        node.crash_and_restart();
        guest.wait_for("both are writing");
        for (round, lun) in (0..50).flat_map(|round| [(round, "db"), (round, "scsi")]) {
            let status = node.json(&format!("lun show {lun}"));
            let away = if status["parts"][0]["volume"] == "v0" { "v1" } else { "v0" };
            let range = if round % 4 < 2 { "" } else { "--offset 0 --length 136MiB" };
            node.run(&format!("lun move {lun} --to {away} {range}")).succeeds();
        }
        assert!(node.json("status")["moves"]["completed"].as_u64().unwrap() >= 100);
        node.stop();
        node.start();
        guest.succeeds();
        node.stop_and_check();
    });
}

#[test]
#[ignore = "needs qemu-img, and a network namespace for the demo's ports"]
fn the_demo_prints_a_command_that_works_and_keeps_its_data() {
    in_private_network(|| {
        let home = tempfile::tempdir().unwrap();
        let in_home = |words: &[&str]| {
            let mut command = spillway();
            command.env("HOME", home.path()).env_remove("XDG_STATE_HOME").args(words);
            command
        };
        for access in ["write -P 0x5a 1M 64k", "read -P 0x5a 1M 64k"] {
            let mut demo = Running::start(&mut in_home(&["serve"]));
            assert!(demo.line().unwrap().starts_with("ready"));
            assert!(
                demo.wait_for("nvme ").ends_with("-a 127.0.0.1 -s 4420 -n nqn.2026-12.local.spillway:demo")
            );
            let printed = demo.wait_for("qemu-img ");
            assert!(run(Command::new("sh").args(["-c", &printed])).succeeds().contains("1 GiB"));
            let url = "iscsi://127.0.0.1:3260/iqn.2026-12.local.spillway:demo/1";
            run(Command::new("qemu-io").args(["-f", "raw", "-c", access, url])).succeeds();
            assert!(run(&mut in_home(&["lun", "list"])).succeeds().contains("64 KiB"));
            demo.signal(Signal::TERM);
            demo.finish().succeeds();
        }
        run(&mut in_home(&["check"])).succeeds();
        assert!(home.path().join(".local/state/spillway/demo0.img").exists());
    });
}

#[test]
#[ignore = "needs the Linux guest"]
fn a_block_device_is_guarded_and_the_printed_commands_connect_linux() {
    in_private_network(|| {
        let script = include_str!("linux/own_machine.sh");
        Guest::start(&format!("SPILLWAY={:?}\n{script}", spillway().get_program())).succeeds();
    });
}
