//! The annotations that tie the log to the replication stream. Redis skips any line that starts with `#`.
//!
//! ```text
//! #PICKET1 <offset> <place> <replication id> <database>
//! #P <offset> <place>
//! #= <offset> <place>
//! ```
//!
//! One ends each write to the log, and says that the data now stands at `offset`. The short forms
//! keep the id and database of the last long one, whose `1` is the format's version. `#=` also says
//! that the commands since the trailer before are the stream itself, byte for byte.
//!
//! `place` is where the trailer starts in its file. A trailer that has moved, or that has commands
//! after it, shows that something else edited or continued the log, and is not believed.
//!
//! One more annotation, [`REPAIR_LINE`], ends a file that `picket check --repair` has shortened.

use std::io::Write;

use picket_replication::{Offset, Position, ReplicationId};
use picket_resp::number::parse_u64;
use picket_store::DbIndex;

/// Says that writes are missing from here on. The `1` is the format's version, and a reader treats
/// any other in the same way.
pub(crate) const REPAIR_LINE: &str = "#PICKET-REPAIRED 1\r\n";
/// The field, with its version, that says the same of RDB data.
pub(crate) const REPAIR_AUX: (&str, &str) = ("picket-repaired", "1");

pub(super) fn is_repair_line(words: &[&[u8]]) -> bool {
    matches!(words, [b"#PICKET-REPAIRED", ..])
}

/// Whether `words` are those of a trailer that was written at `place`.
pub(super) fn is_trailer_at(words: &[&[u8]], place: u64) -> bool {
    matches!(words, [b"#PICKET1" | b"#P" | b"#=", _, own, ..] if parse_u64(own) == Some(place))
}

/// Where the data stands in a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Bookmark {
    pub(crate) position: Position,
    /// The database that the stream is in there.
    pub(crate) db: DbIndex,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Trailer {
    pub(crate) bookmark: Bookmark,
    pub(crate) place: u64,
    pub(crate) is_verbatim: bool,
}

impl Trailer {
    /// `previous` is the last bookmark in the same file.
    pub(super) fn write(&self, previous: Option<Bookmark>, out: &mut Vec<u8>) {
        let (Bookmark { position: Position { id, offset }, db }, place) =
            (self.bookmark, self.place);
        _ = match previous.filter(|previous| previous.position.id == id && previous.db == db) {
            Some(_) if self.is_verbatim => write!(out, "#= {offset} {place}\r\n"),
            Some(_) => write!(out, "#P {offset} {place}\r\n"),
            None => write!(out, "#PICKET1 {offset} {place} {id} {db}\r\n"),
        };
    }

    /// Reads an annotation's words, if they are a trailer's.
    pub(crate) fn parse(words: &[&[u8]], previous: Option<Bookmark>) -> Option<Self> {
        let (id, db) = match words {
            [b"#PICKET1", _, _, id, db] => {
                (ReplicationId::parse(id)?, DbIndex(parse_u64(db)?.try_into().ok()?))
            }
            [b"#P" | b"#=", _, _] => {
                previous.map(|previous| (previous.position.id, previous.db))?
            }
            _ => return None,
        };
        let bookmark = Bookmark { position: Position { id, offset: Offset::parse(words[1])? }, db };
        Some(Self { bookmark, place: parse_u64(words[2])?, is_verbatim: words[0] == b"#=" })
    }
}
