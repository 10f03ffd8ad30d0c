//! The fuzzers' entry points, on seeded input.

use crate::iscsi::fuzz;

fn for_each_seed(seeds: u64, mut test: impl FnMut(&mut fastrand::Rng)) {
    for seed in 0..seeds {
        println!("seed {seed}");
        test(&mut fastrand::Rng::with_seed(seed));
    }
}

#[test]
fn no_stream_of_pdus_harms_the_target_or_a_bystander() {
    let mut successes = 0;
    for_each_seed(100, |random| {
        successes += fuzz::exercise(&Vec::from_iter((0..6000).map(|_| random.u8(..))))
    });
    assert!(successes > 1000, "only {successes} commands got through, so little was tested");
}

#[test]
fn no_cdb_harms_the_target() {
    for_each_seed(1024, |random| {
        let (opcode, length) = (random.get_seed() as u8, 16 + [0, 24, 80, 512][random.usize(..4)]);
        let mut input: Vec<u8> =
            (0..length).map(|_| if random.u8(..5) == 0 { random.u8(..) } else { 0 }).collect();
        input[0] = opcode;
        fuzz::command(&input);
    });
}

#[test]
fn no_login_text_harms_the_target_or_gets_past_chap() {
    let keys = [
        "AuthMethod",
        "CHAP_A",
        "CHAP_R",
        "CHAP_N",
        "CHAP_C",
        "SessionType",
        "MaxBurstLength",
        "SendTargets",
        "",
    ];
    let values = ["CHAP", "None", "5", "0x", "0b=", "user", "Discovery", "0xffffffffff", "All", "é", "="];
    for_each_seed(1000, |random| {
        let mut input = Vec::new();
        for _ in 0..random.usize(1..6) {
            input.push([0x00, 0x40, 0x81, 0x83, 0x87, random.u8(..)][random.usize(..6)]);
            for _ in 0..random.usize(..3) {
                input.extend(
                    format!("{}={}\0", random.choice(keys).unwrap(), random.choice(values).unwrap()).bytes(),
                );
            }
            input.push(b'\n');
        }
        fuzz::login_text(&input);
    });
}
