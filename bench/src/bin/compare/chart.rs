//! A bar chart in SVG. It has no background, and its colors show on light and dark pages alike.

const WIDTH: f64 = 640.0;
const LEFT: f64 = 110.0;
const LONGEST_BAR: f64 = 440.0;
const ROW: f64 = 28.0;
const TEXT: &str = "#768390";
const OURS: &str = "#2f81f7";
const THEIRS: &str = "#9aa4af";
const TITLE: &str = "Million packets a second on one core: 64 bytes, software wire";

pub(crate) struct Bar {
    pub(crate) name: String,
    pub(crate) value: f64,
    pub(crate) ours: bool,
}

/// Draws titled groups of bars on one scale, which starts at zero.
pub(crate) fn draw(groups: &[(String, Vec<Bar>)]) -> String {
    let values = groups.iter().flat_map(|(_, bars)| bars).map(|bar| bar.value);
    let scale = LONGEST_BAR / values.fold(f64::MIN_POSITIVE, f64::max);
    let mut y = 22.0;
    let mut body = text(8.0, y, r#"font-size="16" font-weight="600""#, TITLE);
    for (title, bars) in groups {
        y += ROW + 10.0;
        body += &text(LEFT, y, r#"font-weight="600""#, title);
        for Bar { name, value, ours } in bars {
            y += ROW;
            let (top, length) = (y - 16.0, value * scale);
            let color = if *ours { OURS } else { THEIRS };
            body += &text(LEFT - 10.0, y, r#"text-anchor="end""#, name);
            body += &format!(
                r#"<rect x="{LEFT}" y="{top}" width="{length:.1}" height="22" rx="2" fill="{color}"/>"#
            );
            body += &text(LEFT + length + 8.0, y, r#"font-weight="600""#, &format!("{value:.1}"));
        }
    }
    let height = y + 18.0;
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}"
 role="img" font-family="Helvetica, Arial, sans-serif" font-size="14" fill="{TEXT}">
<title>{TITLE}</title>
{body}</svg>
"#
    )
}

fn text(x: f64, y: f64, attributes: &str, words: &str) -> String {
    format!("<text x=\"{x:.1}\" y=\"{y}\" {attributes}>{words}</text>\n")
}
