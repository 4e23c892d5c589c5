//! One self-contained page of labelled plots.

use std::fmt::Write;

use plotters::prelude::*;

/// Colours that stay apart for colour-blind readers (Okabe and Ito's), then others.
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

/// Named lines over one pair of axes.
pub struct Plot<'a> {
    pub title: &'a str,
    pub x: &'a str,
    pub y: &'a str,
    /// Whether x, which then starts at 1, is on a log scale.
    pub log_x: bool,
    pub lines: Vec<(&'a str, Vec<(f64, f64)>)>,
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

impl Plot<'_> {
    fn svg(&self) -> anyhow::Result<String> {
        let place = |x: f64| if self.log_x { x.log10() } else { x };
        let points = || self.lines.iter().flat_map(|(_, points)| points);
        let right = points().map(|point| place(point.0)).fold(1e-3, f64::max);
        let top = points().map(|point| point.1).fold(1e-3, f64::max) * 1.05;
        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, (880, 380)).into_drawing_area();
            let mut chart = ChartBuilder::on(&area)
                .margin(16)
                .x_label_area_size(48)
                .y_label_area_size(72)
                .build_cartesian_2d(0.0..right, 0.0..top)?;
            let label = |x: &f64| {
                let value = if self.log_x { 10f64.powf(*x) } else { *x };
                format!("{value:.0$}", usize::from(value < 10.0))
            };
            let font = ("sans-serif", 16);
            let mut mesh = chart.configure_mesh();
            mesh.x_desc(self.x).y_desc(self.y).x_label_formatter(&label).label_style(font);
            mesh.light_line_style(TRANSPARENT).x_labels(8).draw()?;
            for (index, (name, points)) in self.lines.iter().enumerate() {
                let style = COLOURS[index % COLOURS.len()].stroke_width(if index < COLOURS.len() {
                    2
                } else {
                    4
                });
                chart
                    .draw_series(LineSeries::new(
                        points.iter().map(|(x, y)| (place(*x), *y)),
                        style,
                    ))?
                    .label(*name)
                    .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style));
            }
            let mut legend = chart.configure_series_labels();
            legend.position(SeriesLabelPosition::UpperRight).label_font(font);
            legend.background_style(WHITE.mix(0.85)).draw()?;
        }
        Ok(svg)
    }
}

/// A page with a title, a paragraph for each fact, and the plots.
pub fn page(title: &str, facts: &[String], plots: &[Plot<'_>]) -> anyhow::Result<String> {
    let title = escape(title);
    let mut html = format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><title>{title}</title>\n\
         <style>body{{font:16px/1.4 sans-serif;max-width:880px;margin:2em auto;padding:0 1em}}\
         svg{{max-width:100%;height:auto}}p{{margin:.4em 0}}</style>\n<h1>{title}</h1>\n"
    );
    for fact in facts {
        writeln!(html, "<p>{}</p>", escape(fact))?;
    }
    for plot in plots {
        writeln!(html, "<h2>{}</h2>\n{}", escape(plot.title), plot.svg()?)?;
    }
    Ok(html + "</html>\n")
}

#[cfg(test)]
mod tests {
    #[test]
    fn text_stays_text() {
        let html = super::page("<script>", &["a & <b>".into()], &[]).unwrap();
        assert!(html.contains("<h1>&lt;script&gt;</h1>") && html.contains("a &amp; &lt;b&gt;"));
    }
}
