//! Sealing and opening packets (RFC 4303 2, 3.3, 3.4).

#[cfg(test)]
mod vectors;

use aes::{Aes128Dec, Aes128Enc};
use aes_gcm::aead::consts::U12;
use aes_gcm::{AeadInOut, AesGcm, Nonce};
use cbc::cipher::{
    Array, Block, BlockCipherDecrypt, BlockCipherEncrypt, BlockModeDecrypt, BlockModeEncrypt,
    InnerIvInit, KeyInit,
};
use des::TdesEde3;
use hmac::{Hmac, Mac};
use md5::Md5;
use sha1::Sha1;
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::keys::{Keys, SessionKeys};
use crate::suite::{Cipher, Hash, Mode, Salt, Suite};

/// The SPI and the sequence number.
const HEADER: usize = 8;
/// The pad length and the next header.
const TRAILER: usize = 2;

/// One of the four SAs of a set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Direction {
    pub to_ue: bool,
    /// Whether the sender's port is its protected server port.
    pub from_server: bool,
}

/// What a packet starts with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub spi: u32,
    pub sequence: u32,
}

impl Header {
    pub fn parse(packet: &[u8]) -> Option<Self> {
        let both = u64::from_be_bytes(*packet.first_chunk()?);
        Some(Self {
            spi: (both >> 32) as u32,
            sequence: both as u32,
        })
    }
}

/// Why a packet could not be opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenError {
    /// Too short for its suite, or not a whole number of cipher blocks.
    Truncated,
    /// The ICV is wrong.
    Integrity,
    /// Authentic, but it claims more padding than it holds.
    Padding,
}

/// The suite and the keys of a set of SAs. Wiped when dropped.
///
/// Keys are expanded anew for each packet. Kept, the schedules would take about a kilobyte for each
/// handset, and would seldom be in a cache when needed.
pub struct Transform {
    suite: Suite,
    keys: Keys,
}

const _: () = assert!(size_of::<Transform>() <= 56);

impl Transform {
    pub fn new(suite: Suite, keys: &SessionKeys) -> Self {
        Self {
            suite,
            keys: Keys::new(suite, keys),
        }
    }

    /// The length of [`Self::key_bytes`].
    pub const KEY_BYTES: usize = 52;

    /// For a store: the keys of the cipher and of the HMAC, and the salt.
    pub fn key_bytes(&self) -> Zeroizing<[u8; Self::KEY_BYTES]> {
        let mut bytes = Zeroizing::new([0; Self::KEY_BYTES]);
        bytes[..16].copy_from_slice(&self.keys.cipher);
        bytes[16..48].copy_from_slice(&self.keys.hmac);
        bytes[48..].copy_from_slice(&self.keys.salt);
        bytes
    }

    /// The reverse of [`Self::key_bytes`].
    pub fn from_key_bytes(suite: Suite, bytes: &[u8; Self::KEY_BYTES]) -> Self {
        let mut keys = Keys::default();
        keys.cipher.copy_from_slice(&bytes[..16]);
        keys.hmac.copy_from_slice(&bytes[16..48]);
        keys.salt.copy_from_slice(&bytes[48..]);
        Self { suite, keys }
    }

    pub fn suite(&self) -> Suite {
        self.suite
    }

    /// Appends to `out` one packet, whose payload `write` appends.
    ///
    /// `unique` is a secret random number of the set of SAs. The IV follows from it, the direction
    /// and the sequence number, so **no sequence number may be used twice in one direction**.
    pub fn seal(
        &self,
        direction: Direction,
        header: Header,
        unique: u64,
        next_header: u8,
        out: &mut Vec<u8>,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        let start = out.len();
        out.extend_from_slice(&header.spi.to_be_bytes());
        out.extend_from_slice(&header.sequence.to_be_bytes());
        // The four SAs share their key and, but for the `-us` variants, their salt.
        let count = u64::from(direction.to_ue) << 33
            | u64::from(direction.from_server) << 32
            | u64::from(header.sequence);
        let nonce = u128::from(unique ^ count) << 64;
        out.extend_from_slice(&nonce.to_be_bytes()[..self.suite.layout().iv]);
        write(out);
        self.protect(direction, next_header, out, start);
    }

    /// Checks the ICV of `packet` in constant time, then decrypts. Replaces the content of `out` by
    /// the payload, or by nothing on an error, and returns the next header.
    pub fn open(
        &self,
        direction: Direction,
        packet: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<u8, OpenError> {
        out.clear();
        self.unprotect(direction, packet, out)
            .and_then(|()| remove_trailer(out))
            .inspect_err(|_| out.clear())
    }

    /// Completes the packet at `start`, which has its header, its nonce and its payload.
    fn protect(&self, direction: Direction, next_header: u8, out: &mut Vec<u8>, start: usize) {
        let layout = self.suite.layout();
        let length = out.len() - start - HEADER - layout.iv + TRAILER;
        // RFC 4303 2.4: the ICV starts on a multiple of four bytes whatever the cipher.
        let padding = (length.next_multiple_of(layout.block.max(4)) - length) as u8;
        out.extend(1..=padding);
        out.extend_from_slice(&[padding, next_header]);
        let end = out.len();
        out.resize(end + layout.icv, 0);

        let (covered, icv) = out[start..].split_at_mut(end - start);
        match self.suite.0 {
            Mode::Hmac(hash, cipher) => {
                let text = &mut covered[HEADER..];
                match cipher {
                    Cipher::Null => {}
                    Cipher::AesCbc => encrypt(&Aes128Enc::new((&self.keys.cipher).into()), text),
                    Cipher::TripleDesCbc => encrypt(&self.triple_des(), text),
                }
                match hash {
                    Hash::Sha1 => sign(self.hmac::<Hmac<Sha1>>(covered), icv),
                    Hash::Sha256 => sign(self.hmac::<Hmac<Sha256>>(covered), icv),
                    Hash::Md5 => sign(self.hmac::<Hmac<Md5>>(covered), icv),
                }
            }
            Mode::Gmac(salt) => {
                let nonce = self.nonce(salt, direction, covered);
                self.seal_gcm(&nonce, covered, &mut [], icv);
            }
            Mode::Gcm(salt) => {
                let nonce = self.nonce(salt, direction, covered);
                let (front, text) = covered.split_at_mut(HEADER + layout.iv);
                self.seal_gcm(&nonce, &front[..HEADER], text, icv);
            }
        }
    }

    /// Appends the plain text of an authentic packet, trailer and all.
    fn unprotect(
        &self,
        direction: Direction,
        packet: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), OpenError> {
        let layout = self.suite.layout();
        let length = packet.len().saturating_sub(HEADER + layout.iv + layout.icv);
        if length < TRAILER || !length.is_multiple_of(layout.block) {
            return Err(OpenError::Truncated);
        }
        let (covered, icv) = packet.split_at(packet.len() - layout.icv);
        let (iv, text) = covered[HEADER..].split_at(layout.iv);

        match self.suite.0 {
            Mode::Hmac(hash, cipher) => {
                match hash {
                    Hash::Sha1 => self.hmac::<Hmac<Sha1>>(covered).verify_truncated_left(icv),
                    Hash::Sha256 => self
                        .hmac::<Hmac<Sha256>>(covered)
                        .verify_truncated_left(icv),
                    Hash::Md5 => self.hmac::<Hmac<Md5>>(covered).verify_truncated_left(icv),
                }
                .map_err(|_| OpenError::Integrity)?;
                out.extend_from_slice(text);
                match cipher {
                    Cipher::Null => {}
                    Cipher::AesCbc => decrypt(&Aes128Dec::new((&self.keys.cipher).into()), iv, out),
                    Cipher::TripleDesCbc => decrypt(&self.triple_des(), iv, out),
                }
            }
            Mode::Gmac(salt) => {
                self.open_gcm(&self.nonce(salt, direction, covered), covered, &mut [], icv)?;
                out.extend_from_slice(text);
            }
            Mode::Gcm(salt) => {
                out.extend_from_slice(text);
                let nonce = self.nonce(salt, direction, covered);
                self.open_gcm(&nonce, &covered[..HEADER], out, icv)?;
            }
        }
        Ok(())
    }

    fn triple_des(&self) -> TdesEde3 {
        TdesEde3::new((&*self.keys.triple_des()).into())
    }

    fn hmac<M: Mac + KeyInit>(&self, covered: &[u8]) -> M {
        let mut mac = M::new_from_slice(&self.keys.hmac).expect("HMAC takes a key of any length");
        Mac::update(&mut mac, covered);
        mac
    }

    /// The salt of the SA (TS 33.203 annex I), then the IV of `packet` (RFC 4106 4).
    fn nonce(&self, salt: Salt, direction: Direction, packet: &[u8]) -> Nonce<U12> {
        let mut nonce = [0; 12];
        nonce[..4].copy_from_slice(&self.keys.salt);
        nonce[4..].copy_from_slice(&packet[HEADER..HEADER + 8]);
        if salt == Salt::Unique {
            nonce[3] ^= u8::from(direction.to_ue) | u8::from(direction.from_server) << 1;
        }
        nonce.into()
    }

    /// GCM uses only the forward direction of AES.
    fn gcm(&self) -> AesGcm<Aes128Enc, U12> {
        AesGcm::new((&self.keys.cipher).into())
    }

    fn seal_gcm(&self, nonce: &Nonce<U12>, associated: &[u8], text: &mut [u8], icv: &mut [u8]) {
        let tag = self
            .gcm()
            .encrypt_inout_detached(nonce, associated, text.into())
            .expect("a packet is far shorter than GCM's limit");
        icv.copy_from_slice(&tag);
    }

    fn open_gcm(
        &self,
        nonce: &Nonce<U12>,
        associated: &[u8],
        text: &mut [u8],
        icv: &[u8],
    ) -> Result<(), OpenError> {
        let tag = icv.try_into().map_err(|_| OpenError::Truncated)?;
        self.gcm()
            .decrypt_inout_detached(nonce, associated, text.into(), tag)
            .map_err(|_| OpenError::Integrity)
    }
}

/// Encrypts whole blocks in CBC mode. The first is a nonce, which the cipher turns into an
/// unpredictable IV (SP 800-38A appendix C): that is what chaining it to a block of zeros does.
fn encrypt<C: BlockCipherEncrypt>(cipher: &C, text: &mut [u8]) {
    let (blocks, _) = Array::slice_as_chunks_mut(text);
    cbc::Encryptor::inner_iv_init(cipher, &Block::<C>::default()).encrypt_blocks(blocks);
}

fn decrypt<C: BlockCipherDecrypt>(cipher: &C, iv: &[u8], text: &mut [u8]) {
    let (blocks, _) = Array::slice_as_chunks_mut(text);
    cbc::Decryptor::inner_iv_slice_init(cipher, iv)
        .expect("the layout gives CBC an IV of one block")
        .decrypt_blocks(blocks);
}

fn sign(mac: impl Mac, icv: &mut [u8]) {
    icv.copy_from_slice(&mac.finalize().as_bytes()[..icv.len()]);
}

/// The bytes of the padding are not inspected: the ICV covers them, so a check (RFC 4303 2.4) could
/// only shut out a handset that fills them in some other way.
fn remove_trailer(text: &mut Vec<u8>) -> Result<u8, OpenError> {
    let &[padding, next_header] = text.last_chunk().ok_or(OpenError::Truncated)?;
    let length = text.len().checked_sub(usize::from(padding) + TRAILER);
    text.truncate(length.ok_or(OpenError::Padding)?);
    Ok(next_header)
}
