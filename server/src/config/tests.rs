use std::fs;
use std::path::Path;

use picket_daemon::config::Invocation;

use super::*;

fn load(path: &Path) -> Result<(Config, Source), String> {
    Invocation::read([path.into()]).and_then(Config::load).map_err(|error| error.to_string())
}

fn load_text(text: &str) -> Result<(Config, Source), String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    load(file.path()).map_err(|error| error.replace(file.path().to_str().unwrap(), "file"))
}

fn shown(config: &Config, name: &str) -> String {
    String::from_utf8(Setting::find(name.as_bytes()).unwrap().show(config)).unwrap()
}

#[test]
fn every_default_is_valid_and_every_name_is_unique() {
    for directive in DIRECTIVES {
        assert_eq!((directive.set)(&mut Config::default(), &[directive.default.into()]), Ok(()));
    }
    let mut names = std::collections::BTreeSet::new();
    for name in Setting::all().flat_map(|setting| setting.names()) {
        assert!(names.insert(name), "{name} is declared twice");
    }
}

#[test]
fn save_lines_add_up_and_limits_merge() {
    let text =
        "save 1 1\nsave ''\nsave 2 2\nsave \"3 3\"\nclient-output-buffer-limit pubsub 1k 0 0";
    let (config, _) = load_text(text).unwrap();
    assert_eq!(shown(&config, "save"), "2 2 3 3");
    assert_eq!(
        shown(&config, "client-output-buffer-limit"),
        "normal 0 0 0 slave 268435456 67108864 60 pubsub 1000 0 0"
    );
}

#[test]
fn a_mistake_names_its_line_and_its_cause() {
    for (text, message) in [
        ("\nreplicof a 1", "file:2: unknown directive 'replicof'; did you mean 'replicaof'?"),
        ("port 70000", "file:1: port: argument must be between 0 and 65535 inclusive"),
        ("port 1 # mine", "file:1: port: wrong number of arguments"),
        ("cluster-enabled yes", "file:1: cluster-enabled: Picket has no cluster mode"),
    ] {
        assert_eq!(load_text(text).err().as_deref(), Some(message));
    }
}

#[test]
fn a_directive_without_effect_is_reported() {
    let (config, source) = load_text("activerehashing no\nactiverehashing no").unwrap();
    assert_eq!(source.inert.iter().map(|(_, name)| *name).collect::<Vec<_>>(), ["activerehashing"]);
    assert_eq!(shown(&config, "activerehashing"), "no");
}

#[test]
fn a_rewritten_file_gives_the_same_settings_despite_its_includes() {
    let folder = tempfile::tempdir().unwrap();
    let (main, included) = (folder.path().join("main.conf"), folder.path().join("more.conf"));
    fs::write(&included, "replicaof old 1\nsave 5 5\ntimeout 9").unwrap();
    fs::write(&main, format!("# mine\ntimeout 1\nslave-priority 3\ninclude {included:?}")).unwrap();
    let (mut config, source) = load(&main).unwrap();
    config.replicaof = None;
    for (name, value) in [("timeout", "0"), ("save", "7 7"), ("bind", ""), ("masterauth", "a\"\nb")]
    {
        Setting::find(name.as_bytes()).unwrap().set(&mut config, &[value.into()]).unwrap();
    }
    source.rewrite(&config, Vec::new(), Defaults::Omitted).unwrap();
    let (reloaded, _) = load(&main).unwrap();
    for setting in Setting::all() {
        assert_eq!(setting.show(&reloaded), setting.show(&config), "{}", setting.name());
    }
    assert!(fs::read_to_string(&main).unwrap().starts_with("# mine\nreplica-priority 3\n"));
}

#[test]
fn save_alone_may_be_bare() {
    assert_eq!(load_text("save 1 1\nsave").unwrap().0.save.len(), 0);
    assert_eq!(load_text("port").err().unwrap(), "file:1: port: wrong number of arguments");
}
