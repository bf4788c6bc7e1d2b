//! The pairs of algorithms that a security header may name (TS 33.203 annex H).

use std::fmt;

/// An integrity algorithm and an encryption algorithm that go together. It displays as `alg+ealg`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Suite(pub(crate) Mode);

impl Suite {
    /// The suite of these values of `alg` and `ealg`, in any case. `None` if either is unknown or
    /// the pair is not allowed.
    pub fn new(alg: &[u8], ealg: &[u8]) -> Option<Self> {
        Self::all().find(|suite| {
            alg.eq_ignore_ascii_case(suite.alg().as_bytes())
                && ealg.eq_ignore_ascii_case(suite.ealg().as_bytes())
        })
    }

    /// The suite that displays as `name`, in any case.
    pub fn named(name: &str) -> Option<Self> {
        let (alg, ealg) = name.split_once('+')?;
        Self::new(alg.as_bytes(), ealg.as_bytes())
    }

    pub fn alg(self) -> &'static str {
        match self.0 {
            Mode::Hmac(Hash::Sha1, _) => "hmac-sha-1-96",
            Mode::Hmac(Hash::Sha256, _) => "hmac-sha2-256-128",
            Mode::Hmac(Hash::Md5, _) => "hmac-md5-96",
            Mode::Gmac(Salt::Shared) => "aes-gmac",
            Mode::Gmac(Salt::Unique) => "aes-gmac-us",
            Mode::Gcm(_) => "null",
        }
    }

    pub fn ealg(self) -> &'static str {
        match self.0 {
            Mode::Hmac(_, Cipher::Null) | Mode::Gmac(_) => "null",
            Mode::Hmac(_, Cipher::AesCbc) => "aes-cbc",
            Mode::Hmac(_, Cipher::TripleDesCbc) => "des-ede3-cbc",
            Mode::Gcm(Salt::Shared) => "aes-gcm",
            Mode::Gcm(Salt::Unique) => "aes-gcm-us",
        }
    }

    pub fn all() -> impl Iterator<Item = Self> {
        const ALL: &[Mode] = &[
            Mode::Hmac(Hash::Sha1, Cipher::AesCbc),
            Mode::Hmac(Hash::Sha1, Cipher::Null),
            Mode::Hmac(Hash::Sha1, Cipher::TripleDesCbc),
            Mode::Hmac(Hash::Sha256, Cipher::AesCbc),
            Mode::Hmac(Hash::Sha256, Cipher::Null),
            Mode::Hmac(Hash::Sha256, Cipher::TripleDesCbc),
            Mode::Hmac(Hash::Md5, Cipher::AesCbc),
            Mode::Hmac(Hash::Md5, Cipher::Null),
            Mode::Hmac(Hash::Md5, Cipher::TripleDesCbc),
            Mode::Gmac(Salt::Shared),
            Mode::Gmac(Salt::Unique),
            Mode::Gcm(Salt::Shared),
            Mode::Gcm(Salt::Unique),
        ];
        ALL.iter().copied().map(Self)
    }

    /// The sizes of a packet's parts (RFC 2403, 2404, 2451, 3602, 4106, 4543, 4868).
    pub(crate) fn layout(self) -> Layout {
        let (iv, block) = match self.0 {
            Mode::Hmac(_, Cipher::Null) => (0, 1),
            Mode::Hmac(_, Cipher::AesCbc) => (16, 16),
            Mode::Hmac(_, Cipher::TripleDesCbc) => (8, 8),
            Mode::Gmac(_) | Mode::Gcm(_) => (8, 1),
        };
        let icv = match self.0 {
            Mode::Hmac(Hash::Sha1 | Hash::Md5, _) => 12,
            Mode::Hmac(Hash::Sha256, _) | Mode::Gmac(_) | Mode::Gcm(_) => 16,
        };
        Layout { iv, block, icv }
    }
}

impl fmt::Display for Suite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.alg(), self.ealg())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Mode {
    Hmac(Hash, Cipher),
    Gmac(Salt),
    Gcm(Salt),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Hash {
    Sha1,
    Sha256,
    Md5,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Cipher {
    Null,
    AesCbc,
    TripleDesCbc,
}

/// Whether the four SAs have one salt or, in the `-us` variants, one each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Salt {
    Shared,
    Unique,
}

/// Sizes in bytes.
pub(crate) struct Layout {
    pub(crate) iv: usize,
    pub(crate) block: usize,
    pub(crate) icv: usize,
}
