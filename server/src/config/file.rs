//! Settings from and to the config file.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;

use picket_daemon::config::{ConfigError, Directive, Invocation, Place, Rewrite, format_line};
use picket_daemon::{files, text};

use super::codec::{WRONG_COUNT, Word};
use super::{Config, SaveRule, Setting};

/// Where the settings came from, and the lines that are not settings.
#[derive(Default)]
pub(crate) struct Source {
    pub(crate) file: Option<PathBuf>,
    /// Each `rename-command` line, which has two arguments.
    pub(crate) renames: Vec<Directive>,
    /// Each `user` and `requirepass` line.
    pub(crate) logins: Vec<Directive>,
    /// The directives that were given and have no effect, with the reason.
    pub(crate) inert: BTreeSet<(&'static str, &'static str)>,
    /// The settings that included files give, each with the value that those files alone give it.
    included: BTreeMap<&'static str, Vec<Vec<Word>>>,
}

impl Config {
    pub(crate) fn load(invocation: Invocation) -> Result<(Self, Source), ConfigError> {
        let mut source = Source { file: invocation.file, ..Source::default() };
        let (mut whole, mut included) = (Builder::default(), Builder::default());
        // A `dir` that a later one replaces need not exist, so a config can be tried on any machine.
        let last_absolute_dir = invocation.directives.iter().rposition(|it| {
            it.name == "dir" && it.args.first().is_some_and(|path| path.starts_with(b"/"))
        });
        for (index, mut directive) in invocation.directives.into_iter().enumerate() {
            if matches!(&*directive.name, "user" | "requirepass") {
                source.logins.push(directive.clone());
            }
            if directive.name == "user" {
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
                whole.apply(&setting, &directive)?;
            }
            source.inert.extend(setting.why_inert().map(|reason| (reason, setting.name())));
            if directive.place == Place::Included {
                // A relative `dir` depends on the lines before it, so `dir` is always rewritten.
                let value = if directive.name == "dir" {
                    Vec::new()
                } else {
                    included.apply(&setting, &directive)?;
                    setting.lines(&included.config)
                };
                source.included.insert(setting.name(), value);
            }
        }
        Ok((whole.config, source))
    }
}

/// The settings that a sequence of lines gives.
#[derive(Default)]
struct Builder {
    config: Config,
    save_rules: Vec<SaveRule>,
}

impl Builder {
    fn apply(&mut self, setting: &Setting, directive: &Directive) -> Result<(), ConfigError> {
        setting.set(&mut self.config, &directive.args).map_err(|error| directive.error(error))?;
        // `save` lines add up, and an empty one clears those before it.
        if directive.name == "save" {
            self.save_rules.retain(|_| !self.config.save.is_empty());
            self.save_rules.append(&mut self.config.save);
            self.config.save.clone_from(&self.save_rules);
        }
        Ok(())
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
        let old = text::decode(&files::read_or_empty(path)?).map_err(io::Error::other)?;
        let (mut rewrite, defaults) = (Rewrite::new(&old, setting_of), Config::default());
        for setting in Setting::all() {
            let (name, mut lines) = (setting.name(), setting.lines(config));
            let included = self.included.get(name);
            let is_included = included.is_some();
            // A copy of an included file's value would hide later edits of that file.
            if included == Some(&lines) && !writes_all {
                rewrite.set(name, []);
                continue;
            }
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
                // An empty one would override a password that is later added above it.
                "requirepass" if is_default && !is_included => lines.clear(),
                _ => {}
            }
            if is_included {
                rewrite.move_after_includes(name);
            }
            let line = |words: &Vec<Word>| {
                format_line(name, if words.is_empty() { &NOTHING } else { words })
            };
            rewrite.set(name, lines.iter().map(line));
        }
        if self.logins.iter().any(|line| line.name == "user" && line.place == Place::Included) {
            rewrite.move_after_includes("user");
        }
        rewrite.set("user", users);
        files::replace(path, &rewrite.to_bytes())
    }
}

static NOTHING: [Word; 1] = [Vec::new()];
