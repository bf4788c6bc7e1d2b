//! Keeps one source, or one kind of traffic, from using up what others need.

mod source_rate;

pub(crate) use source_rate::SourceRate;

/// Whether a table that holds `used` of `limit` takes one more. Emergencies may go beyond the
/// limit by a share that is theirs alone.
pub(crate) fn has_room(used: usize, limit: usize, emergency: bool) -> bool {
    const LEAST_SHARE: usize = 64;
    let share = if emergency {
        (limit / 16).max(LEAST_SHARE)
    } else {
        0
    };
    used < limit.saturating_add(share)
}
