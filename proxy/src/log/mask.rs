//! Hides what names a subscriber. No statement is meant to log that; this is the net beneath them.

use std::sync::LazyLock;

use regex_lite::{Captures, Regex};

/// Group 1 or 2 is the scheme, which stays.
static IDENTITY: LazyLock<Regex> = LazyLock::new(|| {
    let forms = [
        r#"(sips?:)[^\s@<>"`,]+@"#,
        r"(tel:|urn:gsma:imei:)[-+.()*#%0-9]+",
        // A private identity.
        r"[-+.\w]+@",
        // An E.164 number.
        r"\+\d{7,}",
        // An IMSI or an IMEI. No counter grows so long.
        r"\d{14,}",
    ];
    Regex::new(&format!("(?i){}", forms.join("|"))).expect("the pattern is constant")
});

pub(super) fn mask(text: &str) -> String {
    let hide = |found: &Captures<'_>| {
        let scheme = found.get(1).or(found.get(2)).map_or("", |it| it.as_str());
        let at = if found[0].ends_with('@') { "@" } else { "" };
        format!("{scheme}***{at}")
    };
    IDENTITY.replace_all(text, hide).into_owned()
}

#[cfg(test)]
mod tests {
    use super::mask;

    #[test]
    fn identities_are_hidden() {
        for (text, masked) in [
            ("<SIP:alice;x=1@ims.test>", "<SIP:***@ims.test>"),
            ("to tel:+33-6-12345678;a", "to tel:***;a"),
            ("001010000000001@ims.test", "***@ims.test"),
            ("imsi=001010000000001 +33612345678", "imsi=*** ***"),
            ("urn:gsma:imei:35209900-176148-0", "urn:gsma:imei:***"),
        ] {
            assert_eq!(mask(text), masked);
        }
    }

    #[test]
    fn peers_and_counts_are_not() {
        let text = "sip:127.0.0.31:5080 [::1]:5060 total=123456789012 esp+udp:10.0.0.1:6100";
        assert_eq!(mask(text), text);
    }
}
