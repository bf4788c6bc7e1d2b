//! From the keys of an AKA challenge to those of ESP (TS 33.203 annex I).

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use zeroize::{Zeroize, Zeroizing};

use crate::suite::{Hash, Mode, Suite};

/// CK and IK. Wiped when dropped.
pub struct SessionKeys {
    ck: [u8; 16],
    ik: [u8; 16],
}

impl SessionKeys {
    pub fn new(ck: [u8; 16], ik: [u8; 16]) -> Self {
        Self { ck, ik }
    }

    /// From 32 hexadecimal digits each, without quotes.
    pub fn from_hex(ck: &[u8], ik: &[u8]) -> Option<Self> {
        let mut keys = Self::new([0; 16], [0; 16]);
        decode(ck, &mut keys.ck)?;
        decode(ik, &mut keys.ik)?;
        Some(keys)
    }

    /// The key derivation function of TS 33.220 annex B with one parameter, keyed by CK and IK.
    fn derive(&self, fc: u8, label: &str) -> Zeroizing<[u8; 32]> {
        let mut key = Zeroizing::new([0; 64]);
        key[..16].copy_from_slice(&self.ck);
        key[16..32].copy_from_slice(&self.ik);
        let mac = Hmac::<Sha256>::new((&*key).into())
            .chain_update([fc])
            .chain_update(label)
            .chain_update((label.len() as u16).to_be_bytes());
        Zeroizing::new((*mac.finalize().as_bytes()).into())
    }
}

impl Drop for SessionKeys {
    fn drop(&mut self) {
        self.ck.zeroize();
        self.ik.zeroize();
    }
}

/// What the algorithms of a suite are keyed with. Wiped when dropped.
#[derive(Default)]
pub(crate) struct Keys {
    /// For the block cipher, which GMAC has too.
    pub(crate) cipher: [u8; 16],
    /// HMAC fills a short key up with zeros, so one length serves every hash.
    pub(crate) hmac: [u8; 32],
    pub(crate) salt: [u8; 4],
}

impl Keys {
    pub(crate) fn new(suite: Suite, session: &SessionKeys) -> Self {
        let mut keys = Self::default();
        match suite.0 {
            Mode::Hmac(Hash::Sha1 | Hash::Md5, _) => {
                keys.cipher = session.ck;
                keys.hmac[..16].copy_from_slice(&session.ik);
            }
            Mode::Hmac(Hash::Sha256, _) => {
                keys.cipher = session.ck;
                keys.hmac = *session.derive(0x5a, "HMAC-SHA2-256-128");
            }
            Mode::Gmac(_) => {
                keys.cipher = session.ik;
                let derived = session.derive(0x58, "AES_GMAC_SALT");
                keys.salt.copy_from_slice(&derived[28..]);
            }
            Mode::Gcm(_) => {
                keys.cipher = session.ck;
                let derived = session.derive(0x59, "AES_GCM_SALT");
                keys.salt.copy_from_slice(&derived[28..]);
            }
        }
        keys
    }

    /// The third DES key is the first again.
    pub(crate) fn triple_des(&self) -> Zeroizing<[u8; 24]> {
        Zeroizing::new(std::array::from_fn(|index| self.cipher[index % 16]))
    }
}

impl Drop for Keys {
    fn drop(&mut self) {
        self.cipher.zeroize();
        self.hmac.zeroize();
        self.salt.zeroize();
    }
}

fn decode(hex: &[u8], key: &mut [u8; 16]) -> Option<()> {
    if hex.len() != 2 * key.len() {
        return None;
    }
    let digit = |byte: u8| char::from(byte).to_digit(16);
    for (byte, pair) in key.iter_mut().zip(hex.chunks_exact(2)) {
        *byte = (digit(pair[0])? << 4 | digit(pair[1])?) as u8;
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const CK: &[u8] = b"000102030405060708090a0b0c0d0e0f";
    const IK: &[u8] = b"101112131415161718191A1B1C1D1E1F";

    fn keys(alg: &str, ealg: &str) -> Keys {
        let suite = Suite::new(alg.as_bytes(), ealg.as_bytes()).unwrap();
        Keys::new(suite, &SessionKeys::from_hex(CK, IK).unwrap())
    }

    fn hex(bytes: &[u8]) -> String {
        bytes.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// The derived values were computed outside this crate; 3GPP publishes none.
    #[test]
    fn keys_and_salts_are_those_of_annex_i() {
        let (ck, ik) = (Vec::from_iter(0..16), Vec::from_iter(16..32));
        let gmac = keys("aes-gmac", "null");
        assert_eq!((&gmac.cipher[..], &*hex(&gmac.salt)), (&*ik, "7040f6a2"));
        let gcm = keys("null", "aes-gcm");
        assert_eq!((&gcm.cipher[..], &*hex(&gcm.salt)), (&*ck, "99ca2318"));
        assert_eq!(
            hex(&keys("hmac-sha2-256-128", "null").hmac),
            "613ace97911f126b47be31fa5e53f704f0c4d1f9f4f9e642cc6e33ea8bae5155"
        );
        let old = keys("hmac-sha-1-96", "des-ede3-cbc");
        assert_eq!(old.hmac[..], [&ik[..], &[0; 16]].concat());
        assert_eq!(old.triple_des()[..], [&ck[..], &ck[..8]].concat());
    }

    #[test]
    fn a_key_is_exactly_32_hexadecimal_digits() {
        let with_first = |byte: u8| [&[byte], &CK[1..]].concat();
        for bad in [
            &[],
            &CK[1..],
            &[CK, b"0"].concat(),
            &with_first(b'+'),
            &with_first(b'g'),
            &with_first(0xb2),
        ] {
            assert!(SessionKeys::from_hex(bad, IK).is_none(), "{bad:?}");
            assert!(SessionKeys::from_hex(CK, bad).is_none(), "{bad:?}");
        }
    }
}
