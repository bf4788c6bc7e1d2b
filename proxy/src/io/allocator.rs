//! Keeps the allocator's long jobs off the workers.
//!
//! Left alone, mimalloc has whichever thread frees memory also return a second's worth of it to the
//! kernel, and now and then walk all its pages. When ten million handsets expired, the first
//! stopped a worker for 200 ms and the second for 12.

use std::ffi::c_long;
use std::time::Duration;
use std::{io, thread};

use libmimalloc_sys::{mi_collect, mi_option_get, mi_option_set, mi_option_t, mi_thread_init};

use super::lower_priority;

const PURGE_INTERVAL: Duration = Duration::from_secs(1);

struct Setting {
    /// Its place in `mi_option_e`. The bindings have no names for these.
    option: mi_option_t,
    default: c_long,
    wanted: c_long,
}

const SETTINGS: [Setting; 2] = [
    // `purge_delay`, in ms. Our thread always comes first.
    Setting {
        option: 15,
        default: 1000,
        wanted: 3_600_000,
    },
    // `page_max_reclaim`: the partly used pages of each size that a thread keeps, and so walks.
    Setting {
        option: 41,
        default: -1,
        wanted: 32,
    },
];

impl Setting {
    /// False if the environment has set it, or another mimalloc numbers its options otherwise.
    fn has_default(&self) -> bool {
        // SAFETY: it checks the number.
        unsafe { mi_option_get(self.option) == self.default }
    }
}

/// Starts the thread that returns free memory to the kernel. It lasts as long as the process.
pub(crate) fn start_purging() -> io::Result<()> {
    for setting in SETTINGS.iter().filter(|it| it.has_default()) {
        // SAFETY: it stores a number, and any thread may read either the old or the new one.
        unsafe { mi_option_set(setting.option, setting.wanted) };
    }
    thread::Builder::new().name("purge".into()).spawn(|| {
        lower_priority();
        // SAFETY: any thread may call it, at any time.
        unsafe { mi_thread_init() };
        loop {
            thread::sleep(PURGE_INTERVAL);
            // SAFETY: it touches only this thread's pages, and memory that no thread has.
            unsafe { mi_collect(true) };
        }
    })?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_options_have_the_numbers_that_we_know() {
        assert!(SETTINGS.iter().all(Setting::has_default));
    }
}
