//! SIP digest authentication with MD5 and `qop=auth` (RFC 3261 22.4, RFC 2617 3.2.2).

use mayday_sip::{List, Param};
use md5::{Digest, Md5};

use crate::Result;
use crate::sip::text;

pub(crate) fn challenge(realm: &str, nonce: &str) -> String {
    format!(r#"Digest realm="{realm}", nonce="{nonce}", algorithm=MD5, qop="auth""#)
}

/// A parameter of a challenge or of credentials, without its quotes.
pub(crate) fn parameter(value: &str, name: &str) -> Result<String> {
    let (_scheme, parameters) = value.split_once(' ').unwrap_or_default();
    let mut parameters = List::new(parameters.as_bytes()).map(Param::new);
    let found = parameters.find(|parameter| parameter.is(name));
    Ok(text(
        found
            .ok_or_else(|| format!("no {name} in `{value}`"))?
            .unquoted(),
    ))
}

/// The `response` that belongs in these credentials.
pub(crate) fn response(credentials: &str, method: &str, password: &str) -> Result<String> {
    let get = |name| parameter(credentials, name);
    let secret = md5(&[&get("username")?, &get("realm")?, password]);
    let request = md5(&[method, &get("uri")?]);
    Ok(md5(&[
        &secret,
        &get("nonce")?,
        &get("nc")?,
        &get("cnonce")?,
        &get("qop")?,
        &request,
    ]))
}

/// The hash of `parts` joined by colons, in hexadecimal.
pub(crate) fn md5(parts: &[&str]) -> String {
    let hash = Md5::digest(parts.join(":"));
    hash.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn matches_the_example_of_rfc_2617() {
        let credentials = r#"Digest username="Mufasa", realm="testrealm@host.com",
            nonce="dcd98b7102dd2f0e8b11d0f600bfb0c093", uri="/dir/index.html",
            qop=auth, nc=00000001, cnonce="0a4f113b""#;
        let response = super::response(credentials, "GET", "Circle Of Life").unwrap();
        assert_eq!(response, "6629fae49393a05397450978507c4ef1");
    }
}
