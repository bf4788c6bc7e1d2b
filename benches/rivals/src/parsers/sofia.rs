//! Sofia-SIP, through `sofia.c`.

use std::ffi::{CStr, c_char, c_int, c_ulong, c_void};
use std::fmt;

use bytes::Bytes;

use crate::work::{Answers, Parser, Text, TypedParser};

/// Its two message classes, which last as long as the process.
pub struct Sofia {
    framing: *const c_void,
    proxy_fields: *const c_void,
}

/// What the shim passes to these lasts until they return.
#[repr(C)]
struct Callbacks<'a, A> {
    to: &'a mut A,
    string: extern "C" fn(&mut A, *const c_char),
    bytes: extern "C" fn(&mut A, *const u8, usize),
    number: extern "C" fn(&mut A, c_ulong),
    uri: extern "C" fn(&mut A, *const c_void),
}

type Work = unsafe extern "C" fn(*const c_void, *const u8, usize, *mut c_void) -> bool;

unsafe extern "C" {
    safe fn shim_class(proxy_fields: bool) -> *const c_void;
    fn shim_framing(class: *const c_void, bytes: *const u8, len: usize, to: *mut c_void) -> bool;
    fn shim_proxy_fields(
        class: *const c_void,
        bytes: *const u8,
        len: usize,
        to: *mut c_void,
    ) -> bool;
    fn url_e(buffer: *mut u8, size: c_int, uri: *const c_void) -> c_int;
}

impl Sofia {
    pub fn new() -> Self {
        let (framing, proxy_fields) = (shim_class(false), shim_class(true));
        assert!(!framing.is_null() && !proxy_fields.is_null());
        Self {
            framing,
            proxy_fields,
        }
    }
}

impl Parser for Sofia {
    const NAME: &str = "Sofia-SIP";

    fn framing(&self, message: &Bytes, answers: &mut impl Answers) -> Option<()> {
        run(shim_framing, self.framing, message, answers)
    }
}

impl TypedParser for Sofia {
    fn proxy_fields(&self, message: &Bytes, answers: &mut impl Answers) -> Option<()> {
        run(shim_proxy_fields, self.proxy_fields, message, answers)
    }
}

fn run<A: Answers>(work: Work, class: *const c_void, message: &[u8], to: &mut A) -> Option<()> {
    let mut callbacks = Callbacks {
        to,
        string,
        bytes,
        number,
        uri,
    };
    // SAFETY: `class` is from `shim_class`, and `Callbacks` has the layout of `struct answers`.
    unsafe {
        work(
            class,
            message.as_ptr(),
            message.len(),
            (&raw mut callbacks).cast(),
        )
    }
    .then_some(())
}

extern "C" fn string(answers: &mut impl Answers, string: *const c_char) {
    // SAFETY: the shim passes a C string, never null.
    answers.put(fmt::from_fn(|f| {
        write!(f, "{}", unsafe { CStr::from_ptr(string) }.to_string_lossy())
    }));
}

extern "C" fn bytes(answers: &mut impl Answers, bytes: *const u8, length: usize) {
    // SAFETY: the shim passes that many bytes, never null.
    answers.put_bytes(unsafe { std::slice::from_raw_parts(bytes, length) });
}

extern "C" fn number(answers: &mut impl Answers, number: c_ulong) {
    answers.put(number);
}

extern "C" fn uri(answers: &mut impl Answers, uri: *const c_void) {
    answers.put(fmt::from_fn(|f| {
        let mut text = [0; 256];
        // SAFETY: the shim passes a `url_t`, and `url_e` writes no more than it is told.
        let length = unsafe { url_e(text.as_mut_ptr(), text.len() as c_int, uri) };
        write!(
            f,
            "{}",
            Text(text.get(..length as usize).ok_or(fmt::Error)?)
        )
    }));
}
