//! The report as one page, which runs no script and loads nothing.

use super::tables::{self, Table};
use super::{Part, Report, Run, View, charts, escape};

const STYLE: &str = "\
:root{color-scheme:light dark}\
body{font:15px/1.5 system-ui,sans-serif;max-width:1140px;margin:2em auto;padding:0 1em}\
h1{font-size:1.6em}h2{font-size:1.2em;margin-top:2em}h2::first-letter{text-transform:uppercase}\
svg{max-width:100%;height:auto;margin:.5em 0}\
.table{overflow-x:auto;margin:1em 0}\
table{border-collapse:collapse;font-size:13px;font-variant-numeric:tabular-nums}\
th,td{padding:.25em .6em;border-bottom:1px solid #8884;text-align:right}td{white-space:pre}\
.label{text-align:left}.bad{color:#e5484d;font-weight:600}\
.verdict{color:#fff;background:#1a7f37;border-radius:.3em;padding:.1em .5em;margin-right:.4em}\
.failed{background:#cf222e}\
.warning{border-left:4px solid #d4900a;background:#d4900a22;padding:.4em .8em}\
summary{cursor:pointer}footer{margin-top:3em;font-size:13px;opacity:.75}";

const KEY: &str = "A call is complete once the 200 to its BYE has arrived. It succeeded at the first \
try if none of its messages was sent twice. Latency runs from the moment at which the request was \
meant to leave until its 200, and leaves out attempts that got none. Goodput is normal calls \
completed. Offered counts new requests; sent adds their retransmissions.";

pub(super) fn render(report: &Report) -> String {
    let title = escape(&report.title);
    let (class, verdict) = if report.passed {
        ("", "Passed")
    } else {
        (" failed", "Failed")
    };
    let checks = table(&tables::checks(&report.checks));
    let failed = report.checks.iter().filter(|check| !check.passed);
    let failed: String = failed
        .map(|check| format!("<div class=\"bad\">{}</div>\n", escape(&check.name)))
        .collect();
    let parts: String = report.parts.iter().map(part).collect();
    format!(
        "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\
         <meta name=\"viewport\" content=\"width=device-width\">\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\
         <title>{title}</title><style>{STYLE}</style></head><body>\n\
         <h1><span class=\"verdict{class}\">{verdict}</span> {title}</h1>\n{failed}{parts}\
         <h2>Checks</h2>{checks}<footer><p>{KEY}</p><p>mayday-load {}</p></footer></body></html>\n",
        report.version
    )
}

fn part(part: &Part) -> String {
    let mut html = format!(
        "<h2>{}</h2><p>{}</p>\n",
        escape(&part.name),
        escape(&part.method)
    );
    html.extend(tables::figures(part).as_ref().map(table));
    html.extend(charts::of_part(part));
    if part.runs.is_empty() {
        return html;
    }
    let warning = |text: String| format!("<p class=\"warning\">{}</p>\n", escape(&text));
    let warnings: String = tables::warnings(part).map(warning).collect();
    if let (View::Detail, [run]) = (part.view, &part.runs[..]) {
        return html + &warnings + &detail(run);
    }
    if part.view == View::Sweep {
        html += &charts::against_load(&part.runs);
    }
    html += &table(&tables::overview(part));
    html += &warnings;
    html += "<details><summary>Each run</summary>\n";
    for run in &part.runs {
        html += &format!("<h3>{}</h3>{}", escape(&tables::label(run)), detail(run));
    }
    html + "</details>\n"
}

fn detail(run: &Run) -> String {
    let failures = tables::failures(run)
        .as_ref()
        .map(table)
        .unwrap_or_default();
    let (load, outcomes) = (escape(&tables::load(run)), table(&tables::outcomes(run)));
    format!(
        "<p>{load}</p>{}{outcomes}{failures}",
        charts::against_time(run)
    )
}

fn table(table: &Table) -> String {
    let mut html = String::from("<div class=\"table\"><table>\n");
    for (index, row) in table.rows.iter().enumerate() {
        let tag = if index == 0 { "th" } else { "td" };
        html += if row[0] == "FAIL" {
            "<tr class=\"bad\">"
        } else {
            "<tr>"
        };
        for (column, cell) in row.iter().enumerate() {
            let class = if column < table.labels {
                " class=\"label\""
            } else {
                ""
            };
            html += &format!("<{tag}{class}>{}</{tag}>", escape(cell));
        }
        html += "</tr>\n";
    }
    html + "</table></div>\n"
}
