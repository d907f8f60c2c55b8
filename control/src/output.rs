//! What the commands print. All of it passes through here, so no node's text reaches a terminal raw.

use std::fmt::{Display, Write as _};
use std::io::Write as _;

use console::{Style, Term, measure_text_width};
use serde::Serialize;

/// The `version` of every JSON object. Fields may be added without a new one.
const JSON_VERSION: u32 = 1;
/// The status of a program that `SIGPIPE` ended.
const READER_GONE: i32 = 141;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tone {
    Plain,
    Strong,
    Quiet,
    Good,
    Warn,
    Bad,
}

impl Tone {
    pub(crate) fn of(self, text: impl Display) -> Cell {
        Cell { tone: self, text: escape(&text.to_string(), |code| format!("\\u{{{code:x}}}")) }
    }

    fn style(self) -> Style {
        match self {
            Self::Plain => Style::new(),
            Self::Strong => Style::new().bold(),
            Self::Quiet => Style::new().dim(),
            Self::Good => Style::new().green(),
            Self::Warn => Style::new().yellow(),
            Self::Bad => Style::new().red().bold(),
        }
    }
}

/// Text that is safe to print.
pub(crate) struct Cell {
    tone: Tone,
    text: String,
}

/// Replaces what could drive a terminal or reorder a line.
fn escape(text: &str, spell: impl Fn(u32) -> String) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control()
            || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
        {
            safe += &spell(character.into());
        } else {
            safe.push(character);
        }
    }
    safe
}

/// Lines for a person to read.
#[derive(Default)]
pub(crate) struct Page(String);

impl Page {
    pub(crate) fn say(&mut self, tone: Tone, text: impl Display) -> &mut Self {
        self.line([tone.of(text)])
    }

    pub(crate) fn blank(&mut self) -> &mut Self {
        self.line([])
    }

    pub(crate) fn line(&mut self, cells: impl IntoIterator<Item = Cell>) -> &mut Self {
        self.table(vec![cells.into_iter().collect()])
    }

    /// Lines whose cells stand in columns. A row's last cell may run on past its column.
    pub(crate) fn table(&mut self, rows: Vec<Vec<Cell>>) -> &mut Self {
        let width = |column: usize| {
            let cells = rows.iter().filter(|row| column + 1 < row.len());
            cells.map(|row| measure_text_width(&row[column].text)).max().unwrap_or(0)
        };
        let widths: Vec<_> = (0..rows.iter().map(Vec::len).max().unwrap_or(0)).map(width).collect();
        for row in &rows {
            let mut line = String::new();
            for (cell, &width) in row.iter().zip(&widths) {
                if !cell.text.is_empty() {
                    _ = write!(line, "{}", cell.tone.style().apply_to(&cell.text));
                }
                let gap = if width == 0 { 0 } else { 2 };
                line += &" ".repeat(width.saturating_sub(measure_text_width(&cell.text)) + gap);
            }
            _ = writeln!(self.0, "{}", line.trim_end());
        }
        self
    }
}

/// Standard output, for people or for programs.
#[derive(Clone, Copy)]
pub(crate) struct Output {
    is_json: bool,
}

impl Output {
    pub(crate) fn new(is_json: bool) -> Self {
        Self { is_json }
    }

    /// Prints a result: as one line of JSON, or as the page that `describe` writes.
    pub(crate) fn result(self, value: impl Serialize, describe: impl FnOnce(&mut Page)) {
        if self.is_json { print(&json(value)) } else { self.progress(describe) }
    }

    /// Prints what only a person needs.
    pub(crate) fn progress(self, describe: impl FnOnce(&mut Page)) {
        if !self.is_json {
            let mut page = Page::default();
            describe(&mut page);
            print(&page.0);
        }
    }

    /// Makes room for the next frame of a watch.
    pub(crate) fn clear(self) {
        if !self.is_json && Term::stdout().is_term() {
            _ = Term::stdout().clear_screen();
        } else {
            self.progress(|page| _ = page.blank());
        }
    }

    pub(crate) fn error(self, error: &impl Display) {
        let (label, text) =
            (Tone::Bad.style().for_stderr().apply_to("error:"), Tone::Plain.of(error));
        _ = writeln!(Term::stderr(), "{label} {}", text.text);
        self.result(serde_json::json!({ "error": error.to_string() }), |_| {});
    }

    /// Asks for a yes, if a person is there to give one.
    pub(crate) fn confirm(self, question: &str) -> bool {
        use std::io::IsTerminal;
        if self.is_json || !std::io::stdin().is_terminal() || !Term::stdout().is_term() {
            return true;
        }
        print(&format!("{question} [y/N] "));
        let mut answer = String::new();
        _ = std::io::stdin().read_line(&mut answer);
        matches!(&*answer.trim().to_ascii_lowercase(), "y" | "yes")
    }
}

fn json(value: impl Serialize) -> String {
    #[derive(Serialize)]
    struct Versioned<T> {
        version: u32,
        #[serde(flatten)]
        value: T,
    }
    let line = serde_json::to_string(&Versioned { version: JSON_VERSION, value });
    escape(&line.expect("every result is an object"), |code| format!("\\u{code:04x}")) + "\n"
}

fn print(text: &str) {
    let mut stdout = std::io::stdout();
    if stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()).is_err() {
        std::process::exit(READER_GONE);
    }
}

/// `0 B`, `1.5 KiB`, `12.0 MiB`.
pub(crate) fn size(bytes: u64) -> String {
    match (bytes.max(1).ilog2() / 10).min(4) as usize {
        0 => format!("{bytes} B"),
        power => {
            let unit = ["KiB", "MiB", "GiB", "TiB"][power - 1];
            format!("{:.1} {unit}", bytes as f64 / (1_u64 << (10 * power)) as f64)
        }
    }
}

/// `a, b, c`.
pub(crate) fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_spelt_out_for_people_and_for_programs() {
        let hostile = "é\x1b[2J\n\u{9b}\u{202e}";
        assert_eq!(Tone::Plain.of(hostile).text, r"é\u{1b}[2J\u{a}\u{9b}\u{202e}");
        let line = json(serde_json::json!({ "text": hostile }));
        assert_eq!(line, "{\"version\":1,\"text\":\"é\\u001b[2J\\n\\u009b\\u202e\"}\n");
    }
}
