//! SIP digest authentication with MD5 (RFC 3261 22.4, RFC 2617 3.2.2).

use mayday_sip::{List, Param};
use md5::{Digest, Md5};

use crate::sip::{hex, text};

/// A parameter of a challenge or of credentials, without its quotes.
pub(crate) fn parameter(value: &str, name: &str) -> Option<String> {
    let (_scheme, parameters) = value.split_once([' ', '\t'])?;
    let mut parameters = List::new(parameters.as_bytes()).map(Param::new);
    Some(text(parameters.find(|it| it.is(name))?.unquoted()))
}

/// The `response` that belongs in these credentials, for a REGISTER without a body. With AKA the
/// password is RES (RFC 3310 3.4).
pub(crate) fn response(credentials: &str, password: &[u8]) -> String {
    response_for("REGISTER", credentials, password)
}

fn response_for(method: &str, credentials: &str, password: &[u8]) -> String {
    let [username, realm, uri, nonce, nc, cnonce, qop] =
        ["username", "realm", "uri", "nonce", "nc", "cnonce", "qop"]
            .map(|name| parameter(credentials, name).unwrap_or_default());
    let hash = |parts: &[&str]| md5(&[parts.join(":").as_bytes()]);
    let secret = md5(&[username.as_bytes(), realm.as_bytes(), password]);
    let request = match qop.as_str() {
        "auth-int" => hash(&[method, &uri, &md5(&[])]),
        _ => hash(&[method, &uri]),
    };
    match qop.as_str() {
        "" => hash(&[&secret, &nonce, &request]),
        _ => hash(&[&secret, &nonce, &nc, &cnonce, &qop, &request]),
    }
}

/// The hash of `parts` joined by colons, in hexadecimal.
pub(crate) fn md5(parts: &[&[u8]]) -> String {
    hex(&Md5::digest(parts.join(&b':')))
}

#[cfg(test)]
mod tests {
    #[test]
    fn matches_the_example_of_rfc_2617() {
        let credentials = r#"Digest username="Mufasa", realm="testrealm@host.com",
            nonce="dcd98b7102dd2f0e8b11d0f600bfb0c093", uri="/dir/index.html",
            qop=auth, nc=00000001, cnonce="0a4f113b""#;
        let response = super::response_for("GET", credentials, b"Circle Of Life");
        assert_eq!(response, "6629fae49393a05397450978507c4ef1");
    }
}
