//! A group's options, which config lines and `SENTINEL SET` share.

use std::path::Path;
use std::sync::Arc;

use nix::unistd::{AccessFlags, access};
use picket_daemon::config::value;
use picket_sentinel_core::{GroupSettings, Secret};

/// What Redis says of a script that cannot be run.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ScriptError(pub(crate) &'static str);

/// One option: `sentinel NAME GROUP VALUE`, or `SENTINEL SET GROUP NAME VALUE`.
pub(crate) struct GroupOption {
    pub(crate) name: &'static str,
    /// How many words its value has.
    pub(crate) words: usize,
    pub(crate) is_secret: bool,
    pub(crate) script: Option<ScriptError>,
    set: fn(&mut GroupSettings, &[&[u8]]) -> Result<(), String>,
    /// The value of each line that it takes to write it.
    pub(crate) get: fn(&GroupSettings) -> Vec<Vec<Vec<u8>>>,
}

const PLAIN: GroupOption = GroupOption {
    name: "",
    words: 1,
    is_secret: false,
    script: None,
    set: |_, _| Ok(()),
    get: |_| Vec::new(),
};

macro_rules! number {
    ($name:literal, $field:ident, $least:literal) => {
        GroupOption {
            name: $name,
            set: |settings, words| {
                value::integer(words[0], $least..=i64::MAX as _)
                    .map(|number| settings.$field = number)
            },
            get: |settings| one(settings.$field.to_string()),
            ..PLAIN
        }
    };
}

/// An empty value clears it.
macro_rules! text {
    ($name:literal, $($field:ident).+, $script:expr) => {
        GroupOption {
            name: $name,
            script: $script,
            set: |settings, words| value::text(words[0]).map(|text| settings.$($field).+ = Some(text).filter(|text| !text.is_empty())),
            get: |settings| one(settings.$($field).+.clone().unwrap_or_default()),
            ..PLAIN
        }
    };
}

impl GroupOption {
    /// `quorum` is first. In a file it is part of the `monitor` line.
    pub(crate) const ALL: &[Self] = &[
        number!("quorum", quorum, 1),
        number!("down-after-milliseconds", down_after, 1),
        number!("down-after-refused-milliseconds", down_after_refused, 0),
        number!("master-reboot-down-after-period", down_after_reboot, 0),
        number!("failover-timeout", failover_timeout, 1),
        number!("parallel-syncs", parallel_syncs, 1),
        GroupOption {
            name: "promote-stale-replicas",
            set: |settings, words| {
                value::boolean(words[0]).map(|promote| settings.promote_stale_replicas = promote)
            },
            get: |settings| one(if settings.promote_stale_replicas { "yes" } else { "no" }),
            ..PLAIN
        },
        GroupOption {
            name: "paused",
            set: |settings, words| {
                settings.paused = !words[0].is_empty() && value::boolean(words[0])?;
                Ok(())
            },
            // A blank is not written, so a pause leaves no line that Redis would refuse.
            get: |settings| one(if settings.paused { "yes" } else { "" }),
            ..PLAIN
        },
        text!("notification-script", notification_script, Some(ScriptError("Notification script"))),
        text!(
            "client-reconfig-script",
            client_reconfig_script,
            Some(ScriptError("Client reconfiguration script"))
        ),
        text!("auth-user", credentials.user, None),
        GroupOption {
            name: "auth-pass",
            is_secret: true,
            set: |settings, words| {
                settings.credentials.password =
                    (!words[0].is_empty()).then(|| Secret(words[0].to_vec()));
                Ok(())
            },
            get: |settings| {
                one(settings.credentials.password.clone().map_or(Vec::new(), |password| password.0))
            },
            ..PLAIN
        },
        GroupOption {
            name: "rename-command",
            words: 2,
            // A renamed command is used as a password for it.
            is_secret: true,
            set: rename_command,
            get: |settings| {
                settings
                    .renames
                    .iter()
                    .map(|(old, new)| vec![old.clone().into(), new.clone().into()])
                    .collect()
            },
            ..PLAIN
        },
    ];

    /// By its name in lower case, or Valkey's for it.
    pub(crate) fn find(name: &str) -> Option<&'static Self> {
        let name = if name == "primary-reboot-down-after-period" {
            "master-reboot-down-after-period"
        } else {
            name
        };
        Self::ALL.iter().find(|option| option.name == name)
    }

    pub(crate) fn apply(
        &self,
        settings: &mut GroupSettings,
        words: &[&[u8]],
    ) -> Result<(), String> {
        if words.len() != self.words {
            return Err("wrong number of arguments".into());
        }
        if let Some(ScriptError(script)) = self.script
            && !words[0].is_empty()
            && !value::text(words[0]).is_ok_and(|path| is_executable(Path::new(&path)))
        {
            return Err(format!("{script} seems non existing or non executable"));
        }
        (self.set)(settings, words)
    }
}

fn one(word: impl Into<Vec<u8>>) -> Vec<Vec<Vec<u8>>> {
    vec![vec![word.into()]]
}

fn is_executable(path: &Path) -> bool {
    path.is_file() && access(path, AccessFlags::X_OK).is_ok()
}

/// Renaming a command to itself undoes an earlier rename.
fn rename_command(settings: &mut GroupSettings, words: &[&[u8]]) -> Result<(), String> {
    let (old, new) = (value::text(words[0])?.to_ascii_uppercase(), value::text(words[1])?);
    if old.is_empty() || new.is_empty() {
        return Err("a command's name cannot be empty".into());
    }
    let renames = Arc::make_mut(&mut settings.renames);
    if old.eq_ignore_ascii_case(&new) {
        renames.remove(&old);
    } else {
        renames.insert(old, new);
    }
    Ok(())
}

/// A name appears between spaces in events and between commas in hello messages and `INFO`.
pub(crate) fn check_group_name(name: &[u8]) -> Result<&str, String> {
    let is_safe = |name: &&str| {
        (1..=512).contains(&name.len())
            && !name.chars().any(|c| c == ',' || c.is_whitespace() || c.is_control())
    };
    let name = str::from_utf8(name).ok().filter(is_safe);
    name.ok_or_else(|| {
        "A master's name must be 1 to 512 bytes of text, without spaces or commas.".into()
    })
}
