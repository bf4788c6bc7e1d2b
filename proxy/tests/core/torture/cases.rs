//! The messages of RFC 4475 and RFC 5118, and the outcome that each must have.
//!
//! The tests of the core and of the binary share this file, which therefore uses no parser of ours.

use std::io::Write;
use std::path::Path;

/// Requests within a dialog, with its Call-ID and the tags of From and To.
const IN_DIALOG: [(&str, [&str; 3]); 3] = [
    (
        "wsinv",
        ["wsinv.ndaksdj@192.0.2.1", "98asjd8", "1918181833n"],
    ),
    ("mult-ip-in-header", ["997077@lau_4100", "81x2", "9817--94"]),
    (
        "via-received-param-with-delim",
        ["SSG9559905523997077@hlau_4100", "81x2", "bd76ya"],
    ),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Outcome {
    /// For a response: if it matches a transaction.
    Forward,
    Refuse(u16),
    Drop,
}

pub(crate) struct Case {
    pub(crate) name: String,
    pub(crate) bytes: Vec<u8>,
    pub(crate) outcome: Outcome,
    pub(crate) dialog: Option<[&'static str; 3]>,
}

/// All 61, or `None` where the folder of other people's files is absent.
pub(crate) fn load(checkout: &Path) -> Option<Vec<Case>> {
    let data = checkout.join("../shared/data");
    if !data.exists() {
        // Past the test harness, which would hide it.
        _ = writeln!(std::io::stderr(), "SKIPPED: there is no {}", data.display());
        return None;
    }
    let mut cases = Vec::new();
    for (set, count) in [("rfc4475", 49), ("rfc5118", 12)] {
        let table = std::fs::read_to_string(data.join(set).join("expected.tsv")).unwrap();
        assert_eq!(table.lines().skip(1).count(), count);
        for row in table.lines().skip(1) {
            let columns: Vec<_> = row.split('\t').collect();
            let bytes = std::fs::read(data.join(set).join(columns[0])).unwrap();
            let name = columns[0].trim_end_matches(".dat");
            let dialog = IN_DIALOG.iter().find(|(known, _)| *known == name);
            cases.push(Case {
                name: name.into(),
                bytes: if set == "rfc5118" {
                    for_the_wire(&bytes)
                } else {
                    bytes
                },
                outcome: outcome(name, columns[3]),
                dialog: dialog.map(|&(_, dialog)| dialog),
            });
        }
    }
    Some(cases)
}

/// The first outcome that `action` names, but for three messages where Mayday takes the second.
fn outcome(name: &str, action: &str) -> Outcome {
    let action = action.to_lowercase();
    let mut named = (action.split(|c: char| !c.is_alphanumeric())).filter_map(|word| match word {
        "forward" | "relay" | "fall" | "ignore" => Some(Outcome::Forward),
        "drop" => Some(Outcome::Drop),
        _ => (word.parse().ok())
            .filter(|status| (400..600).contains(status))
            .map(Outcome::Refuse),
    });
    match name {
        "badaspec" | "badbranch" | "mismatch02" => named.nth(1).unwrap(),
        // The rest need only be accepted.
        _ => named.next().unwrap_or(Outcome::Forward),
    }
}

/// The archive of RFC 5118 has bare line feeds, and some wrong lengths and missing empty lines.
fn for_the_wire(file: &[u8]) -> Vec<u8> {
    let text = str::from_utf8(file).unwrap();
    let (head, body) = text.split_once("\n\n").unwrap_or((text, ""));
    let body = body.replace('\n', "\r\n");
    let lines = (head.lines()).filter(|line| !line.starts_with("Content-Length"));
    let head = lines.collect::<Vec<_>>().join("\r\n");
    format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).into()
}
