//! Rows of results, as JSON, as CSV, or as a table for people.
//!
//! A row is a JSON object. The first row's keys, in order, are the columns.

use std::io::{self, Write};

use comfy_table::{CellAlignment, Table};
use serde_json::Value;

/// Of the statistics that `run`, `sweep` and `bench` write. Fields may be added, but none changes or goes.
pub const STATS_VERSION: u32 = 1;

/// The flags that choose how results are printed.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Output {
    /// Print JSON, and nothing else, on stdout
    #[arg(long, conflicts_with = "csv")]
    pub json: bool,

    /// Print CSV, and nothing else, on stdout
    #[arg(long)]
    pub csv: bool,
}

impl Output {
    /// Whether stdout is for a person to read.
    pub fn for_people(self) -> bool {
        !self.json && !self.csv
    }

    /// Writes `rows` as a JSON array, as CSV or as a table, whichever the flags chose.
    pub fn write(self, out: &mut impl Write, rows: &[Value]) -> io::Result<()> {
        if self.json {
            write_json(out, &rows)
        } else if self.csv {
            write_csv(out, rows)
        } else {
            write_table(out, rows)
        }
    }
}

/// Writes one JSON document.
pub fn write_json(out: &mut impl Write, value: &impl serde::Serialize) -> io::Result<()> {
    serde_json::to_writer_pretty(&mut *out, value)?;
    writeln!(out)
}

/// Writes a header line and one line a row.
pub fn write_csv(out: &mut impl Write, rows: &[Value]) -> io::Result<()> {
    let columns = columns(rows);
    if columns.is_empty() {
        return Ok(());
    }
    // Buffered, so that a failure to write reaches the caller as the `io::Error` it is.
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(&columns)?;
    for row in rows {
        writer.write_record(columns.iter().map(|&column| csv_cell(&row[column])))?;
    }
    out.write_all(&writer.into_inner().map_err(csv::IntoInnerError::into_error)?)
}

/// Writes aligned columns under their keys. Columns of figures are aligned to the right.
pub fn write_table(out: &mut impl Write, rows: &[Value]) -> io::Result<()> {
    let (mut cells, mut table) = (cells(rows), Table::new());
    table.set_header(cells.remove(0)).add_rows(&cells);
    for (index, column) in table.column_iter_mut().enumerate() {
        if cells.iter().all(|row| is_figure(&row[index])) {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.load_style(comfy_table::presets::NOTHING);
    writeln!(out, "{}", table.trim_fmt())
}

/// The same table as text, with its header first.
pub fn cells(rows: &[Value]) -> Vec<Vec<String>> {
    let columns = columns(rows);
    let body =
        rows.iter().map(|row| columns.iter().map(|&column| table_cell(&row[column])).collect());
    [columns.iter().map(|column| column.replace('_', " ")).collect()]
        .into_iter()
        .chain(body)
        .collect()
}

fn columns(rows: &[Value]) -> Vec<&str> {
    let first = rows.first().and_then(Value::as_object);
    first.into_iter().flat_map(|row| row.keys()).map(String::as_str).collect()
}

fn csv_cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        // A spreadsheet would run such text as a formula.
        Value::String(text) if text.starts_with(['=', '+', '-', '@', '\t', '\r']) => {
            format!("'{text}")
        }
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

fn table_cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        // Control characters would steer the terminal.
        Value::String(text) => text.replace(char::is_control, "\u{fffd}"),
        Value::Number(number) if number.is_f64() => {
            format!("{:.4}", number.as_f64().unwrap_or(f64::NAN))
        }
        other => other.to_string(),
    }
}

fn is_figure(cell: &str) -> bool {
    cell.starts_with(|c: char| c.is_ascii_digit() || c == '+' || c == '-')
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn csv_keeps_text_from_becoming_a_formula() {
        let mut out = Vec::new();
        write_csv(&mut out, &[json!({"name": "=1+1", "note": "a,b", "change": -2})]).unwrap();
        assert_eq!(out, b"name,note,change\n'=1+1,\"a,b\",-2\n");
    }
}
