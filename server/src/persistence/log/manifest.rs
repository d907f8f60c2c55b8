//! The manifest, which says which files make up the append-only log. The format is Redis 7's.

use std::path::{Path, PathBuf};
use std::{fs, io};

use picket_daemon::{files, text};
use picket_resp::number::parse_u64;
use picket_resp::words;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Part {
    pub(crate) name: String,
    pub(crate) sequence: u64,
}

/// The base holds the data at some moment, and each increment the writes after the one before it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Manifest {
    pub(crate) base: Option<Part>,
    pub(crate) increments: Vec<Part>,
    /// Files that are not loaded, and are deleted once the next manifest is stored. No new file
    /// takes one of their names.
    pub(crate) history: Vec<Part>,
}

impl Manifest {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, String> {
        let (mut manifest, text) =
            (Self::default(), text::decode(bytes).map_err(|error| error.to_string())?);
        for (index, line) in text.split(|&byte| byte == b'\n').enumerate() {
            if !matches!(line.trim_ascii(), [] | [b'#', ..]) {
                manifest
                    .add_line(line)
                    .map_err(|problem| format!("line {}: {problem}", index + 1))?;
            }
        }
        if manifest.parts().next().is_none() {
            return Err("Found an empty AOF manifest".into());
        }
        Ok(manifest)
    }

    fn add_line(&mut self, line: &[u8]) -> Result<(), &'static str> {
        const INVALID: &str = "Invalid AOF manifest file format";
        let words = words::split(line).map_err(|_| INVALID)?;
        let (pairs, []) = words.as_chunks() else { return Err(INVALID) };
        // Other keys are later versions' additions.
        let value = |key: &str| {
            pairs
                .iter()
                .find(|[name, _]| name.eq_ignore_ascii_case(key.as_bytes()))
                .map(|[_, value]| value)
        };
        let name =
            value("file").and_then(|name| String::from_utf8(name.clone()).ok()).ok_or(INVALID)?;
        if name.contains(['/', '\\']) || matches!(name.as_str(), "" | "." | "..") {
            return Err("File can't be a path, just a filename");
        }
        let sequence =
            value("seq").and_then(|number| parse_u64(number)).filter(|&number| number < 1 << 62);
        let part = Part { name, sequence: sequence.ok_or(INVALID)? };
        match value("type").ok_or(INVALID)?.as_slice() {
            b"b" if self.base.is_some() => return Err("Found duplicate base file information"),
            b"b" => self.base = Some(part),
            b"i" if self.increments.last().is_some_and(|last| last.sequence >= part.sequence) => {
                return Err("Found a non-monotonic sequence number");
            }
            b"i" => self.increments.push(part),
            b"h" => self.history.push(part),
            _ => return Err("Unknown AOF file type"),
        }
        Ok(())
    }

    /// The files to load, in order.
    pub(crate) fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }

    /// Whether a file is one to load, or in the history.
    pub(super) fn names(&self, part: &Part) -> bool {
        self.parts().chain(&self.history).any(|known| known.name == part.name)
    }

    /// The sequence number that follows `last` and all of the history.
    fn sequence_after(&self, last: Option<&Part>) -> u64 {
        last.into_iter().chain(&self.history).map(|part| part.sequence).max().unwrap_or(0) + 1
    }

    pub(crate) fn to_text(&self) -> String {
        let kinds = self
            .base
            .iter()
            .map(|part| (part, 'b'))
            .chain(self.increments.iter().map(|part| (part, 'i')));
        let line = |(part, kind): (&Part, char)| {
            format!(
                "file {} seq {} type {kind}\n",
                words::quote_if_needed(part.name.as_bytes()),
                part.sequence
            )
        };
        kinds.map(line).collect()
    }
}

/// Where a log's files are, and what they are called.
#[derive(Clone, Debug)]
pub(crate) struct Folder {
    pub(crate) path: PathBuf,
    pub(crate) prefix: String,
}

impl Folder {
    pub(crate) fn file(&self, part: &Part) -> PathBuf {
        self.path.join(&part.name)
    }

    pub(crate) fn manifest_path(&self) -> PathBuf {
        self.path.join(format!("{}.manifest", self.prefix))
    }

    /// While this file exists, the log was due to be replaced, and files that no manifest names are
    /// left from an attempt at that.
    pub(crate) fn unfinished_path(&self) -> PathBuf {
        self.path.join(format!("{}.unfinished", self.prefix))
    }

    pub(super) fn mark_unfinished(&self) -> io::Result<()> {
        self.create()?;
        fs::File::create(self.unfinished_path()).map(drop)
    }

    pub(crate) fn next_base(&self, manifest: &Manifest) -> Part {
        let sequence = manifest.sequence_after(manifest.base.as_ref());
        Part { name: format!("{}.{sequence}.base.rdb", self.prefix), sequence }
    }

    pub(crate) fn next_increment(&self, manifest: &Manifest) -> Part {
        let sequence = manifest.sequence_after(manifest.increments.last());
        Part { name: format!("{}.{sequence}.incr.aof", self.prefix), sequence }
    }

    pub(crate) fn create(&self) -> io::Result<()> {
        if !self.path.is_dir() {
            fs::create_dir(&self.path)?;
            // If the folder stayed, the next call would take it for durable.
            files::sync_directory(self.path.parent().unwrap_or(Path::new(".")))
                .inspect_err(|_| _ = fs::remove_dir(&self.path))?;
        }
        Ok(())
    }

    pub(crate) fn read_manifest(&self) -> Result<Option<Manifest>, String> {
        let path = self.manifest_path();
        match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read
                .map_err(|error| error.to_string())
                .and_then(|bytes| Manifest::parse(&bytes))
                .map(Some),
        }
        .map_err(|problem| format!("{}: {problem}", path.display()))
    }

    /// Makes `new` the manifest, durably.
    pub(crate) fn replace_manifest(&self, new: &Manifest) -> io::Result<()> {
        // The files that it names must be there before it is.
        files::sync_directory(&self.path)?;
        files::replace(&self.manifest_path(), new.to_text().as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_redis_8_writes_is_read_and_written_back() {
        let text = "# note\nfile \"a b.1.base.rdb\" seq 1 type b\nfile old seq 1 type h\nfile i seq 2 type i startoffset 9\n";
        let manifest = Manifest::parse(text.as_bytes()).unwrap();
        assert_eq!(
            manifest.to_text(),
            "file \"a b.1.base.rdb\" seq 1 type b\nfile i seq 2 type i\n"
        );
        assert_eq!(manifest.history.len(), 1);
    }

    #[test]
    fn a_manifest_cannot_reach_outside_its_folder_or_out_of_order() {
        let problem = |text: &str| Manifest::parse(text.as_bytes()).unwrap_err();
        assert_eq!(
            problem("file ../x seq 1 type b"),
            "line 1: File can't be a path, just a filename"
        );
        assert_eq!(
            problem("file a seq 2 type i\nfile b seq 1 type i"),
            "line 2: Found a non-monotonic sequence number"
        );
        assert_eq!(problem("\n"), "Found an empty AOF manifest");
    }
}
