//! Any bytes are refused, or give frames that a pcap file can hold.

#![no_main]

#[allow(dead_code)]
#[path = "../../src/replay/capture.rs"]
mod capture;

use std::io::Cursor;

use capture::{Capture, SNAP_LENGTH};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(mut capture) = Capture::new(Box::new(Cursor::new(bytes.to_vec()))) else { return };
    while let Ok(Some(frame)) = capture.next() {
        assert!(frame.bytes.len() <= SNAP_LENGTH as usize);
        assert!(frame.time.as_secs() <= u32::MAX.into());
    }
});
