//! The thread that blanks traced messages and passes them on.

use std::fs::{self, File};
use std::io::{self, Read};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, UNIX_EPOCH};

use super::{Packet, QUEUE_PACKETS, blank_keys, hep, pcap};
use crate::append::{Appender, Batch};
use crate::background::Background;
use crate::io::Crew;

/// Between two warnings.
const QUIET: Duration = Duration::from_secs(60);

/// With the time since the epoch.
type Stamped = (Packet, Duration);

/// How many packets did not get through, and why.
type Delivery = Result<(), (usize, io::Error)>;

pub(crate) fn start(crew: &Arc<Crew>) -> io::Result<Background> {
    let crew = Arc::clone(crew);
    let (mut file, mut socket, mut warned) = (Appender::default(), None, None::<Instant>);
    Background::start("mayday-trace", move |_| {
        let shared = crew.shared();
        let (tracer, config) = (&shared.tracer, &shared.config.trace);
        let origin = crew
            .wall_clock(Default::default())
            .duration_since(UNIX_EPOCH);
        let origin = origin.unwrap_or_default();
        let taken = std::iter::from_fn(|| tracer.take()).take(QUEUE_PACKETS);
        let stamp = |mut packet: Packet| {
            blank_keys(&mut packet.bytes);
            let time = origin + Duration::from_nanos(packet.at.as_nanos());
            (packet, time)
        };
        let packets: Vec<Stamped> = taken.map(stamp).collect();
        if packets.is_empty() {
            return;
        }
        let sent = (config.hep).map(|to| {
            (
                to.to_string(),
                send(&mut socket, to, config.hep_id, &packets),
            )
        });
        let saved = config.pcap.as_deref().map(|path| {
            (
                path.display().to_string(),
                save(&mut file, path, config.pcap_size, &packets),
            )
        });
        let mut problem = None;
        for (output, delivery) in sent.into_iter().chain(saved) {
            if let Err((missed, error)) = delivery {
                tracer.dropped.fetch_add(missed as u64, Relaxed);
                problem = Some(format!("{output}: {error}"));
            }
        }
        if let Some(problem) = &problem
            && warned.is_none_or(|at| at.elapsed() > QUIET)
        {
            tracing::warn!("traced messages are dropped: {problem}");
            warned = Some(Instant::now());
        }
        *tracer.error.lock() = problem;
    })
}

fn send(
    socket: &mut Option<UdpSocket>,
    to: SocketAddr,
    agent: u32,
    packets: &[Stamped],
) -> Delivery {
    let kept = socket
        .take()
        .filter(|it| it.peer_addr().is_ok_and(|peer| peer == to));
    let opened = kept.map_or_else(|| connect(to), Ok);
    let socket = socket.insert(opened.map_err(|error| (packets.len(), error))?);
    let mut delivery = Ok(());
    for (packet, time) in packets {
        let datagram = hep::encode(packet, *time, agent);
        if let Err(error) = socket.send(&datagram) {
            // It tells of an earlier datagram, and the collector may be back.
            if error.kind() == io::ErrorKind::ConnectionRefused {
                let _ = socket.send(&datagram);
            }
            delivery = Err((delivery.err().map_or(0, |(missed, _)| missed) + 1, error));
        }
    }
    delivery
}

fn connect(to: SocketAddr) -> io::Result<UdpSocket> {
    let socket = match to {
        SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)),
        SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)),
    }?;
    socket.set_nonblocking(true)?;
    socket.connect(to)?;
    Ok(socket)
}

fn save(file: &mut Appender, path: &Path, limit: u64, mut packets: &[Stamped]) -> Delivery {
    let room_for = |packet: &Packet| (packet.bytes.len() + pcap::OVERHEAD) as u64;
    while let [(first, _), ..] = packets {
        let full_at = limit - room_for(first).min(limit / 2 + 1024);
        open(file, path, full_at).map_err(|error| (packets.len(), error))?;
        let (size, mut batch) = (file.size(), Batch::default());
        for (packet, time) in packets {
            if batch.units() > 0 && size + batch.size() as u64 + room_for(packet) > limit {
                break;
            }
            batch.push(|out| pcap::write(out, packet, *time));
        }
        (file.append(&batch)).map_err(|(written, error)| (packets.len() - written, error))?;
        packets = &packets[batch.units()..];
    }
    Ok(())
}

/// Leaves `file` open with a header, and no larger than `full_at`.
fn open(file: &mut Appender, path: &Path, full_at: u64) -> io::Result<()> {
    let mut is_new = file.follow(path)?;
    if is_new && file.size() > 0 {
        let mut header = pcap::FILE_HEADER;
        let read = File::open(path).and_then(|mut file| file.read_exact(&mut header));
        if read.is_err() || header != pcap::FILE_HEADER {
            *file = Appender::default();
            return Err(io::Error::other(
                "the file is there, and is no trace of Mayday's",
            ));
        }
    }
    if file.size() > full_at {
        fs::rename(path, path.with_added_extension("1"))?;
        is_new = file.follow(path)?;
    }
    // A pipe is always empty.
    if file.size() == 0 && (is_new || path.is_file()) {
        let mut header = Batch::default();
        header.push(|out| out.extend(pcap::FILE_HEADER));
        file.append(&header).map_err(|(_, error)| error)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flow::Transport;

    #[test]
    fn a_full_file_is_rotated_and_a_foreign_one_is_left_alone() {
        const LIMIT: u64 = 128 << 10;
        let folder = tempfile::tempdir().unwrap();
        let [path, older, foreign] =
            ["t.pcap", "t.pcap.1", "notes"].map(|it| folder.path().join(it));
        let packet = |_| Packet {
            at: Default::default(),
            from: "[::1]:1".parse().unwrap(),
            to: "[::1]:2".parse().unwrap(),
            transport: Transport::Udp,
            bytes: vec![b'a'; 10_000].into(),
        };
        let packets: Vec<_> = (0..30).map(packet).map(|it| (it, Duration::ZERO)).collect();
        let mut file = Appender::default();
        save(&mut file, &path, LIMIT, &packets).unwrap();
        let sizes = [&older, &path].map(|path| fs::metadata(path).unwrap().len());
        assert_eq!(
            sizes,
            [24 + 13 * 10_064, 24 + 4 * 10_064].map(|it| it as u64)
        );

        fs::write(&foreign, "mine").unwrap();
        assert_eq!(
            save(&mut file, &foreign, LIMIT, &packets).unwrap_err().0,
            30
        );
        assert_eq!(fs::read(&foreign).unwrap(), b"mine");
    }
}
