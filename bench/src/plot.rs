//! A report's timelines as an SVG picture.

use std::fmt::Write;

use crate::Report;

const COLOURS: [&str; 4] = ["#8a8f98", "#d9822b", "#1f77d0", "#2e9e5b"];
/// The edges of the plotting area, in a picture of 760 by 340.
const LEFT: f64 = 56.0;
const RIGHT: f64 = 600.0;
const TOP: f64 = 44.0;
const BOTTOM: f64 = 292.0;

impl Report {
    /// The share of reads that avoided the slow disk, second by second, in each variant's first run.
    pub fn plot(&self) -> String {
        let seconds = self.variants.iter().map(|variant| variant.timeline.len()).max().unwrap_or(0).max(1);
        let x = |second: usize| LEFT + (RIGHT - LEFT) * second as f64 / seconds as f64;
        let y = |share: f64| BOTTOM - (BOTTOM - TOP) * share;
        let mut svg = String::from(
            "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 760 340' font-family='sans-serif' font-size='13'>\n\
             <rect width='760' height='340' fill='white'/>\n",
        );
        let mut text = |x: f64, y: f64, anchor: &str, colour: &str, words: &str| {
            writeln!(svg, "<text x='{x:.0}' y='{y:.0}' text-anchor='{anchor}' fill='{colour}'>{words}</text>").ok();
        };
        text(LEFT, 24.0, "start", "#222", "Reads that never touch the slow disk");
        text(LEFT.midpoint(RIGHT), 330.0, "middle", "#555", "seconds since a cold start");
        let shares = [0.0, 0.25, 0.5, 0.75, 1.0];
        for share in shares {
            text(LEFT - 8.0, y(share) + 4.0, "end", "#555", &format!("{}%", 100.0 * share));
        }
        let step = [1, 2, 5, 10, 20, 50, 100, 200].into_iter().find(|step| 8 * step >= seconds).unwrap_or(seconds / 4);
        for second in (0..=seconds).step_by(step) {
            text(x(second), BOTTOM + 18.0, "middle", "#555", &second.to_string());
        }
        for (at, (variant, colour)) in self.variants.iter().zip(COLOURS).enumerate() {
            text(RIGHT + 16.0, TOP + 20.0 * at as f64 + 4.0, "start", colour, &variant.name);
        }
        for share in shares {
            writeln!(svg, "<path d='M{LEFT} {:.0}H{RIGHT}' stroke='#e2e4e8'/>", y(share)).ok();
        }
        for (variant, colour) in self.variants.iter().zip(COLOURS) {
            let points =
                (1..).zip(&variant.timeline).map(|(second, share)| format!("{:.1},{:.1}", x(second), y(*share)));
            let points = points.collect::<Vec<_>>().join(" ");
            writeln!(svg, "<polyline points='{points}' fill='none' stroke='{colour}' stroke-width='2'/>").ok();
        }
        svg + "</svg>\n"
    }
}
