//! How a text trace is laid out.

use super::format::Format;
use super::lines::Line;
use super::table::Table;
use super::word::quoted;

pub struct Layout {
    /// Never `Csv`: in a table, the form of the chosen column.
    pub format: Format,
    pub table: Option<Table>,
    /// Whether a lone R or W beside a letter marks it, and is not a page itself.
    pub marked_names: bool,
    /// The sample's lines that come before the references.
    pub skipped: usize,
}

impl Layout {
    pub fn describe(&self, sample: &[Line]) -> String {
        let mut text = match self.format {
            Format::Pages | Format::Csv => "a list of pages",
            Format::Addresses => "hex addresses",
            Format::DecimalAddresses => "decimal addresses",
            Format::Lackey => "valgrind lackey output",
            Format::Lis => "an ARC .lis file",
        }
        .to_owned();
        if let Some(table) = &self.table {
            text = format!("CSV, with {text} in the column {}", table.name);
        }
        for title in &sample[..self.skipped - usize::from(self.table.is_some())] {
            text +=
                &format!(", skipping the title {} on line {}", quoted(&title.text), title.number);
        }
        text
    }
}
