//! What a handset and its home network both know.

#[derive(Clone)]
pub(crate) struct Subscriber {
    pub(crate) user: String,
    pub(crate) domain: String,
    /// In international form.
    pub(crate) number: String,
    pub(crate) password: String,
}

impl Subscriber {
    pub(crate) fn private_identity(&self) -> String {
        format!("{}@{}", self.user, self.domain)
    }

    /// The SIP URI, which is the default, and the tel URI.
    pub(crate) fn public_identities(&self) -> [String; 2] {
        [
            format!("sip:{}", self.private_identity()),
            format!("tel:{}", self.number),
        ]
    }
}
