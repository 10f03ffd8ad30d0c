//! Timelines as an SVG image: panels two abreast, each with a baseline in grey and its rival in blue.

const PANEL_WIDTH: f64 = 460.0;
const PANEL_HEIGHT: f64 = 270.0;
const LEGEND_HEIGHT: f64 = 34.0;
/// The plot within a panel.
const LEFT: f64 = 56.0;
const RIGHT: f64 = 440.0;
const TOP: f64 = 48.0;
const BOTTOM: f64 = 226.0;
const COLOURS: [&str; 2] = ["#8a8f98", "#1565c0"];
const CUTOVER_COLOUR: &str = "#e07b00";

pub struct Line {
    pub name: &'static str,
    /// Seconds, and the value.
    pub points: Vec<(f64, f64)>,
}

pub struct Panel {
    pub title: &'static str,
    pub unit: &'static str,
    /// The same names in each panel.
    pub lines: Vec<Line>,
    pub cutovers: Vec<f64>,
}

/// A round step that divides an axis into six at most.
fn step(highest: f64) -> f64 {
    let power = 10f64.powf((highest / 6.0).log10().floor());
    [1.0, 2.0, 5.0]
        .into_iter()
        .map(|factor| factor * power)
        .find(|step| step * 6.0 >= highest)
        .unwrap_or(10.0 * power)
}

fn ticks(step: f64, end: f64) -> impl Iterator<Item = f64> {
    (0..).map(move |index| f64::from(index) * step).take_while(move |&at| at <= end + step / 100.0)
}

fn text(x: f64, y: f64, anchor: &str, words: impl std::fmt::Display) -> String {
    format!("<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}'>{words}</text>\n")
}

fn cutover(x: f64, y: f64) -> String {
    format!("<path d='M{x:.1} {y:.1}l-5 9h10z' fill='{CUTOVER_COLOUR}'/>\n")
}

impl Panel {
    fn draw(&self) -> String {
        let points = || self.lines.iter().flat_map(|line| &line.points);
        let (seconds, highest) =
            points().fold((1f64, 1f64), |most, point| (most.0.max(point.0), most.1.max(point.1)));
        let rise = step(highest);
        // A line that only grazes a tick needs no further one.
        let top = (highest / rise - 0.2).ceil() * rise;
        let (x, y) = (
            |at: f64| LEFT + (RIGHT - LEFT) * at / seconds,
            |value: f64| BOTTOM - (BOTTOM - TOP) * value / top,
        );

        let mut svg =
            format!("<text x='{LEFT}' y='20' font-size='14' font-weight='bold'>{}</text>\n", self.title);
        svg += &text(LEFT - 8.0, TOP - 14.0, "end", self.unit);
        svg += &text(LEFT.midpoint(RIGHT), BOTTOM + 34.0, "middle", "seconds");
        for value in ticks(rise, top) {
            svg += &format!("<path d='M{LEFT} {:.1}H{RIGHT}' stroke='#e2e4e8'/>\n", y(value));
            svg += &text(LEFT - 8.0, y(value) + 4.0, "end", value as f32);
        }
        svg.extend(ticks(step(seconds), seconds).map(|at| text(x(at), BOTTOM + 18.0, "middle", at as f32)));
        for (line, colour) in self.lines.iter().zip(COLOURS) {
            let path: Vec<_> =
                line.points.iter().map(|&(at, value)| format!("{:.1},{:.1}", x(at), y(value))).collect();
            svg += &format!(
                "<polyline points='{}' fill='none' stroke='{colour}' stroke-width='2'/>\n",
                path.join(" ")
            );
        }
        svg.extend(self.cutovers.iter().map(|&at| cutover(x(at), BOTTOM - 9.0)));
        svg
    }
}

pub fn draw(panels: &[Panel]) -> String {
    let (width, height) = (2.0 * PANEL_WIDTH, LEGEND_HEIGHT + panels.len().div_ceil(2) as f64 * PANEL_HEIGHT);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' viewBox='0 0 {width} {height}' \
         font-family='sans-serif' font-size='12' fill='#24292f'>\n<rect width='100%' height='100%' fill='white'/>\n"
    );
    let mut x = LEFT;
    for (line, colour) in panels.iter().take(1).flat_map(|panel| &panel.lines).zip(COLOURS) {
        svg += &format!("<path d='M{x} 16h24' stroke='{colour}' stroke-width='3'/>\n");
        svg += &text(x + 30.0, 20.0, "start", line.name);
        x += 150.0;
    }
    if panels.iter().any(|panel| !panel.cutovers.is_empty()) {
        svg += &(cutover(x + 12.0, 11.0) + &text(x + 24.0, 20.0, "start", "cutover"));
    }
    for (index, panel) in panels.iter().enumerate() {
        let (left, top) =
            ((index % 2) as f64 * PANEL_WIDTH, LEGEND_HEIGHT + (index / 2) as f64 * PANEL_HEIGHT);
        svg += &format!("<g transform='translate({left} {top})'>\n{}</g>\n", panel.draw());
    }
    svg + "</svg>\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_scaled_to_round_axes() {
        assert_eq!([8010.0, 24.0, 160.0, 1.0].map(step), [2000.0, 5.0, 50.0, 0.2]);
        let lines = vec![Line { name: "on", points: vec![(0.0, 0.0), (10.0, 4000.0), (20.0, 8000.0)] }];
        let svg = draw(&[Panel { title: "Rise", unit: "IOPS", lines, cutovers: vec![10.0] }]);
        assert!(
            svg.contains("points='56.0,226.0 248.0,137.0 440.0,48.0'") && svg.contains("M248.0 217.0"),
            "{svg}"
        );
    }
}
