//! What a run is to do, and which handset does what.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use ipnet::Ipv4Net;
use mayday_esp::Suite;

use crate::load::MAX_HANDSETS;
use crate::socket;

/// The handsets that make the normal calls beside a storm or flood of something else.
const BYSTANDERS: u32 = 1000;
/// In the mixed scenario, a visitor's connection is reset when this many more have come. It is even,
/// so that the two have the same transport.
pub(super) const VISITORS_AT_ONCE: u32 = 1000;
const JUNK_SENDERS: u32 = 100;
const MAX_ECSCFS: usize = 32;
const SPARE_DESCRIPTORS: u64 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Scenario {
    /// Normal calls, and a tenth as many re-registrations
    Steady,
    /// Normal calls
    CallFlood,
    /// Handsets register for the first time
    RegistrationStorm,
    /// Handsets reset their TCP connection, connect again and register
    ReconnectStorm,
    /// Noise, broken messages, and messages that belong to nothing
    JunkFlood,
    /// A few sources dial the emergency number over and over
    FalseEmergencyFlood,
    /// As steady, and the first E-CSCF falls silent after a third of the run
    EcscfFailure,
    /// Normal calls, junk, and handsets that come and go, while parts of the network fail in turn
    Mixed,
    /// Normal calls, at each of several rates
    Sweep,
}

impl Scenario {
    pub(crate) fn default_rate(self) -> Rate {
        match self {
            Self::Steady | Self::EcscfFailure | Self::Mixed | Self::Sweep => {
                Rate::PerSecond(1000.0)
            }
            Self::ReconnectStorm => Rate::PerSecond(5000.0),
            _ => Rate::FlatOut,
        }
    }

    pub(crate) fn default_handsets(self) -> u32 {
        match self {
            Self::RegistrationStorm => 1_000_000,
            Self::JunkFlood => 1000,
            Self::FalseEmergencyFlood => 4,
            _ => 10_000,
        }
    }

    /// Whether the crowd is registered and makes the normal calls.
    pub(crate) fn crowd_calls(self) -> bool {
        matches!(
            self,
            Self::Steady | Self::CallFlood | Self::EcscfFailure | Self::Mixed | Self::Sweep
        )
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Rate {
    PerSecond(f64),
    FlatOut,
}

impl Rate {
    pub(crate) fn per_second(self) -> Option<f64> {
        match self {
            Self::PerSecond(rate) => Some(rate),
            Self::FlatOut => None,
        }
    }
}

impl FromStr for Rate {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse::<u32>() {
            Ok(rate) => Ok(Self::PerSecond(rate.into())),
            Err(_) if text == "max" => Ok(Self::FlatOut),
            Err(_) => Err("expected a whole number or `max`"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Transport {
    Udp,
    Tcp,
    /// Half of the handsets use each
    Both,
}

/// Who makes an emergency call, in the order of [`Group`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Caller {
    /// Within a normal registration
    Registered,
    /// Within an emergency registration
    SosRegistered,
    Unregistered,
}

/// Where the proxy is, and the addresses that the generator plays.
#[derive(Clone, clap::Args)]
pub(crate) struct Network {
    /// Where the P-CSCF listens for handsets
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.10:5060")]
    pub(crate) access: SocketAddrV4,
    /// The registrar and S-CSCF to play
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.20:5080")]
    pub(crate) registrar: SocketAddrV4,
    /// The E-CSCFs to play, the preferred one first
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    #[arg(default_value = "127.0.0.31:5080,127.0.0.32:5080")]
    pub(crate) ecscfs: Vec<SocketAddrV4>,
    /// The handsets' addresses, one each, which must be local to this machine
    #[arg(long, value_name = "CIDR", default_value_t = Self::LOOPBACK_RANGE)]
    pub(crate) handset_range: Ipv4Net,
}

impl Network {
    pub(crate) const LOOPBACK_RANGE: Ipv4Net =
        Ipv4Net::new_assert(Ipv4Addr::new(127, 64, 0, 0), 10);
}

#[derive(Clone)]
pub(crate) struct Plan {
    pub(crate) network: Network,
    pub(crate) scenario: Scenario,
    /// Of the scenario's own traffic, which the crowd sends.
    pub(crate) rate: Rate,
    /// The size of the crowd.
    pub(crate) handsets: u32,
    pub(crate) transport: Transport,
    /// Requests that a handset of the crowd sends at once; `None` to go by the rate.
    pub(crate) burst: Option<u32>,
    /// Normal calls a second, where the crowd makes none.
    pub(crate) background_rate: u32,
    pub(crate) emergency_rate: u32,
    /// Not empty.
    pub(crate) emergency_callers: Vec<Caller>,
    pub(crate) emergency_registration_rate: u32,
    /// The size of each of the four emergency groups.
    pub(crate) emergency_handsets: u32,
    pub(crate) emergency_transport: Transport,
    pub(crate) challenge: bool,
    /// What handsets that register protect their messages with.
    pub(crate) ipsec: Option<Suite>,
    /// The start of the run, which rates leave out. Outcomes and latencies include it.
    pub(crate) warm_up: Duration,
    pub(crate) duration: Duration,
    /// How long an attempt may take before it is lost.
    pub(crate) patience: Duration,
    /// Whether to wait for the normal attempts that are open at the end.
    pub(crate) drain: bool,
}

/// The groups of handsets, in the order of their addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Group {
    Registered,
    SosRegistered,
    Unregistered,
    /// Make emergency registrations during the run.
    SosRegistering,
    /// In the mixed scenario they send the junk, or are visitors.
    Bystanders,
    Crowd,
}

impl Plan {
    pub(super) fn length(&self) -> Duration {
        self.warm_up + self.duration
    }

    pub(super) fn members(&self, group: Group) -> Range<u32> {
        let size = self.emergency_handsets;
        let bystanders = if self.scenario == Scenario::Mixed {
            let visitors = self.side_rate() * self.length().as_secs_f64();
            JUNK_SENDERS + (visitors as u32).clamp(1, MAX_HANDSETS)
        } else if self.scenario.crowd_calls() {
            0
        } else {
            BYSTANDERS.min(self.background_rate)
        };
        let (start, length) = match group {
            Group::Bystanders => (4 * size, bystanders),
            Group::Crowd => (4 * size + bystanders, self.handsets),
            _ => (group as u32 * size, size),
        };
        start..start + length
    }

    /// Of each kind of traffic that goes with the crowd's calls.
    pub(super) fn side_rate(&self) -> f64 {
        self.rate.per_second().unwrap_or(0.0) / 10.0
    }

    /// In the mixed scenario: those that send junk, and those that register once and never return.
    pub(super) fn junk_senders_and_visitors(&self) -> [Range<u32>; 2] {
        let Range { start, end } = self.members(Group::Bystanders);
        [start..start + JUNK_SENDERS, start + JUNK_SENDERS..end]
    }

    pub(super) fn is_visitor(&self, handset: u32) -> bool {
        self.scenario == Scenario::Mixed && self.junk_senders_and_visitors()[1].contains(&handset)
    }

    pub(super) fn group(&self, handset: u32) -> Group {
        match handset / self.emergency_handsets {
            0 => Group::Registered,
            1 => Group::SosRegistered,
            2 => Group::Unregistered,
            3 => Group::SosRegistering,
            _ if handset < self.members(Group::Crowd).start => Group::Bystanders,
            _ => Group::Crowd,
        }
    }

    pub(super) fn ip(&self, handset: u32) -> Ipv4Addr {
        let first = self.network.handset_range.network().to_bits() + 1;
        Ipv4Addr::from_bits(first.wrapping_add(handset))
    }

    fn transport_of(&self, group: Group) -> Transport {
        match (group, self.scenario) {
            (Group::Crowd, Scenario::ReconnectStorm) => Transport::Tcp,
            (Group::Crowd | Group::Bystanders, _) => self.transport,
            _ => self.emergency_transport,
        }
    }

    pub(super) fn uses_tcp(&self, handset: u32) -> bool {
        match self.transport_of(self.group(handset)) {
            Transport::Udp => false,
            Transport::Tcp => true,
            Transport::Both => handset % 2 == 1,
        }
    }

    pub(super) fn burst(&self) -> u32 {
        // A kernel that counts packets by source must see each false call by itself.
        let joinable = self.scenario.crowd_calls() || self.scenario == Scenario::JunkFlood;
        self.burst.unwrap_or(match self.rate {
            _ if !joinable || self.transport != Transport::Udp => 1,
            // A raw socket has no GSO.
            _ if self.ipsec.is_some() => 1,
            Rate::PerSecond(rate) => (rate as u32 / 2500).clamp(1, 32),
            Rate::FlatOut => 32,
        })
    }

    /// Finds what would spoil the run, and raises the limit on descriptors.
    pub(super) fn check(&self) -> Result<()> {
        let Network {
            ecscfs,
            handset_range,
            access,
            ..
        } = &self.network;
        ensure!(!self.duration.is_zero(), "--duration must be above 0");
        ensure!(!self.patience.is_zero(), "--patience must be above 0");
        ensure!(
            ecscfs.len() <= MAX_ECSCFS,
            "at most {MAX_ECSCFS} E-CSCFs can be played"
        );
        let over_udp = |group| self.transport_of(group) == Transport::Udp;
        ensure!(
            self.ipsec.is_none()
                || [Group::Registered, Group::Bystanders, Group::Crowd]
                    .into_iter()
                    .all(over_udp),
            "--ipsec carries UDP only"
        );
        ensure!(
            !matches!(self.scenario, Scenario::EcscfFailure | Scenario::Mixed) || ecscfs.len() > 1,
            "{} needs two E-CSCFs or more",
            self.scenario
        );
        ensure!(
            access.ip().is_loopback() || !handset_range.network().is_loopback(),
            "handsets on loopback cannot reach {access}; give --handset-range"
        );
        let needed = self.members(Group::Crowd).end;
        let room = (1_u64 << (32 - handset_range.prefix_len()))
            .saturating_sub(2)
            .min(MAX_HANDSETS.into());
        ensure!(
            u64::from(needed) <= room,
            "{needed} handsets are needed, and {handset_range} has room for {room}; \
             widen --handset-range, or lower --handsets or --emergency-handsets"
        );
        for ip in [self.ip(0), self.ip(needed - 1)] {
            UdpSocket::bind((ip, 0)).with_context(|| {
                format!("{ip} is not local; try `ip route add local {handset_range} dev lo`")
            })?;
        }

        let connections = (0..needed)
            .filter(|&handset| self.uses_tcp(handset))
            .filter(|&handset| {
                !(self.is_visitor(handset) && self.is_visitor(handset + VISITORS_AT_ONCE))
            })
            .count() as u64;
        let limit = socket::raise_descriptor_limit()?;
        ensure!(
            connections + SPARE_DESCRIPTORS <= limit,
            "{connections} connections are needed, and this process may open {limit} files; \
             lower --handsets or raise `ulimit -Hn`"
        );
        Ok(())
    }
}
