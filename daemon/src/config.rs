//! Reading directives from files and from the command line.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use picket_resp::words;

pub use picket_daemon_core::config::*;

use crate::{glob, text};

const MAX_INCLUDE_DEPTH: usize = 16;

/// The configuration that a daemon's arguments name: `[file] [-] [--directive value ...]`.
#[derive(Debug, Default)]
pub struct Invocation {
    /// The config file, as an absolute path, so that it survives a change of directory.
    pub file: Option<PathBuf>,
    /// The file's directives, then standard input's (for `-`), then the command line's.
    pub directives: Vec<Directive>,
}

impl Invocation {
    /// Reads everything that `args` (without the program's name) refer to.
    pub fn read(args: impl IntoIterator<Item = OsString>) -> Result<Self, ConfigError> {
        let mut args: Vec<Vec<u8>> = args.into_iter().map(OsString::into_vec).collect();
        let wants_stdin = args.pop_if(|last| last == b"-").is_some()
            || (args.first().is_some_and(|first| first == b"-") && args.remove(0) == b"-");
        let mut args = args.into_iter().peekable();
        let mut reader = Reader::default();
        let mut file = None;
        if let Some(path) = args.next_if(|first| !first.starts_with(b"--")) {
            let path = PathBuf::from(OsString::from_vec(path));
            reader.read_file(&path, &Origin::File(path.clone()))?;
            file = Some(std::path::absolute(&path).unwrap_or(path));
        }
        reader.place = Place::Arguments;
        if wants_stdin {
            let (name, mut bytes) = (Path::new("standard input"), Vec::new());
            let failed = |error| ConfigError::new(Origin::File(name.into()), error);
            io::stdin().read_to_end(&mut bytes).map_err(failed)?;
            reader.read_text(&bytes, name)?;
        }
        // Redis also takes a first directive that has no dashes, if it has a value.
        let bare: Vec<_> =
            std::iter::from_fn(|| args.next_if(|arg| !arg.starts_with(b"--"))).collect();
        match bare.len() {
            0 => {}
            1 => {
                return Err(ConfigError::new(
                    Origin::CommandLine,
                    "only one config file may be given",
                ));
            }
            _ => reader.accept(bare, Origin::CommandLine)?,
        }
        while let Some(flag) = args.next() {
            let mut line = split_flag(&flag)?;
            // The word after a bare flag is its value even if it starts with dashes, except
            // that `--save` alone turns saving off.
            let is_flag = |arg: &Vec<u8>| arg.starts_with(b"--");
            if line == [b"save"] {
                line.push(args.next_if(|arg| !is_flag(arg)).unwrap_or_default());
            } else if line.len() == 1 {
                line.extend(args.next());
            }
            line.extend(std::iter::from_fn(|| args.next_if(|arg| !is_flag(arg))));
            reader.accept(line, Origin::CommandLine)?;
        }
        Ok(Self { file, directives: reader.directives })
    }
}

/// `--port` gives `port`; `"--port 6379"`, passed as one argument, gives both words.
fn split_flag(flag: &[u8]) -> Result<Vec<Vec<u8>>, ConfigError> {
    words::split(flag.strip_prefix(b"--").unwrap_or(flag))
        .map_err(|_| ConfigError::new(Origin::CommandLine, "unbalanced quotes"))
}

/// The directives of a file, with those of the files it includes in their place.
pub fn read_file(path: &Path) -> Result<Vec<Directive>, ConfigError> {
    let mut reader = Reader::default();
    reader.read_file(path, &Origin::File(path.into()))?;
    Ok(reader.directives)
}

/// The directives of `text`, which errors attribute to the file `name`.
pub fn parse(text: &[u8], name: &Path) -> Result<Vec<Directive>, ConfigError> {
    let mut reader = Reader::default();
    reader.read_text(text, name)?;
    Ok(reader.directives)
}

#[derive(Default)]
struct Reader {
    directives: Vec<Directive>,
    /// As in Redis, a relative `include` starts from wherever the `dir` lines before it lead.
    directory: PathBuf,
    depth: usize,
    place: Place,
}

impl Reader {
    fn read_file(&mut self, path: &Path, wanted_at: &Origin) -> Result<(), ConfigError> {
        let bytes = fs::read(path).map_err(|error| {
            let message = match wanted_at {
                Origin::File(_) => format!("cannot read the config file: {error}"),
                _ => format!("cannot read {}: {error}", path.display()),
            };
            ConfigError::new(wanted_at.clone(), message)
        })?;
        self.read_text(&bytes, path)
    }

    fn read_text(&mut self, bytes: &[u8], name: &Path) -> Result<(), ConfigError> {
        let text = text::decode(bytes)
            .map_err(|error| ConfigError::new(Origin::File(name.into()), error))?;
        for (index, line) in text.split(|&byte| byte == b'\n').enumerate() {
            if self.place == Place::Main && line.trim_ascii() == HEADING {
                self.place = Place::Generated;
            }
            if line.trim_ascii_start().starts_with(b"#") {
                continue;
            }
            let origin = Origin::Line(name.into(), index + 1);
            let line = words::split(line).map_err(|e| ConfigError::new(origin.clone(), e))?;
            self.accept(line, origin)?;
        }
        Ok(())
    }

    fn accept(&mut self, mut args: Vec<Vec<u8>>, origin: Origin) -> Result<(), ConfigError> {
        if args.is_empty() {
            return Ok(());
        }
        let name = String::from_utf8_lossy(&args.remove(0)).to_ascii_lowercase();
        let directive = Directive { name, args, origin, place: self.place };
        match (directive.name.as_str(), directive.args.as_slice()) {
            ("include", [pattern]) => return self.include(pattern, &directive),
            ("include", _) => return Err(directive.error("wrong number of arguments")),
            ("dir", [path]) => self.directory.push(OsStr::from_bytes(path)),
            _ => {}
        }
        self.directives.push(directive);
        Ok(())
    }

    fn include(&mut self, pattern: &[u8], directive: &Directive) -> Result<(), ConfigError> {
        if self.depth == MAX_INCLUDE_DEPTH {
            return Err(directive.error("files include each other in a loop"));
        }
        let outer = self.place;
        if outer != Place::Arguments {
            self.place = Place::Included;
        }
        self.depth += 1;
        for path in expand(&self.directory.join(OsStr::from_bytes(pattern))) {
            self.read_file(&path, &directive.origin)?;
        }
        self.depth -= 1;
        self.place = outer;
        Ok(())
    }
}

/// The paths that a pattern names, in order. A path without wildcards names itself.
fn expand(pattern: &Path) -> Vec<PathBuf> {
    let mut paths = vec![PathBuf::new()];
    for part in pattern {
        if !glob::has_wildcards(part.as_bytes()) {
            paths.iter_mut().for_each(|path| path.push(part));
            continue;
        }
        let is_match = |name: &OsStr| {
            let hidden = name.as_bytes().starts_with(b".") && !part.as_bytes().starts_with(b".");
            !hidden && glob::matches(part.as_bytes(), name.as_bytes())
        };
        let folders = paths.iter().flat_map(|path| fs::read_dir(Path::new(".").join(path)));
        let entries = folders.flatten().flatten().filter(|entry| is_match(&entry.file_name()));
        paths = entries.map(|entry| entry.path()).collect();
        paths.sort();
    }
    paths
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::format_line;

    fn lines(directives: &[Directive]) -> Vec<String> {
        directives.iter().map(|directive| format_line(&directive.name, &directive.args)).collect()
    }

    #[test]
    fn includes_stand_in_their_place_and_flags_come_last() {
        let folder = tempfile::tempdir().unwrap();
        let write = |name: &str, text: &str| fs::write(folder.path().join(name), text).unwrap();
        write("b.inc", "port 3");
        write("a.inc", "  # a comment's quote\nPORT 2\n");
        write("main.conf", &format!("dir {:?}\ninclude *.inc\nbind 'a b' c", folder.path()));
        let flags = ["--save", "--masterauth", "--x", "--port 4", "--replicaof", "h", "1"];
        let args =
            [folder.path().join("main.conf").into()].into_iter().chain(flags.map(Into::into));
        let expected = ["port 2", "port 3", "bind \"a b\" c", "save \"\"", "masterauth --x"];
        let found = lines(&Invocation::read(args).unwrap().directives);
        assert_eq!(found[1..], [&expected[..], &["port 4", "replicaof h 1"]].concat());
    }

    #[test]
    fn mistakes_name_the_file_and_line_but_no_value() {
        let error = parse(b"port 1\nrequirepass \"secret", Path::new("a.conf")).unwrap_err();
        assert_eq!(error.to_string(), "a.conf:2: unbalanced quotes");
        let directives = parse(b"\n\nrequirepass=secret", Path::new("a.conf")).unwrap();
        assert_eq!(
            directives[0].unknown(["requirepass"]).to_string(),
            "a.conf:3: unknown directive 'requirepass...'; did you mean 'requirepass'?"
        );
    }

    #[test]
    fn a_loop_of_includes_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("loop.conf");
        fs::write(&path, format!("include {path:?}")).unwrap();
        assert!(read_file(&path).unwrap_err().message.contains("in a loop"));
    }
}
