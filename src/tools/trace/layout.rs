//! How a text trace is laid out.

use super::block::BlockTable;
use super::format::Format;
use super::lines::Line;
use super::table::Table;
use super::word::quoted;

pub struct Layout {
    /// Never `Csv`: in a table, the form of the chosen column.
    pub format: Format,
    pub table: Option<Table>,
    pub blocks: Option<BlockTable>,
    /// Whether a lone R or W beside a letter marks it, and is not a page itself.
    pub marked_names: bool,
    /// The sample's lines that come before the references.
    pub skipped: usize,
}

impl Layout {
    pub fn plain(format: Format, skipped: usize) -> Self {
        Self { format, table: None, blocks: None, marked_names: false, skipped }
    }

    pub fn describe(&self, sample: &[Line]) -> String {
        let mut text = match self.format {
            Format::Addresses => "hex addresses",
            Format::DecimalAddresses => "decimal addresses",
            Format::Lackey => "valgrind lackey output",
            Format::Lis => "an ARC .lis file",
            Format::LoadStore => "loads and stores, each with a count of instructions",
            _ => "a list of pages",
        }
        .to_owned();
        if let Some(table) = &self.table {
            text = format!("CSV, with {text} in the column {}", table.name);
        }
        if let Some(blocks) = &self.blocks {
            text = blocks.describe();
        }
        let has_header =
            self.table.is_some() || self.blocks.as_ref().is_some_and(|it| it.collection.is_none());
        for title in &sample[..self.skipped - usize::from(has_header)] {
            text +=
                &format!(", skipping the title {} on line {}", quoted(&title.text), title.number);
        }
        text
    }
}
