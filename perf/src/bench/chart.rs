//! The table's ratios to SPDK as an SVG image: a bar for each client, and a mark at each goal.

use super::table::Line;

const LEFT: f64 = 250.0;
/// The length of a bar whose ratio is 1.
const UNIT: f64 = 170.0;
const RATIO_MAX: f64 = 3.5;
const TOP: f64 = 40.0;
const BAR: f64 = 11.0;
const GAP: f64 = 6.0;
const MET: &str = "#1565c0";
const MISSED: &str = "#e07b00";

pub fn draw(lines: &[Line]) -> String {
    let mut ratios: Vec<_> = lines.iter().filter_map(Line::against_spdk).collect();
    let order: Vec<String> = ratios.iter().map(|(name, ..)| name.clone()).collect();
    ratios.sort_by_key(|(name, ..)| order.iter().position(|first| first == name));
    let (x, mut y, mut bars) = (|ratio: f64| LEFT + UNIT * ratio.min(RATIO_MAX), TOP, String::new());
    for row in ratios.chunk_by(|a, b| a.0 == b.0) {
        let (height, (name, _, goal)) = (BAR * row.len() as f64, &row[0]);
        bars += &format!(
            "<text x='{}' y='{}' text-anchor='end'>{name}</text>\n",
            LEFT - 8.0,
            y + height / 2.0 + 4.0
        );
        if let Some(goal) = *goal {
            bars += &format!(
                "<path d='M{:.1} {}v{}' stroke='#24292f' stroke-width='2'/>\n",
                x(goal),
                y - 2.0,
                height + 3.0
            );
        }
        for &(_, ratio, goal) in row {
            let colour = if goal.is_some_and(|goal| ratio < goal) { MISSED } else { MET };
            bars += &format!(
                "<path d='M{LEFT} {}H{:.1}' stroke='{colour}' stroke-width='{}' opacity='0.8'/>\
                 <text x='{}' y='{}' font-size='10' fill='white'>{ratio:.2}</text>\n",
                y + BAR / 2.0,
                x(ratio),
                BAR - 1.0,
                LEFT + 2.0,
                y + BAR - 2.0,
            );
            y += BAR;
        }
        y += GAP;
    }
    let tick = |ratio: u32| {
        let x = x(ratio.into());
        format!(
            "<path d='M{x} {TOP}V{y}' stroke='#e2e4e8'/><text x='{x}' y='{}' text-anchor='middle'>{ratio}</text>\n",
            y + 14.0
        )
    };
    let (width, height, ticks) = (x(RATIO_MAX) + 20.0, y + 24.0, (0..=3).map(tick).collect::<String>());
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' viewBox='0 0 {width} {height}' \
         font-family='sans-serif' font-size='12' fill='#24292f'>\n<rect width='100%' height='100%' fill='white'/>\n\
         <text x='20' y='22' font-size='13' font-weight='bold'>Ratio to SPDK; longer is better. \
         A bar for each client, orange if it misses the goal at the black mark.</text>\n{ticks}{bars}</svg>\n"
    )
}
