//! The frames of a pcap or pcapng file.

pub(super) struct Frame<'a> {
    /// A LINKTYPE value.
    pub(super) link: u16,
    pub(super) bytes: &'a [u8],
}

/// Reads a number in the file's byte order.
type Order = fn([u8; 4]) -> u32;

const SECTION: [u8; 4] = [0x0A, 0x0D, 0x0D, 0x0A];

/// `None` if it is no capture.
pub(super) fn frames<'a>(
    file: &'a [u8],
    notes: &mut Vec<String>,
) -> Option<Result<Vec<Frame<'a>>, String>> {
    let mut frames = Vec::new();
    let whole = match *file.first_chunk()? {
        [0xD4, 0xC3, 0xB2, 0xA1] | [0x4D, 0x3C, 0xB2, 0xA1] => {
            pcap(file, u32::from_le_bytes, &mut frames)
        }
        [0xA1, 0xB2, 0xC3, 0xD4] | [0xA1, 0xB2, 0x3C, 0x4D] => {
            pcap(file, u32::from_be_bytes, &mut frames)
        }
        SECTION => pcapng(file, &mut frames),
        _ => return None,
    };
    Some(match (whole, frames.len()) {
        (None, 0) => {
            Err("the capture is cut short or damaged before the end of its first packet".into())
        }
        (Some(()), 0) => Err("the capture has no packets".into()),
        (None, count) => {
            notes.push(format!(
                "the capture is cut short or damaged after packet {count}"
            ));
            Ok(frames)
        }
        (Some(()), _) => Ok(frames),
    })
}

fn word(bytes: &[u8], at: usize, order: Order) -> Option<usize> {
    Some(order(*bytes.get(at..)?.first_chunk()?) as usize)
}

fn pcap<'a>(file: &'a [u8], order: Order, frames: &mut Vec<Frame<'a>>) -> Option<()> {
    let (link, mut rest) = (word(file, 20, order)? as u16, &file[24..]);
    while !rest.is_empty() {
        let bytes;
        (bytes, rest) = rest.get(16..)?.split_at_checked(word(rest, 8, order)?)?;
        frames.push(Frame { link, bytes });
    }
    Some(())
}

fn pcapng<'a>(mut rest: &'a [u8], frames: &mut Vec<Frame<'a>>) -> Option<()> {
    const INTERFACE: usize = 1;
    const SIMPLE_PACKET: usize = 3;
    const ENHANCED_PACKET: usize = 6;
    let (mut is_big_endian, mut links) = (false, Vec::new());
    while !rest.is_empty() {
        if rest.starts_with(&SECTION) {
            is_big_endian = *rest.get(8)? == 0x1A;
            links.clear();
        }
        let order: Order = if is_big_endian {
            u32::from_be_bytes
        } else {
            u32::from_le_bytes
        };
        let block;
        (block, rest) = rest.split_at_checked(word(rest, 4, order).filter(|&it| it >= 12)?)?;
        let body = &block[8..block.len() - 4];
        let (interface, bytes) = match word(block, 0, order)? {
            INTERFACE => {
                links.push((word(body, 0, order)? >> if is_big_endian { 16 } else { 0 }) as u16);
                continue;
            }
            SIMPLE_PACKET => (0, body.get(4..)?),
            ENHANCED_PACKET => (
                word(body, 0, order)?,
                body.get(20..20 + word(body, 12, order)?)?,
            ),
            _ => continue,
        };
        frames.push(Frame {
            link: *links.get(interface)?,
            bytes,
        });
    }
    Some(())
}
