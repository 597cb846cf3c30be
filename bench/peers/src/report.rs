//! A comparison as a Markdown table and as a plot.

use std::fmt::Write;
use std::fs;

use terrace_bench::cluster::Result;

use crate::contest::{Kind, Row};

const PAGE: &str = "docs/performance.md";

/// To three significant digits, with commas between thousands.
pub fn number(value: f64) -> String {
    let digits = value.abs().max(0.1).log10().floor() as i32 + 1;
    if digits <= 3 {
        return format!("{value:.*}", (3 - digits.max(1)) as usize);
    }
    let unit = 10f64.powi(digits - 3);
    let whole = format!("{:.0}", (value / unit).round() * unit);
    let groups = whole.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

/// The lowest, the median and the highest.
pub fn spread(values: &[f64]) -> [f64; 3] {
    let (mut values, last) = (values.to_vec(), values.len() - 1);
    values.sort_by(f64::total_cmp);
    [values[0], values[last / 2].midpoint(values[last.div_ceil(2)]), values[last]]
}

fn with_spread(values: &[f64]) -> String {
    let [lowest, median, highest] = spread(values).map(number);
    if lowest == highest { median } else { format!("{median} ({lowest} to {highest})") }
}

impl Row {
    /// Terrace's figure over the peer's, round by round.
    fn ratios(&self) -> Option<Vec<f64>> {
        self.theirs.as_ref().map(|(_, theirs)| self.ours.iter().zip(theirs).map(|(a, b)| a / b).collect())
    }

    fn verdict(&self, ratio: f64) -> String {
        let (words, is_met) = match self.kind {
            Kind::Rate { target: Some(target) } => (format!("{target} or more"), ratio >= target),
            Kind::Cost { target: Some(target) } => (format!("{target} or less"), ratio <= target),
            _ => return String::new(),
        };
        if is_met { words } else { format!("{words}: **missed**") }
    }
}

pub fn table(rows: &[Row]) -> String {
    let has_peer = rows.iter().any(|row| row.theirs.is_some());
    let headings =
        &["Figure", "Terrace", "Peer", "Ratio", "Target", "The peer's set-up"][..if has_peer { 6 } else { 2 }];
    let mut lines = vec![headings.join(" | "), vec!["---"; headings.len()].join(" | ")];
    for row in rows {
        let mut cells = vec![row.name.clone(), with_spread(&row.ours)];
        if let Some(((setup, theirs), ratios)) = row.theirs.as_ref().zip(row.ratios()) {
            cells.extend([with_spread(theirs), with_spread(&ratios), row.verdict(spread(&ratios)[1]), setup.clone()]);
        }
        lines.push(cells.join(" | "));
    }
    lines.iter().map(|line| format!("| {line} |\n")).collect()
}

/// A bar for each rate that has a target.
fn plot(rows: &[Row]) -> Result<Option<String>> {
    const LEFT: f64 = 330.0;
    const WIDTH: f64 = 370.0;
    let bar = |row: &Row| match row.kind {
        Kind::Rate { target } => Some((row.name.clone(), spread(&row.ratios()?), target?)),
        Kind::Latency | Kind::Cost { .. } => None,
    };
    let bars: Vec<_> = rows.iter().filter_map(bar).collect();
    let Some(most) = bars.iter().map(|(_, ratios, target)| ratios[2].max(*target)).max_by(f64::total_cmp) else {
        return Ok(None);
    };
    let (x, height) = (|ratio: f64| LEFT + WIDTH * ratio / most, 56 + 30 * bars.len());
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 760 {height}' font-family='sans-serif' font-size='13'>\n\
         <rect width='760' height='{height}' fill='white'/>\n\
         <text x='16' y='24' fill='#222'>Times the peer's speed. Dashed: the peer. Orange: the target. Black: the \
         spread.</text>\n"
    );
    for (y, (name, [lowest, median, highest], target)) in (56..).step_by(30).zip(bars) {
        writeln!(svg, "<text x='{}' y='{}' text-anchor='end' fill='#555'>{name}</text>", LEFT - 10.0, y + 4)?;
        writeln!(svg, "<path d='M{LEFT} {y}H{:.0}' stroke='#1f77d0' stroke-width='18'/>", x(median))?;
        writeln!(svg, "<path d='M{:.0} {y}H{:.0}' stroke='#222' stroke-width='2'/>", x(lowest), x(highest))?;
        writeln!(svg, "<path d='M{:.0} {}v24' stroke='#d9822b' stroke-width='3'/>", x(target), y - 12)?;
        writeln!(
            svg,
            "<text x='{:.0}' y='{}' fill='#222'>{}</text>",
            x(highest.max(target)) + 8.0,
            y + 4,
            number(median)
        )?;
    }
    writeln!(svg, "<path d='M{:.0} 38V{}' stroke='#8a8f98' stroke-dasharray='4'/>\n</svg>", x(1.0), height - 10)?;
    Ok(Some(svg))
}

/// Replaces the text between the comparison's two markers in the page.
pub fn publish(name: &str, rows: &[Row]) -> Result {
    let (page, mark) = (fs::read_to_string(PAGE)?, format!("<!-- peers: {name} -->\n"));
    let [before, _, after] = page.split(&mark).collect::<Vec<_>>()[..] else {
        return Err(format!("{PAGE} must have the line {} twice", mark.trim()).into());
    };
    let mut section = table(rows);
    if let Some(svg) = plot(rows)? {
        fs::write(format!("docs/peers-{name}.svg"), svg)?;
        write!(section, "\n![The ratios of the table above, as bars](peers-{name}.svg)\n")?;
    }
    Ok(fs::write(PAGE, format!("{before}{mark}\n{section}\n{mark}{after}"))?)
}
