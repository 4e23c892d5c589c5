//! One self-contained page of facts, tables and plots. Every text given to it is escaped.

use plotters::style::RGBColor;

use super::plot::{Plot, pen};

const STYLE: &str = "\
body{font:15px/1.4 sans-serif;color:#222;background:#fff;max-width:1160px;margin:1.5em auto;\
padding:0 1em}h1{font-size:1.5em;overflow-wrap:anywhere}h2{font-size:1.1em;margin:1em 0 .3em}\
p{margin:.3em 0}section{display:inline-block;vertical-align:top;width:560px;max-width:100%;\
margin-right:16px}svg{max-width:100%;height:auto}\
.table{overflow-x:auto}table{border-collapse:collapse;margin:.8em 0}\
td,th{padding:.2em .7em;text-align:right;border-bottom:1px solid #ddd}td{white-space:nowrap}\
td:first-child,th:first-child{text-align:left;padding-left:0}\
.key{margin-right:1em;white-space:nowrap}\
.key i{display:inline-block;width:20px;margin-right:5px;vertical-align:middle}\
.bar{display:flex;height:26px;margin-bottom:.6em}";

pub struct Page(String);

fn escape(text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    text.replace('"', "&quot;")
}

fn colour(index: usize) -> String {
    let RGBColor(red, green, blue) = pen(index).0;
    format!("#{red:02x}{green:02x}{blue:02x}")
}

fn legend<'a>(names: impl Iterator<Item = (usize, &'a str)>, thickness: u8) -> String {
    let key = |(index, name): (usize, &str)| {
        let stroke = if pen(index).1 { "dashed" } else { "solid" };
        let line = format!("border-top:{thickness}px {stroke} {}", colour(index));
        format!("<span class=\"key\"><i style=\"{line}\"></i>{}</span> ", escape(name))
    };
    format!("<p>{}</p>", names.map(key).collect::<String>())
}

impl Page {
    pub fn new(title: &str) -> Self {
        let title = escape(title);
        Self(format!(
            "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
             <meta name=\"viewport\" content=\"width=device-width\"><title>{title}</title>\n\
             <style>{STYLE}</style>\n<h1>{title}</h1>\n"
        ))
    }

    pub fn paragraph(&mut self, text: &str) {
        self.0 += &format!("<p>{}</p>\n", escape(text));
    }

    /// The first row is the header.
    pub fn table(&mut self, rows: &[Vec<String>]) {
        self.0 += "<div class=\"table\"><table>\n";
        for (index, row) in rows.iter().enumerate() {
            let tag = if index == 0 { "th" } else { "td" };
            let cells = row.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell)));
            self.0 += &format!("<tr>{}</tr>\n", cells.collect::<String>());
        }
        self.0 += "</table></div>\n";
    }

    pub fn plot(&mut self, plot: &Plot) -> anyhow::Result<()> {
        let drawn = plot.lines.iter().enumerate().filter(|(_, (_, points))| !points.is_empty());
        let legend = legend(drawn.map(|(index, (name, _))| (index, name.as_str())), 3);
        self.section(plot.title, &(legend + &plot.svg()?));
        Ok(())
    }

    /// Captioned bars, each divided among `parts` in shares that sum to 1.
    pub fn bars(&mut self, title: &str, parts: &[&str], bars: &[(String, Vec<f64>)]) {
        let mut body = legend(parts.iter().copied().enumerate(), 12);
        for (caption, shares) in bars {
            body += &format!("<p>{}</p><div class=\"bar\">", escape(caption));
            for (index, (part, share)) in parts.iter().zip(shares).enumerate() {
                let (part, colour, percent) = (escape(part), colour(index), share * 100.0);
                body += &format!(
                    "<div title=\"{part}: {percent:.1}%\" \
                     style=\"width:{percent:.2}%;background:{colour}\"></div>"
                );
            }
            body += "</div>";
        }
        self.section(title, &body);
    }

    fn section(&mut self, title: &str, body: &str) {
        self.0 += &format!("<section><h2>{}</h2>\n{body}</section>", escape(title));
    }

    pub fn finish(self) -> String {
        self.0 + "\n</html>\n"
    }
}
