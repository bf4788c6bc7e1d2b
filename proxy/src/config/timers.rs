//! The section `[timers]`.

use std::time::Duration;

use super::reader::{Result, Section};
use super::sections::{duration, texts};
use super::{Radio, SessionTimers, Timers, syntax};

pub(super) fn core(section: &Section<'_>) -> Result<Timers> {
    let c = duration(section, "c", ["100ms", "1h"])?.unwrap_or(Duration::from_secs(185));
    set(section, [500, 4_000, 5_000], c)
}

/// The defaults are those of TS 24.229 7.7.
pub(super) fn radio(section: &Section<'_>, core: Timers) -> Result<Radio> {
    let usual = || ["3GPP", "IEEE-802.11", "DVB-RCS2"].map(String::from).into();
    Ok(Radio {
        access_types: texts(section, "access_types", syntax::token)?.unwrap_or_else(usual),
        timers: set(section, [2_000, 16_000, 17_000], core.c)?,
    })
}

pub(super) fn session(section: &Section<'_>) -> Result<Option<SessionTimers>> {
    // RFC 4028 4 allows no less.
    let seconds = |key| {
        let interval = duration(section, key, ["90s", "12h"])?;
        Ok(interval.map(|interval| interval.as_secs() as u32))
    };
    let (expires, min_se) = (
        seconds("session_expires")?,
        seconds("min_se")?.unwrap_or(90),
    );
    match expires {
        Some(expires) if min_se <= expires => Ok(Some(SessionTimers { expires, min_se })),
        None if min_se == 90 => Ok(None),
        _ => {
            let problem = format!("it needs a session_expires of at least {min_se}s beside it");
            Err(section.fault("min_se", problem))
        }
    }
}

/// `defaults` are T1, T2 and T4 in milliseconds.
fn set(section: &Section<'_>, defaults: [u64; 3], c: Duration) -> Result<Timers> {
    let [t1, t2, t4] = defaults.map(Duration::from_millis);
    let t1 = duration(section, "t1", ["1ms", "10s"])?.unwrap_or(t1);
    let t2 = duration(section, "t2", ["1ms", "1m"])?.unwrap_or(t2);
    let t4 = duration(section, "t4", ["1ms", "1m"])?.unwrap_or(t4);
    if t2 < t1 {
        let key = if section.get("t2").is_some() {
            "t2"
        } else {
            "t1"
        };
        let problem = format!(
            "t1 ({t1:?}) is above t2 ({t2:?}), the longest interval between retransmissions"
        );
        return Err(section.fault(key, problem));
    }
    Ok(Timers { t1, t2, t4, c })
}
