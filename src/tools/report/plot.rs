//! A labelled plot, as SVG.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, ValueFormatter};
use plotters::prelude::*;

use crate::units::{Bytes, Nanos};

/// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(130, 130, 130),
];
const SIZE: (u32, u32) = (560, 300);
const MOST_TICKS: usize = 6;

/// What an axis measures, which decides where its ticks fall and how they read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    Count,
    /// From 0 to 1, shown as a percentage.
    Share,
    Bytes,
    Nanos,
}

#[derive(Clone, Copy)]
pub struct Axis {
    pub label: &'static str,
    pub unit: Unit,
    pub log: bool,
}

impl Axis {
    pub fn linear(label: &'static str, unit: Unit) -> Self {
        Self { label, unit, log: false }
    }

    /// Its values must be positive.
    pub fn log(label: &'static str, unit: Unit) -> Self {
        Self { label, unit, log: true }
    }
}

/// Named lines over one pair of axes.
pub struct Plot {
    pub title: &'static str,
    pub x: Axis,
    pub y: Axis,
    pub lines: Vec<(String, Vec<(f64, f64)>)>,
}

/// The colour of a plot's `index`th line, and whether it is dashed.
pub fn pen(index: usize) -> (RGBColor, bool) {
    (COLOURS[index % COLOURS.len()], index / COLOURS.len() % 2 == 1)
}

/// An axis, fitted to its values.
#[derive(Clone)]
struct Scale {
    axis: Axis,
    span: Range<f64>,
}

impl Scale {
    fn fit(axis: Axis, values: impl Iterator<Item = f64> + Clone, margin: f64) -> Self {
        let most = values.clone().fold(0.0, f64::max);
        let span = if axis.log {
            let least = values.fold(most, f64::min).max(1.0);
            least..most.max(2.0 * least)
        } else {
            0.0..if most > 0.0 { most * margin } else { 1.0 }
        };
        Self { axis, span }
    }

    fn ticks(&self) -> Vec<f64> {
        let Range { start, end } = self.span;
        // Round numbers in rising order: powers of two for bytes, and 1, 2, 5, 10 for the rest.
        let round: Vec<f64> = match self.axis.unit {
            Unit::Bytes => (0..64).map(|power| 2f64.powi(power)).collect(),
            unit => (if unit == Unit::Share { -9 } else { 0 }..20)
                .flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10f64.powi(power)))
                .collect(),
        };
        if self.axis.log {
            let every = |stride: usize| -> Vec<f64> {
                let ticks = round.iter().copied().step_by(stride);
                ticks.filter(|tick| (start..=end).contains(tick)).collect()
            };
            let strides = if self.axis.unit == Unit::Bytes { [1, 2, 5] } else { [1, 3, 6] };
            let few = strides.into_iter().map(every).find(|ticks| ticks.len() <= MOST_TICKS + 2);
            return few.unwrap_or_else(|| every(12));
        }
        let step = round.into_iter().find(|step| end / step <= MOST_TICKS as f64).unwrap_or(end);
        (0..=(end / step) as usize).map(|index| index as f64 * step).collect()
    }
}

impl Ranged for Scale {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (first, last): (i32, i32)) -> i32 {
        let place = |value: f64| if self.axis.log { value.max(1.0).ln() } else { value };
        let (start, end) = (place(self.span.start), place(self.span.end));
        first + (f64::from(last - first) * (place(*value) - start) / (end - start)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.ticks()
    }

    fn range(&self) -> Range<f64> {
        self.span.clone()
    }
}

impl ValueFormatter<f64> for Scale {
    fn format_ext(&self, &value: &f64) -> String {
        // Through f32, so that 0.30000000000000004 reads 0.3.
        match self.axis.unit {
            _ if value == 0.0 => "0".into(),
            Unit::Count if value >= 1e6 => format!("{}M", (value / 1e6) as f32),
            Unit::Count if value >= 1e3 => format!("{}k", (value / 1e3) as f32),
            Unit::Count => value.to_string(),
            Unit::Share => format!("{}%", (value * 100.0) as f32),
            Unit::Bytes => Bytes(value as u64).to_string(),
            Unit::Nanos => Nanos(value).to_string(),
        }
    }
}

impl Plot {
    /// The axes and lines. The page draws the title and the legend, which then cover no data.
    pub fn svg(&self) -> anyhow::Result<String> {
        let points = self.lines.iter().flat_map(|(_, points)| points);
        let x = Scale::fit(self.x, points.clone().map(|point| point.0), 1.0);
        let y = Scale::fit(self.y, points.map(|point| point.1), 1.05);
        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
            let mut chart = ChartBuilder::on(&area)
                .margin_top(10)
                .margin_right(28)
                .x_label_area_size(46)
                .y_label_area_size(84)
                .build_cartesian_2d(x, y)?;
            let mut mesh = chart.configure_mesh();
            mesh.x_desc(self.x.label).y_desc(self.y.label).label_style(("sans-serif", 16));
            mesh.light_line_style(TRANSPARENT).bold_line_style(BLACK.mix(0.1)).draw()?;
            for (index, (_, points)) in self.lines.iter().enumerate() {
                let (colour, dashed) = pen(index);
                let (path, style) = (points.iter().copied(), colour.stroke_width(2));
                if let [only] = points[..] {
                    chart.draw_series([Circle::new(only, 3, colour.filled())])?;
                } else if dashed {
                    chart.draw_series(DashedLineSeries::new(path, 6, 4, style))?;
                } else {
                    chart.draw_series(LineSeries::new(path, style))?;
                }
            }
        }
        Ok(svg)
    }
}
