//! Line plots side by side, as SVG. There is no background, and every colour reads on both white
//! and near-black.

use super::escape;

const COLOURS: [&str; 3] = ["#2f81f7", "#e0561f", "#a371f7"];
const INK: &str = "#768390";
const PANEL_WIDTH: f64 = 340.0;
/// The edges of the plotting area within a panel.
const LEFT: f64 = 44.0;
const RIGHT: f64 = 320.0;
const TOP: f64 = 52.0;
const BOTTOM: f64 = 242.0;
/// One panel with its legend.
const CELL_WIDTH: f64 = 520.0;
const CELL_HEIGHT: f64 = BOTTOM + 78.0;
/// Lines with more points than this have no markers.
const MAX_MARKERS: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scale {
    Percent,
    Linear,
    Log,
}

#[derive(Clone, Copy)]
pub(super) struct Axis {
    pub(super) title: &'static str,
    pub(super) scale: Scale,
}

pub(super) struct Panel<'a> {
    pub(super) title: &'a str,
    pub(super) key: &'a str,
    pub(super) scale: Scale,
    pub(super) lines: Vec<Line>,
}

pub(super) struct Line {
    pub(super) colour: usize,
    pub(super) dashed: bool,
    pub(super) points: Vec<(f64, f64)>,
}

/// `legend` names the colours.
pub(super) fn render(panels: &[Panel], x: Axis, legend: &[&str]) -> String {
    let width = CELL_WIDTH.max(PANEL_WIDTH * panels.len() as f64);
    let height = if legend.is_empty() {
        BOTTOM + 48.0
    } else {
        CELL_HEIGHT
    };
    let titles: Vec<_> = panels.iter().map(|panel| panel.title).collect();
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {width} {height}\" width=\"{width}\" \
         height=\"{height}\" role=\"img\" aria-label=\"{}\" font-family=\"system-ui,sans-serif\" \
         font-size=\"12\" fill=\"{INK}\">\n",
        titles.join("; ")
    );
    let points = panels
        .iter()
        .flat_map(|panel| &panel.lines)
        .flat_map(|line| &line.points);
    let across = Ruler::new(x.scale, points.map(|point| point.0), LEFT, RIGHT);
    for (index, panel) in panels.iter().enumerate() {
        let offset = PANEL_WIDTH * index as f64;
        svg += &format!(
            "<g transform=\"translate({offset})\">\n{}</g>\n",
            draw(panel, x.title, &across)
        );
    }
    let (mut left, y) = (LEFT, height - 14.0);
    for (index, name) in legend.iter().enumerate() {
        let colour = COLOURS[index % COLOURS.len()];
        svg += &format!("<path d=\"M{left} {y}h26\" stroke=\"{colour}\" stroke-width=\"2.5\"/>");
        svg += &marker(index, left + 13.0, y);
        svg += &text(
            left + 33.0,
            y + 5.0,
            &format!("font-size=\"14\" font-weight=\"600\" fill=\"{colour}\""),
            name,
        );
        left += 65.0 + 8.5 * name.len() as f64;
    }
    svg + "</svg>\n"
}

/// Plots of one panel each, two in a row.
pub(super) fn grid(plots: &[String]) -> String {
    let (width, height) = (
        2.0 * CELL_WIDTH,
        CELL_HEIGHT * plots.len().div_ceil(2) as f64,
    );
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {width} {height}\" width=\"{width}\" height=\"{height}\">\n"
    );
    for (index, plot) in plots.iter().enumerate() {
        let (x, y) = (
            CELL_WIDTH * (index % 2) as f64,
            CELL_HEIGHT * (index / 2) as f64,
        );
        svg += &format!("<g transform=\"translate({x} {y})\">{plot}</g>\n");
    }
    svg + "</svg>\n"
}

fn draw(panel: &Panel, x_title: &str, across: &Ruler) -> String {
    let values = panel
        .lines
        .iter()
        .flat_map(|line| &line.points)
        .map(|point| point.1);
    let up = Ruler::new(panel.scale, values, BOTTOM, TOP);
    let middle = "text-anchor=\"middle\"";
    let rule =
        |path: String| format!("<path d=\"{path}\" stroke=\"{INK}\" stroke-opacity=\".3\"/>");
    let mut svg = text(
        8.0,
        18.0,
        "font-size=\"15\" font-weight=\"600\"",
        panel.title,
    );
    svg += &text(8.0, 36.0, "", panel.key);
    svg += &text((LEFT + RIGHT) / 2.0, BOTTOM + 38.0, middle, x_title);
    for &tick in &up.ticks {
        let y = up.place(tick);
        svg += &rule(format!("M{LEFT} {y:.1}H{RIGHT}"));
        svg += &text(LEFT - 6.0, y + 4.0, "text-anchor=\"end\"", &short(tick));
    }
    for &tick in &across.ticks {
        let x = across.place(tick);
        svg += &rule(format!("M{x:.1} {TOP}V{}", BOTTOM + 4.0));
        svg += &text(x, BOTTOM + 18.0, middle, &short(tick));
    }
    // The first colour is drawn last, and so on top.
    let mut lines: Vec<_> = panel.lines.iter().collect();
    lines.sort_by_key(|line| std::cmp::Reverse(line.colour));
    for line in lines {
        let points = line
            .points
            .iter()
            .map(|&(x, y)| (across.place(x), up.place(y)));
        let path: Vec<_> = points
            .clone()
            .map(|(x, y)| format!("{x:.1},{y:.1}"))
            .collect();
        let stroke = if line.dashed {
            "stroke-width=\"1.5\" stroke-dasharray=\"5 4\""
        } else {
            "stroke-width=\"2.5\""
        };
        svg += &format!(
            "<polyline points=\"{}\" fill=\"none\" stroke=\"{}\" stroke-linejoin=\"round\" {stroke}/>\n",
            path.join(" "),
            COLOURS[line.colour % COLOURS.len()]
        );
        if !line.dashed && path.len() <= MAX_MARKERS {
            svg.extend(points.map(|(x, y)| marker(line.colour, x, y)));
        }
    }
    svg
}

fn text(x: f64, y: f64, attributes: &str, text: &str) -> String {
    format!(
        "<text x=\"{x:.1}\" y=\"{y:.1}\" {attributes}>{}</text>\n",
        escape(text)
    )
}

/// Each colour has its own shape, for those who cannot tell the colours apart.
fn marker(colour: usize, x: f64, y: f64) -> String {
    let shapes = [
        "m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0",
        "m-3.5-3.5h7v7h-7z",
        "m0-5l5 9h-10z",
    ];
    let index = colour % COLOURS.len();
    format!(
        "<path d=\"M{x:.1} {y:.1}{}\" fill=\"{}\"/>",
        shapes[index], COLOURS[index]
    )
}

fn short(value: f64) -> String {
    let (value, unit) = match value {
        1e6.. => (value / 1e6, "M"),
        1e3.. => (value / 1e3, "k"),
        _ => (value, ""),
    };
    format!("{}{unit}", (value * 1e3).round() / 1e3)
}

/// Lays values along an axis that starts and ends on a tick.
struct Ruler {
    log: bool,
    /// At least two, in ascending order.
    ticks: Vec<f64>,
    from: f64,
    to: f64,
}

impl Ruler {
    fn new(scale: Scale, values: impl Iterator<Item = f64> + Clone, from: f64, to: f64) -> Self {
        let values = values.filter(|&value| value > 0.0);
        let low = values.clone().reduce(f64::min).unwrap_or(1.0);
        let high = values.reduce(f64::max).unwrap_or(1.0);
        let ticks = match scale {
            Scale::Percent => vec![0.0, 25.0, 50.0, 75.0, 100.0],
            Scale::Log => {
                let first = low.log10().floor() as i32;
                let last = (high.log10().ceil() as i32).max(first + 1);
                (first..=last).map(|power| 10_f64.powi(power)).collect()
            }
            Scale::Linear => {
                let unit = 10_f64.powf((high / 6.0).log10().floor());
                let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * unit);
                let step = steps.find(|step| high / step <= 6.0).unwrap_or(10.0 * unit);
                (0..=(high / step).ceil() as u32)
                    .map(|index| f64::from(index) * step)
                    .collect()
            }
        };
        Self {
            log: scale == Scale::Log,
            ticks,
            from,
            to,
        }
    }

    /// On a logarithmic axis, 0 lies at the start.
    fn place(&self, value: f64) -> f64 {
        let (low, high) = (self.ticks[0], self.ticks[self.ticks.len() - 1]);
        let share = match self.log {
            true => (value.max(low) / low).ln() / (high / low).ln(),
            false => value / high,
        };
        self.from + share * (self.to - self.from)
    }
}
