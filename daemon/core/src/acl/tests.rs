use std::io;
use std::path::Path;
use std::sync::Mutex;

use picket_resp::Reply;
use proptest::prelude::*;

use super::*;
use crate::config::{Directive, Origin, Place};

#[derive(Debug, Default)]
struct MemoryFile(Mutex<Vec<u8>>);

impl AclFile for MemoryFile {
    fn path(&self) -> &Path {
        Path::new("users.acl")
    }

    fn read(&self) -> io::Result<Vec<u8>> {
        Ok(self.0.lock().unwrap().clone())
    }

    fn replace(&self, contents: &[u8]) -> io::Result<()> {
        *self.0.lock().unwrap() = contents.to_vec();
        Ok(())
    }
}

fn directive(line: impl AsRef<[u8]>) -> Directive {
    let mut args = picket_resp::words::split(line.as_ref()).unwrap();
    let name = String::from_utf8(args.remove(0)).unwrap();
    Directive { name, args, origin: Origin::CommandLine, place: Place::Main }
}

fn acl() -> Acl {
    Acl::new(Catalogue::new([
        ("get", Categories::READ),
        ("set", Categories::WRITE),
        ("select", Categories::CONNECTION),
        ("publish", Categories::PUBSUB),
        ("psubscribe", Categories::PUBSUB),
        ("client", Categories::SLOW),
        ("client|id", Categories::CONNECTION),
        ("client|kill", Categories::ADMIN),
    ]))
}

fn attempt<'a>(args: &[&'a [u8]]) -> Attempt<'a> {
    let name = if args[0] == b"client" {
        format!("client|{}", text(args[1]))
    } else {
        text(args[0]).into()
    };
    let mut attempt = Attempt::new(acl().catalogue.find(&name).unwrap(), args);
    match &name[..] {
        "get" => attempt.keys.push((args[1], KeyAccess::READ)),
        "set" => attempt.keys.push((args[1], KeyAccess::WRITE)),
        "publish" => attempt.channels.push(Channel::Name(args[1])),
        "psubscribe" => attempt.channels.push(Channel::Pattern(args[1])),
        _ => {}
    }
    attempt
}

fn words(line: &str) -> Vec<&[u8]> {
    line.split(' ').map(str::as_bytes).collect()
}

fn run(acl: &mut Acl, line: &str) -> String {
    let mut out = Reply::default();
    _ = acl.execute(&words(line), UserId::DEFAULT, 0, |args| Ok(attempt(args)), &mut out);
    text(out.as_bytes()).replace("\r\n", " ").trim_end().to_owned()
}

const PROBES: [&str; 11] = [
    "get a1",
    "get b1",
    "set a1",
    "set b1",
    "select 0",
    "select 1",
    "client id",
    "client kill",
    "publish news.1",
    "psubscribe news.*",
    "psubscribe news.1*",
];

fn allowed(acl: &Acl) -> Vec<&'static str> {
    let user = acl.user(acl.find(b"u").unwrap()).unwrap();
    PROBES.into_iter().filter(|probe| user.check(&attempt(&words(probe))).is_ok()).collect()
}

#[test]
fn rules_allow_exactly_what_they_name() {
    let cases: [(&str, &[&str]); 8] = [
        ("on", &[]),
        ("+get +set ~a*", &["get a1", "set a1"]),
        ("+get +set %R~a* %W~b*", &["get a1", "set b1"]),
        ("+get ~a* (+set ~b*)", &["get a1", "set b1"]),
        ("+select|0 +client -client|kill", &["select 0", "client id"]),
        ("+@connection -select", &["client id"]),
        ("+@pubsub &news.*", &["publish news.1", "psubscribe news.*"]),
        ("+@all ~* &* (+get) reset +client|kill", &["client kill"]),
    ];
    for (rules, expected) in cases {
        let mut acl = acl();
        assert_eq!(run(&mut acl, &format!("acl setuser u {rules}")), "+OK");
        assert_eq!(allowed(&acl), expected, "{rules}");
    }
}

#[test]
fn a_bad_rule_changes_nothing() {
    let mut acl = acl();
    run(&mut acl, "acl setuser u +get ~*");
    for (rule, error) in [
        ("+nope", "Unknown command"),
        ("+client|nope", "Unknown command"),
        ("+client|id|x", "first-arg of a subcommand"),
        ("~more", "after the * pattern"),
        ("#abc", "exactly 64 characters"),
        ("<absent", "does not exist"),
        ("(+get", "Unmatched parenthesis"),
        ("(on)", "Syntax error"),
    ] {
        assert!(run(&mut acl, &format!("acl setuser u +set {rule}")).contains(error), "{rule}");
        assert_eq!(allowed(&acl), ["get a1", "get b1"]);
    }
}

#[test]
fn logging_in_takes_an_enabled_user_and_one_of_its_passwords() {
    let mut acl = acl();
    let login = |acl: &mut Acl, line| acl.authenticate(&words(line), String::new, 0);
    assert!(login(&mut acl, "any").unwrap_err().contains("without any password"));
    acl.set_requirepass(b"root");
    assert_eq!((acl.implicit_user(), login(&mut acl, "root")), (None, Ok(UserId::DEFAULT)));
    // The second is the SHA-256 of "abc".
    run(
        &mut acl,
        "acl setuser u >One #ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",
    );
    assert_eq!(login(&mut acl, "u One"), Err(WRONGPASS));
    run(&mut acl, "acl setuser u on");
    assert_eq!(
        ["u One", "u abc", "u one"].map(|line| login(&mut acl, line).is_ok()),
        [true, true, false]
    );
    assert!(run(&mut acl, "acl log").starts_with("*1 *20 $5 count :2 $6 reason $4 auth"));
}

#[test]
fn the_log_is_bounded_however_many_names_are_tried() {
    let mut acl = acl();
    acl.set_log_max_len(3);
    for n in 0..10 {
        acl.authenticate(&[format!("{n}{}", "x".repeat(10_000)).as_bytes(), b"p"], String::new, 0)
            .unwrap_err();
    }
    let log = run(&mut acl, "acl log 100");
    assert!(log.starts_with("*3 ") && log.len() < 5_000);
    assert_eq!(acl.denials().logins, 10);
}

#[test]
fn a_denial_comes_from_the_selector_that_got_furthest() {
    let mut acl = acl();
    run(&mut acl, "acl setuser u +set (+get ~a*)");
    assert_eq!(
        run(&mut acl, "acl dryrun u get b1"),
        "$48 User u has no permissions to access the 'b1' key"
    );
    let (user, attempt) = (acl.find(b"u").unwrap(), attempt(&words("client kill")));
    let reply = acl.deny(user, &attempt, Denial::Command, Context::TopLevel, String::new(), 0);
    assert_eq!(reply, "NOPERM User u has no permissions to run the 'client|kill' command");
}

#[test]
fn a_file_loads_whole_or_not_at_all() {
    let file = Arc::new(MemoryFile::default());
    file.replace("\u{feff}# staff\r\nuser u on +get ~a*\r\nuser old off\r\n".as_bytes()).unwrap();
    let mut acl = acl();
    acl.declare(&[], Some(file.clone())).unwrap();
    let (kept, dropped) = (acl.find(b"u").unwrap(), acl.find(b"old").unwrap());

    file.replace("user u on +set ~*\nuser v hunter2\n".as_bytes()).unwrap();
    let error = run(&mut acl, "acl load");
    assert!(error.contains("users.acl:2") && !error.contains("hunter2"), "{error}");
    assert_eq!(allowed(&acl), ["get a1"]);

    file.replace("user u on +set ~a*\n".as_bytes()).unwrap();
    assert_eq!(run(&mut acl, "acl load"), "+OK");
    assert_eq!(
        (acl.find(b"u"), acl.user(dropped).is_none(), allowed(&acl)),
        (Some(kept), true, vec!["set a1"])
    );
    assert_eq!(run(&mut acl, "acl save"), "+OK");
    let saved = "user default on nopass sanitize-payload ~* &* +@all\nuser u on sanitize-payload ~a* resetchannels -@all +set\n";
    assert_eq!(file.read().unwrap(), saved.as_bytes());
}

const RULES: [&str; 24] = [
    "+@all",
    "-@all",
    "+@connection",
    "-@connection",
    "-@admin",
    "+get",
    "-get",
    "+set",
    "+client",
    "-client",
    "+client|kill",
    "-client|id",
    "+select|0",
    "-select",
    "+@pubsub",
    "%R~a*",
    "%W~*",
    "%R~*",
    "~\"b'\\*",
    "resetkeys",
    "&news.*",
    "allchannels",
    "(+set ~b*)",
    ">pass word",
];

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn a_saved_user_loads_with_the_same_permissions(rules in prop::collection::vec(prop::sample::select(&RULES[..]), 1..12)) {
        let (mut original, mut loaded) = (acl(), acl());
        original.set_user(b"u", &[]).unwrap();
        for rule in rules {
            _ = original.set_user(b"u", &[rule.as_bytes()]);
        }
        let lines = original.config_lines();
        loaded.set_pubsub_default(true);
        loaded.declare(&lines.iter().map(directive).collect::<Vec<_>>(), None).unwrap();
        prop_assert_eq!(loaded.config_lines(), lines);
        prop_assert_eq!(allowed(&loaded), allowed(&original));
    }
}

#[test]
fn a_selector_with_a_pattern_that_ends_in_a_bracket_loads_as_it_was_saved() {
    let (mut saved, mut loaded) = (acl(), acl());
    let rules: [&[u8]; 4] = [b"(~a(1) &b(2) +get)", b"~c(3)", b"(+set)", b"+publish"];
    saved.set_user(b"ann", &rules).unwrap();
    let file = MemoryFile::default();
    saved.save(&file).unwrap();
    loaded.load(&file).unwrap();
    assert_eq!(run(&mut loaded, "acl list"), run(&mut saved, "acl list"));
}

#[test]
fn a_user_without_a_name_is_not_saved_as_another() {
    let (mut acl, file) = (acl(), MemoryFile::default());
    acl.set_user(b"", &[b"on"]).unwrap();
    let refusal = acl.save(&file).unwrap_err();
    assert!(refusal.to_string().contains("name is empty"));
    assert_eq!(file.read().unwrap(), b"");
}
