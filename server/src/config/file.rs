//! Settings from and to the config file.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;

use picket_daemon::config::{ConfigError, Directive, Invocation, Origin, Rewrite, format_line};

use super::codec::{WRONG_COUNT, Word};
use super::{Config, Setting};

/// Where the settings came from, and the lines that are not settings.
#[derive(Default)]
pub(crate) struct Source {
    pub(crate) file: Option<PathBuf>,
    /// Each `rename-command` line, which has two arguments.
    pub(crate) renames: Vec<Directive>,
    pub(crate) users: Vec<Directive>,
    /// The directives that were given and have no effect, with the reason.
    pub(crate) inert: BTreeSet<(&'static str, &'static str)>,
    /// The settings that included files give, which a rewrite must override to undo.
    included: BTreeSet<&'static str>,
}

impl Config {
    pub(crate) fn load(invocation: Invocation) -> Result<(Self, Source), ConfigError> {
        let mut source = Source { file: invocation.file, ..Source::default() };
        let (mut config, mut save_rules) = (Self::default(), Vec::new());
        // A `dir` that a later one replaces need not exist, so a config can be tried on any machine.
        let last_absolute_dir = invocation.directives.iter().rposition(|it| {
            it.name == "dir" && it.args.first().is_some_and(|path| path.starts_with(b"/"))
        });
        for (index, mut directive) in invocation.directives.into_iter().enumerate() {
            if directive.name == "user" {
                source.users.push(directive);
                continue;
            }
            if directive.name == "rename-command" {
                if directive.args.len() != 2 {
                    return Err(directive.error(WRONG_COUNT));
                }
                source.renames.push(directive);
                continue;
            }
            let setting =
                Setting::find(directive.name.as_bytes()).ok_or_else(|| unknown(&directive))?;
            match directive.name.as_str() {
                _ if !directive.args.is_empty() => {}
                // An unquoted empty variable leaves `save` bare, which Redis takes for `save ""`.
                "save" => directive.args.push(Vec::new()),
                _ => return Err(directive.error(WRONG_COUNT)),
            }
            if directive.name != "dir" || last_absolute_dir.is_none_or(|last| index >= last) {
                setting
                    .set(&mut config, &directive.args)
                    .map_err(|error| directive.error(error))?;
            }
            // `save` lines add up, and an empty one clears those before it.
            if directive.name == "save" {
                save_rules.retain(|_| !config.save.is_empty());
                save_rules.append(&mut config.save);
                config.save.clone_from(&save_rules);
            }
            source.inert.extend(setting.why_inert().map(|reason| (reason, setting.name())));
            if matches!(&directive.origin, Origin::Line(path, _) if std::path::absolute(path).ok() != source.file)
            {
                source.included.insert(setting.name());
            }
        }
        Ok((config, source))
    }
}

fn unknown(directive: &Directive) -> ConfigError {
    if directive.name == "sentinel" {
        return directive.error("this is a Sentinel's config; run it with picket-sentinel");
    }
    let names = Setting::all().flat_map(|setting| setting.names());
    directive.unknown(names.chain(["include", "rename-command", "user"]))
}

/// What a rewrite does with a setting that has its default, and that the file does not mention.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Defaults {
    Omitted,
    Written,
}

impl Source {
    /// Brings the config file up to date with `config`, and with the lines that define users.
    pub(crate) fn rewrite(
        &self,
        config: &Config,
        users: Vec<String>,
        defaults: Defaults,
    ) -> io::Result<()> {
        let writes_all = defaults == Defaults::Written;
        let path = self.file.as_deref().ok_or(io::ErrorKind::NotFound)?;
        let setting_of = |words: &[Word]| match Setting::find(&words[0]) {
            Some(setting) => setting.name().to_owned(),
            None => String::from_utf8_lossy(&words[0]).to_ascii_lowercase(),
        };
        let (mut rewrite, defaults) = (Rewrite::open(path, setting_of)?, Config::default());
        for setting in Setting::all() {
            let (name, mut lines) = (setting.name(), setting.lines(config));
            let is_included = self.included.contains(name);
            // The default directory is wherever the server is started, so it is always written.
            let is_default = lines == setting.lines(&defaults) && name != "dir";
            if is_default && !writes_all && !is_included && !rewrite.mentions(name) {
                continue;
            }
            match name {
                "replicaof" if is_included && lines.is_empty() => {
                    lines.push(vec!["no".into(), "one".into()])
                }
                "save" if is_included => lines.insert(0, Vec::new()),
                _ => {}
            }
            // Only a line at the end is sure to come after the included file's.
            if is_included {
                rewrite.set(name, []);
            }
            let line = |words: &Vec<Word>| {
                format_line(name, if words.is_empty() { &NOTHING } else { words })
            };
            rewrite.set(name, lines.iter().map(line));
        }
        rewrite.set("user", users);
        rewrite.save(path)
    }
}

static NOTHING: [Word; 1] = [Vec::new()];
