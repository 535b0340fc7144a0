//! The ratios of a run as an SVG bar chart.

use std::fmt::Write;

const WIDTH: f64 = 760.0;
const LABEL_WIDTH: f64 = 310.0;
const BAR_ROOM: f64 = 390.0;
const ROW_HEIGHT: f64 = 22.0;

#[derive(Default)]
pub struct Chart {
    speed: Vec<(String, f64)>,
    memory: Vec<(String, f64)>,
}

impl Chart {
    pub fn speed(&mut self, title: &str, pipeline: usize, ratio: f64) {
        let suffix = if pipeline == 1 { ", no pipeline" } else { "" };
        self.speed.push((format!("{title}{suffix}"), ratio));
    }

    pub fn memory(&mut self, title: &str, ratio: f64) {
        self.memory.push((title.into(), ratio));
    }

    pub fn to_svg(&self) -> String {
        let (mut body, mut y) = (String::new(), 0.0);
        for (heading, bars) in [
            (
                "Requests per CPU second, as a ratio to the better peer (longer is better)",
                &self.speed,
            ),
            ("Bytes per item, as a ratio to the better peer (shorter is better)", &self.memory),
        ] {
            y += ROW_HEIGHT * 1.5;
            _ = writeln!(body, r#"<text x="12" y="{y}" font-weight="bold">{heading}</text>"#);
            let unit = BAR_ROOM / bars.iter().map(|(_, ratio)| *ratio).fold(2.0, f64::max);
            let (first, level) = (y + 6.0, LABEL_WIDTH + unit);
            for (title, ratio) in bars {
                y += ROW_HEIGHT;
                let (label_end, top, len) = (LABEL_WIDTH - 8.0, y - 12.0, ratio * unit);
                let figure_start = level.max(LABEL_WIDTH + len) + 6.0;
                _ = writeln!(
                    body,
                    r##"<text x="{label_end}" y="{y}" text-anchor="end">{title}</text>
<rect x="{LABEL_WIDTH}" y="{top}" width="{len:.0}" height="15" fill="#3b6ea5"/>
<text x="{figure_start:.0}" y="{y}">{ratio:.2}×</text>"##
                );
            }
            y += ROW_HEIGHT;
            _ = writeln!(
                body,
                r#"<path d="M{level:.0} {first}V{}" stroke="black"/>
<text x="{level:.0}" y="{y}" text-anchor="middle">the peer</text>"#,
                y - 14.0
            );
        }
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="white"/>
{body}</svg>
"#,
            y + ROW_HEIGHT
        )
    }
}
