//! Writes `tracing` events as log lines: Redis's, or in another [`Format`].
//!
//! `trace!` is Redis's `debug`, `debug!` its `verbose`, `info!` its `notice`, and the rest `warning`.

use std::fmt::{self, Write as _};
use std::fs::File;
use std::io::{self, Write as _};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, Ordering};

use tracing::field::Field;
use tracing::{Event, Metadata, Subscriber};
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

/// The values of `loglevel`, from the most talkative.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[expect(missing_docs, reason = "named as in the directive")]
pub enum Level {
    Debug,
    Verbose,
    #[default]
    Notice,
    Warning,
    Nothing,
}

impl Level {
    /// Each level with its word in the config.
    pub const NAMES: &[(&str, Self)] = &[
        ("debug", Self::Debug),
        ("verbose", Self::Verbose),
        ("notice", Self::Notice),
        ("warning", Self::Warning),
        ("nothing", Self::Nothing),
    ];

    /// The level's word in the config.
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }

    fn of(metadata: &Metadata<'_>) -> Self {
        match *metadata.level() {
            tracing::Level::TRACE => Self::Debug,
            tracing::Level::DEBUG => Self::Verbose,
            tracing::Level::INFO => Self::Notice,
            _ => Self::Warning,
        }
    }

    fn mark(self) -> char {
        match self {
            Self::Debug => '.',
            Self::Verbose => '-',
            Self::Notice => '*',
            Self::Warning | Self::Nothing => '#',
        }
    }
}

/// The values of `log-format`, which are Valkey's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    /// Redis's line: `pid:role day month year time level message`.
    #[default]
    Legacy,
    /// One object on each line.
    Json,
    /// The same fields, as `name=value`.
    Logfmt,
}

impl Format {
    /// Each format with its word in the config.
    pub const NAMES: &[(&str, Self)] =
        &[("legacy", Self::Legacy), ("json", Self::Json), ("logfmt", Self::Logfmt)];

    /// `message` has no control characters.
    fn line(self, level: Level, message: &str) -> String {
        let (pid, now) = (std::process::id(), chrono::Local::now());
        let letter = ROLE.load(Ordering::Relaxed);
        if self == Self::Legacy {
            let (letter, time) = (char::from(letter), now.format("%d %b %Y %H:%M:%S%.3f"));
            return format!("{pid}:{letter} {time} {} {message}", level.mark());
        }
        let role = match letter {
            b'M' => "master",
            b'S' => "replica",
            _ => "sentinel",
        };
        let (time, level) = (now.format("%Y-%m-%dT%H:%M:%S%.3f%:z"), level.name());
        let message = message.replace('\\', r"\\").replace('"', "\\\"");
        if self == Self::Logfmt {
            return format!(
                r#"pid={pid} role={role} timestamp="{time}" level={level} message="{message}""#
            );
        }
        format!(
            r#"{{"pid":{pid},"role":"{role}","timestamp":"{time}","level":"{level}","message":"{message}"}}"#
        )
    }
}

/// The letter after the process id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "self-explanatory")]
#[repr(u8)]
pub enum Role {
    Master = b'M',
    Replica = b'S',
    Sentinel = b'X',
}

static LEVEL: AtomicU8 = AtomicU8::new(Level::Notice as u8);
static ROLE: AtomicU8 = AtomicU8::new(Role::Master as u8);
static FILE: OnceLock<PathBuf> = OnceLock::new();
static FORMAT: OnceLock<Format> = OnceLock::new();

/// Starts logging to `file`, or to standard output. Fails if the file cannot be written.
pub fn init(file: Option<&Path>, format: Format, level: Level, role: Role) -> io::Result<()> {
    if let Some(file) = file {
        let file = std::path::absolute(file)?;
        open(&file)?;
        _ = FILE.set(file);
    }
    _ = FORMAT.set(format);
    set_level(level);
    set_role(role);
    // The level changes at run time, so the filter must be asked about each event and never cached.
    let filter = dynamic_filter_fn(|metadata, _| is_wanted(metadata));
    let subscriber = tracing_subscriber::registry().with(Lines).with(filter);
    tracing::subscriber::set_global_default(subscriber).map_err(io::Error::other)
}

/// Changes the least level that is written.
pub fn set_level(level: Level) {
    LEVEL.store(level as u8, Ordering::Relaxed);
}

/// Changes the letter that marks each line.
pub fn set_role(role: Role) {
    ROLE.store(role as u8, Ordering::Relaxed);
}

fn open(file: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(file)
}

fn is_wanted(metadata: &Metadata<'_>) -> bool {
    metadata.is_event() && Level::of(metadata) as u8 >= LEVEL.load(Ordering::Relaxed)
}

/// Writes each event to the log and to syslog. `tracing-subscriber`'s `fmt` layer has none of our
/// formats, and gives its writer only the whole line, where syslog takes the bare message.
struct Lines;

impl<S: Subscriber> Layer<S> for Lines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut message = String::new();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            _ = match field.name() {
                "message" => write!(OneLine(&mut message), "{value:?}"),
                name => write!(OneLine(&mut message), " {name}={value:?}"),
            };
        });
        let level = Level::of(event.metadata());
        crate::syslog::send(level, &message);
        let mut line = FORMAT.get().copied().unwrap_or_default().line(level, &message);
        line.push('\n');
        // Opening the file for each line lets it be rotated with no signal. A log that cannot be
        // written must not stop the daemon.
        _ = match FILE.get() {
            Some(file) => open(file).and_then(|mut file| file.write_all(line.as_bytes())),
            None => io::stdout().write_all(line.as_bytes()),
        };
    }
}

/// Escapes control characters, so that a client's text cannot forge a line or drive a terminal.
struct OneLine<'a>(&'a mut String);

impl fmt::Write for OneLine<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for character in text.chars() {
            if character.is_control() {
                self.0.extend(character.escape_default());
            } else {
                self.0.push(character);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The only test that calls `init`, which works once in a process.
    #[test]
    fn a_change_of_level_reaches_a_call_that_was_filtered_before() {
        let file = tempfile::NamedTempFile::new().unwrap();
        init(Some(file.path()), Format::Legacy, Level::Notice, Role::Sentinel).unwrap();
        for level in [Level::Notice, Level::Verbose, Level::Nothing] {
            set_level(level);
            tracing::debug!(port = 1, "probe at {}", level.name());
        }
        let log = std::fs::read_to_string(file.path()).unwrap();
        let probes: Vec<_> = log.lines().filter(|line| line.contains("probe at")).collect();
        let [line] = probes[..] else { panic!("{log}") };
        assert!(line.starts_with(&format!("{}:X ", std::process::id())), "{line}");
        assert!(line.ends_with(" - probe at verbose port=1"), "{line}");
    }

    #[test]
    fn a_message_stays_on_one_line() {
        let mut line = String::new();
        OneLine(&mut line).write_str("é\n1:M forged\x1b[2J").unwrap();
        assert_eq!(line, r"é\n1:M forged\u{1b}[2J");
    }
}
