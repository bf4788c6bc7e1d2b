//! Both ends of AKA (TS 33.102 6.3) with Milenage, in the encoding of RFC 3310.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use milenage::Milenage;

pub(crate) const ALGORITHM: &str = "AKAv1-MD5";
pub(crate) const MAX_SQN: u64 = (1 << 48) - 1;
/// How far ahead a sequence number may be (TS 33.102 C.2.1).
const MAX_STEP: u64 = 1 << 28;
/// Also the value that resynchronisation always uses (TS 33.102 6.3.3).
const AMF: [u8; 2] = [0, 0];

/// A subscriber's keys with the highest sequence number used: in the USIM, or in the network.
pub(crate) struct Aka {
    milenage: Milenage,
    sqn: u64,
}

/// What both ends derive from a challenge.
pub(crate) struct Session {
    pub(crate) res: [u8; 8],
    pub(crate) ck: [u8; 16],
    pub(crate) ik: [u8; 16],
}

pub(crate) enum Rejection {
    /// The network does not know the key.
    Mac,
    /// The sequence number is out of range. With `auts`.
    Synchronisation(String),
}

impl Aka {
    pub(crate) fn new(k: [u8; 16], opc: [u8; 16], sqn: u64) -> Self {
        let milenage = Milenage::new_with_opc(k, opc);
        Self { milenage, sqn }
    }

    /// The network's next nonce, which is RAND and AUTN.
    pub(crate) fn challenge(&mut self, rand: [u8; 16]) -> (String, Session) {
        self.sqn = (self.sqn + 1) & MAX_SQN;
        self.vector(rand, AMF)
    }

    fn vector(&mut self, rand: [u8; 16], amf: [u8; 2]) -> (String, Session) {
        let sqn = bytes_of(self.sqn);
        let (res, ck, ik, ak) = self.milenage.f2345(&rand);
        let mac = self.milenage.f1(&rand, &sqn, &amf);
        let nonce = [&rand[..], &xor(sqn, ak), &amf, &mac].concat();
        (BASE64.encode(nonce), Session { res, ck, ik })
    }

    /// The USIM's check of a nonce.
    pub(crate) fn authenticate(&mut self, nonce: &str) -> Result<Session, Rejection> {
        let (rand, concealed, amf, mac) = split(nonce).ok_or(Rejection::Mac)?;
        let (res, ck, ik, ak) = self.milenage.f2345(&rand);
        let sqn = xor(concealed, ak);
        if self.milenage.f1(&rand, &sqn, &amf) != mac {
            return Err(Rejection::Mac);
        }
        if !(self.sqn + 1..=self.sqn + MAX_STEP).contains(&number_of(sqn)) {
            let own = bytes_of(self.sqn);
            let concealed = xor(own, self.milenage.f5star(&rand));
            let auts = [&concealed[..], &self.milenage.f1star(&rand, &own, &AMF)].concat();
            return Err(Rejection::Synchronisation(BASE64.encode(auts)));
        }
        self.sqn = number_of(sqn);
        Ok(Session { res, ck, ik })
    }

    /// Takes over the USIM's sequence number if `auts` is a genuine answer to `nonce`.
    pub(crate) fn resynchronise(&mut self, nonce: &str, auts: &str) -> Option<()> {
        let (rand, ..) = split(nonce)?;
        let auts = BASE64.decode(auts).ok()?;
        let (concealed, mac) = auts.split_first_chunk()?;
        let sqn = xor(*concealed, self.milenage.f5star(&rand));
        (self.milenage.f1star(&rand, &sqn, &AMF) == mac).then(|| self.sqn = number_of(sqn))
    }
}

/// RAND, and the three parts of AUTN.
type Nonce = ([u8; 16], [u8; 6], [u8; 2], [u8; 8]);

fn split(nonce: &str) -> Option<Nonce> {
    let bytes = BASE64.decode(nonce).ok()?;
    let (rand, rest) = bytes.split_first_chunk()?;
    let (concealed, rest) = rest.split_first_chunk()?;
    let (amf, rest) = rest.split_first_chunk()?;
    Some((*rand, *concealed, *amf, *rest.first_chunk()?))
}

fn xor(one: [u8; 6], other: [u8; 6]) -> [u8; 6] {
    std::array::from_fn(|index| one[index] ^ other[index])
}

fn bytes_of(sqn: u64) -> [u8; 6] {
    let [_, _, low @ ..] = sqn.to_be_bytes();
    low
}

fn number_of(sqn: [u8; 6]) -> u64 {
    (sqn.iter()).fold(0, |number, &byte| number << 8 | u64::from(byte))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sip::hex;

    /// Four test sets of TS 35.208: K, RAND, SQN, AMF, OP, OPc, f1, f1*, f2, f3, f4, f5, f5*.
    const SETS: [&str; 4] = [
        "465b5ce8b199b49faa5f0a2ee238a6bc 23553cbe9637a89d218ae64dae47bf35 ff9bb4d0b607 b9b9
         cdc202d5123e20f62b6d676ac72cb318 cd63cb71954a9f4e48a5994e37a02baf
         4a9ffac354dfafb3 01cfaf9ec4e871e9 a54211d5e3ba50bf b40ba9a3c58b2a05bbf0d987b21bf8cb
         f769bcd751044604127672711c6d3441 aa689c648370 451e8beca43b",
        "0396eb317b6d1c36f19c1c84cd6ffd16 c00d603103dcee52c4478119494202e8 fd8eef40df7d af17
         ff53bade17df5d4e793073ce9d7579fa 53c15671c60a4b731c55b4a441c0bde2
         5df5b31807e258b0 a8c016e51ef4a343 d3a628ed988620f0 58c433ff7a7082acd424220f2b67c556
         21a8c1f929702adb3e738488b9f5c5da c47783995f72 30f1197061c1",
        "fec86ba6eb707ed08905757b1bb44b8f 9f7c8d021accf4db213ccff0c7f71a6a 9d0277595ffc 725c
         dbc59adcb6f9a0ef735477b7fadf8374 1006020f0a478bf6b699f15c062e42b3
         9cabc3e99baf7281 95814ba2b3044324 8011c48c0c214ed2 5dbdbb2954e8f3cde665b046179a5098
         59a92d3b476a0443487055cf88b2307b 33484dc2136b deacdd848cc6",
        "9e5944aea94b81165c82fbf9f32db751 ce83dbc54ac0274a157c17f80d017bd6 0b604a81eca8 9e09
         223014c5806694c007ca1eeef57f004f a64a507ae1a2a98bb88eb4210135dc87
         74a58220cba84c49 ac2cc74a96871837 f365cd683cd92e96 e203edb3971574f5a94b0d61b816345d
         0c4524adeac041c4dd830d20854fc46b f0b9c08ad02e 6085a86c6f63",
    ];

    fn bytes<const N: usize>(text: &str) -> [u8; N] {
        std::array::from_fn(|at| u8::from_str_radix(&text[2 * at..2 * at + 2], 16).unwrap())
    }

    #[test]
    fn both_ends_match_the_test_sets_of_ts_35_208() {
        for set in SETS {
            let words: Vec<_> = set.split_whitespace().collect();
            let [k, rand, sqn, amf, op, opc, f1, f1s, f2, f3, f4, f5, f5s] = words[..] else {
                panic!("a set has 13 values");
            };
            let mut milenage = Milenage::new_with_op(bytes(k), bytes(op));
            assert_eq!(hex(milenage.opc()), opc);
            let mac_s = milenage.f1star(&bytes(rand), &bytes(sqn), &bytes(amf));
            assert_eq!(hex(&mac_s), f1s);

            let end = |behind| Aka::new(bytes(k), bytes(opc), number_of(bytes(sqn)) - behind);
            let (nonce, network) = end(0).vector(bytes(rand), bytes(amf));
            let concealed = hex(&xor(bytes(sqn), bytes(f5)));
            assert_eq!(
                hex(&BASE64.decode(&nonce).unwrap()),
                [rand, &concealed, amf, f1].concat()
            );
            let mut usim = end(1);
            for Session { res, ck, ik } in [network, usim.authenticate(&nonce).ok().unwrap()] {
                assert_eq!([hex(&res), hex(&ck), hex(&ik)], [f2, f3, f4]);
            }
            let Err(Rejection::Synchronisation(auts)) = usim.authenticate(&nonce) else {
                panic!("a replayed challenge was not noticed");
            };
            assert_eq!(
                BASE64.decode(auts).unwrap()[..6],
                xor(bytes(sqn), bytes(f5s))
            );
        }
    }

    #[test]
    fn neither_end_believes_one_with_another_key() {
        let [mut network, mut stranger] = [1, 2].map(|k| Aka::new([k; 16], [3; 16], 0));
        let mut usim = Aka::new([1; 16], [3; 16], 500);
        for nonce in [&stranger.challenge([4; 16]).0, "AAAA", "?"] {
            assert!(matches!(usim.authenticate(nonce), Err(Rejection::Mac)));
        }
        let (nonce, _) = network.challenge([4; 16]);
        let Err(Rejection::Synchronisation(auts)) = usim.authenticate(&nonce) else {
            panic!("an old sequence number was not noticed");
        };
        assert_eq!(stranger.resynchronise(&nonce, &auts), None);
        assert_eq!(network.resynchronise(&nonce, &auts), Some(()));
        assert!(usim.authenticate(&network.challenge([5; 16]).0).is_ok());
    }
}
