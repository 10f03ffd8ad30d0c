//! The pieces of HTML that the page's sections share.

use std::fmt::{self, Display, Write};

/// Shows anything as text, in an element or in a quoted attribute.
pub struct Text<T>(pub T);

impl<T: Display> Display for Text<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.to_string().chars().try_for_each(|c| match c {
            '&' | '<' | '>' | '"' | '\'' => write!(formatter, "&#{};", u32::from(c)),
            _ => formatter.write_char(c),
        })
    }
}

pub fn text(value: impl Display) -> String {
    Text(value).to_string()
}

/// The cells are HTML.
pub fn table<const COLUMNS: usize>(
    headings: [&str; COLUMNS],
    rows: impl Iterator<Item = [String; COLUMNS]>,
) -> String {
    let head = headings.map(|heading| format!("<th>{heading}</th>")).concat();
    let row = |cells: [String; COLUMNS]| format!("<tr><td>{}</td></tr>", cells.join("</td><td>"));
    format!("<div class=wide><table><tr>{head}</tr>{}</table></div>", rows.map(row).collect::<String>())
}

pub fn percent(part: u64, whole: u64) -> f64 {
    (100.0 * part as f64 / whole.max(1) as f64).min(100.0)
}

pub fn gauge(part: u64, whole: u64) -> String {
    format!("<span class=gauge><i style=\"width:{:.1}%\"></i></span>", percent(part, whole))
}

/// `950`, `1.2k`, `35k`, `1M`.
pub fn short_count(count: f64) -> String {
    let (value, unit) = match count {
        1e6.. => (count / 1e6, "M"),
        1e3.. => (count / 1e3, "k"),
        _ => (count.round(), ""),
    };
    format!("{}{unit}", (value * 10.0).round() / 10.0)
}
