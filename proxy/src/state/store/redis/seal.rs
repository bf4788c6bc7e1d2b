//! The key of a state in Redis, and the encryption of SA keys under it.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use aes::Aes256Enc;
use aes_gcm::aead::consts::U12;
use aes_gcm::{AeadInOut, AesGcm};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::config::StateKey;
use crate::state::Part;

const NONCE: usize = 12;
/// A nonce and a salt. One key would reach the 2^32 random nonces of SP 800-38D 8.3 within a year,
/// so each value has its own, derived with the salt.
pub(super) const RANDOM: usize = NONCE + 12;
const TAG: usize = 16;

/// What sealed keys belong to. They open nowhere else.
pub(super) struct Owner<'a> {
    pub(super) part: Part,
    pub(super) name: &'a [u8],
    pub(super) body: &'a [u8],
}

impl Owner<'_> {
    fn associated_data(&self) -> Vec<u8> {
        let part = self.part.number().to_le_bytes();
        let length = (self.name.len() as u32).to_le_bytes();
        [&part[..], &length, self.name, self.body].concat()
    }
}

pub(super) struct Seal {
    sealing: Hmac<Sha256>,
    pub(super) secret: Zeroizing<[u8; 32]>,
}

impl Seal {
    pub(super) fn new(key: &StateKey, name: &str) -> Self {
        let derived = |purpose: &str| mac(keyed(&key.0), format!("{purpose} {name}").as_bytes());
        Self {
            sealing: keyed(&*derived("seal")),
            secret: derived("secret"),
        }
    }

    fn cipher(&self, salt: &[u8]) -> AesGcm<Aes256Enc, U12> {
        AesGcm::new((&*mac(self.sealing.clone(), salt)).into())
    }

    /// Appends `random`, the ciphertext and the tag.
    pub(super) fn seal(
        &self,
        owner: &Owner,
        keys: &[u8],
        random: &[u8; RANDOM],
        out: &mut Vec<u8>,
    ) {
        let mut text = Zeroizing::new(keys.to_vec());
        let (nonce, salt) = random.split_first_chunk::<NONCE>().expect("it is longer");
        let data = owner.associated_data();
        let tag = (self.cipher(salt))
            .encrypt_inout_detached(nonce.into(), &data, text.as_mut_slice().into())
            .expect("GCM takes 64 GiB");
        for piece in [&random[..], &text, &tag] {
            out.extend_from_slice(piece);
        }
    }

    pub(super) fn open(&self, owner: &Owner, sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (random, rest) = sealed.split_at_checked(RANDOM)?;
        let (nonce, salt) = random.split_first_chunk::<NONCE>()?;
        let (text, tag) = rest.split_last_chunk::<TAG>()?;
        let (mut keys, data) = (Zeroizing::new(text.to_vec()), owner.associated_data());
        (self.cipher(salt))
            .decrypt_inout_detached(nonce.into(), &data, keys.as_mut_slice().into(), tag.into())
            .ok()?;
        Some(keys)
    }
}

/// Tells one secret from another, and gives neither away.
pub(super) fn check_value(secret: &[u8; 32]) -> [u8; 32] {
    *mac(keyed(secret), b"check")
}

fn keyed(key: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(key).expect("HMAC takes a key of any length")
}

fn mac(keyed: Hmac<Sha256>, text: &[u8]) -> Zeroizing<[u8; 32]> {
    Zeroizing::new(keyed.chain_update(text).finalize().into_bytes().into())
}

/// The key in `path`, which is made if it is not there.
pub(super) fn own_key(path: &Path) -> Result<StateKey, String> {
    if !path.exists() {
        create(path).map_err(|error| format!("cannot make `{}`: {error}", path.display()))?;
    }
    StateKey::load(path)
}

/// The file appears whole or not at all, and never in place of another.
fn create(path: &Path) -> io::Result<()> {
    let random = |error: getrandom::Error| io::Error::other(error.to_string());
    let mut key = Zeroizing::new([0; StateKey::BYTES]);
    getrandom::fill(&mut *key).map_err(random)?;
    let draft = path.with_added_extension(getrandom::u32().map_err(random)?.to_string());
    let mut file = (OpenOptions::new().write(true).create_new(true).mode(0o600)).open(&draft)?;
    let made = (key.iter().try_for_each(|byte| write!(file, "{byte:02x}")))
        .and_then(|()| writeln!(file))
        .and_then(|()| file.sync_all())
        .and_then(|()| fs::hard_link(&draft, path));
    fs::remove_file(&draft)?;
    match made {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        other => other,
    }
}
