//! Published packets. Their keys and salts are given, so these tests go around annex I.

use super::*;

const UPLINK: Direction = Direction {
    to_ue: false,
    from_server: false,
};

fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

fn transform(mode: Mode, key: &str, salt: u32) -> Transform {
    let keys = Keys {
        cipher: hex(key).try_into().unwrap(),
        hmac: [0; 32],
        salt: salt.to_be_bytes(),
    };
    Transform {
        suite: Suite(mode),
        keys,
    }
}

/// The packet opens to `payload`, and sealing that with the packet's IV gives the packet.
fn assert_both_ways(transform: &Transform, packet: &[u8], payload: &[u8], unique: u64) {
    let mut out = Vec::new();
    assert_eq!(transform.open(UPLINK, packet, &mut out), Ok(1));
    assert_eq!(out, payload);
    out.clear();
    let header = Header::parse(packet).unwrap();
    let unique = unique ^ u64::from(header.sequence);
    transform.seal(UPLINK, header, unique, 1, &mut out, |out| {
        out.extend(payload)
    });
    assert_eq!(out, packet);
}

/// It has no ICV, so one is added.
#[test]
fn aes_cbc_case_5_of_rfc_3602() {
    let mode = Mode::Hmac(Hash::Sha1, Cipher::AesCbc);
    let transform = transform(mode, "90d382b4 10eeba7a d938c46c ec1a82bf", 0);
    let mut packet = hex("00004321 00000001 e96e8c08 ab465763 fd098d45 dd3ff893
         f663c25d 325c18c6 a9453e19 4e120849 a4870b66 cc6b9965 330013b4 898dc856
         a4699e52 3a55db08 0b59ec3a 8e4b7e52 775b07d1 db34ed9c 538ab50c 551b874a
         a269add0 47ad2d59 13ac19b7 cfbad4a6");
    let mut icv = [0; 12];
    sign(transform.hmac::<Hmac<Sha1>>(&packet), &mut icv);
    packet.extend(icv);

    let mut payload = Vec::new();
    assert_eq!(transform.open(UPLINK, &packet, &mut payload), Ok(1));
    assert_eq!(payload[..16], hex("08000ebd a70a0000 8e9c083d b95b0700"));
    assert_eq!(payload[16..], Vec::from_iter(0x08..=0x37));
}

#[test]
fn aes_gcm_of_draft_mcgrew_gcm_test() {
    assert_both_ways(
        &transform(
            Mode::Gcm(Salt::Shared),
            "feffe992 8665731c 6d6a8f94 67308308",
            0xcafe_babe,
        ),
        &hex("0000a5f8 0000000a facedbad decaf888
             deb22cd9 b07c72c1 6e3a65be eb8df304 a5a5897d 33ae530f 1ba76d5d 114d2a5c
             3de81827 c10e9a4f 51330d0e ec416642 cfbb85a5 b47e48a4 ec3b9ba9 5d918bd1
             83b70d3a a8bc6ee4 c309e9d8 5a41ad4a"),
        &hex(
            "4500003e 698f0000 80114dcc c0a80102 c0a80101 0a980035 002a2343 b2d00100
             00010000 00000000 03736970 09637962 65726369 74790264 6b000001 0001",
        ),
        0xface_dbad_deca_f888,
    );
}

/// The IV is among what is authenticated.
#[test]
fn aes_gmac_of_draft_mcgrew_gcm_test() {
    let payload = "45000030 da3a0000 8001df3b c0a80005 c0a80001 0800c6cd 02000700
         61626364 65666768 696a6b6c 6d6e6f70 71727374";
    assert_both_ways(
        &transform(
            Mode::Gmac(Salt::Shared),
            "4c80cdef bb5d10da 906ac73c 3613a634",
            0x2243_3c64,
        ),
        &hex(&format!(
            "00004321 00000007 00000000 00000000 {payload} 01020201
             f2a9a836 e155106a a8dcd618 e4099aaa"
        )),
        &hex(payload),
        0,
    );
}

#[test]
fn more_padding_than_there_are_bytes_is_refused() {
    let transform = transform(Mode::Hmac(Hash::Sha1, Cipher::Null), &"00".repeat(16), 0);
    for (padding, expected) in [
        (2, Ok(17)),
        (3, Err(OpenError::Padding)),
        (255, Err(OpenError::Padding)),
    ] {
        let mut packet = [&hex("00000100 00000001 0102")[..], &[padding, 17], &[0; 12]].concat();
        let (covered, icv) = packet.split_at_mut(12);
        sign(transform.hmac::<Hmac<Sha1>>(covered), icv);
        let mut payload = vec![1];
        assert_eq!(transform.open(UPLINK, &packet, &mut payload), expected);
        assert_eq!(payload, []);
    }
}
