//! From a file as it was saved to lines of UTF-8, within limits.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, Cursor, Read},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

const MIB: u64 = 1 << 20;
/// The size of a configuration file.
pub(crate) const CONFIG_BYTES: u64 = 16 * MIB;
/// The size of a route file, before and after gzip is undone.
pub(crate) const ROUTE_FILE_BYTES: u64 = 256 * MIB;
const LINE_BYTES: usize = 4096;
const LINES: usize = 16_000_000;

/// Opens a regular file. A pipe or a device might never end, and could not be read on reload.
pub(crate) fn open(path: &Path, limit: u64) -> io::Result<File> {
    let metadata = fs::metadata(path)?;
    if metadata.is_dir() {
        return Err(io::Error::other("it is a directory"));
    } else if !metadata.is_file() {
        return Err(io::Error::other("it is a pipe, socket or device, and not a regular file"));
    } else if metadata.len() > limit {
        return Err(too_large(limit));
    }
    // The flag matters if a pipe has taken the file's place since the check.
    File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)
}

/// Undoes gzip and UTF-16, and drops a byte-order mark. Other bytes pass unchanged.
pub(crate) fn decode<'a>(raw: impl Read + 'a, limit: u64) -> io::Result<impl Read + 'a> {
    let (head, raw) = peek(raw)?;
    let expanded: Box<dyn Read> = match head[..] {
        [0x1f, 0x8b, ..] => Box::new(Gzip(MultiGzDecoder::new(raw))),
        _ => Box::new(raw),
    };
    let (head, expanded) = peek(Limited { inner: expanded, limit, seen: 0 })?;
    let encoding = match head[..] {
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => return Err(unreadable("UTF-32 text")),
        [b'P', b'K', 3, 4] => return Err(unreadable("a zip archive")),
        [0xfd, b'7', b'z', b'X'] => return Err(unreadable("compressed with xz")),
        [0x28, 0xb5, 0x2f, 0xfd] => return Err(unreadable("compressed with zstd")),
        [b'B', b'Z', b'h', b'1'..=b'9'] => return Err(unreadable("compressed with bzip2")),
        [1..=0x7f, 0, ..] => Some(UTF_16LE),
        [0, 1..=0x7f, ..] => Some(UTF_16BE),
        _ => None,
    };
    let mut builder = DecodeReaderBytesBuilder::new();
    Ok(builder.encoding(encoding).utf8_passthru(true).strip_bom(true).build(expanded))
}

/// The first four bytes, and a reader that still has them.
fn peek(mut reader: impl Read) -> io::Result<(Vec<u8>, impl Read)> {
    let mut head = Vec::new();
    reader.by_ref().take(4).read_to_end(&mut head)?;
    Ok((head.clone(), Cursor::new(head).chain(reader)))
}

fn unreadable(what: &str) -> io::Error {
    io::Error::other(format!("it is {what}; save it as UTF-8 or UTF-16 text, plain or gzip"))
}

fn too_large(limit: u64) -> io::Error {
    io::Error::other(format!("it holds more than the limit of {} MiB", limit / MIB))
}

/// Says that an error is about the compression, which the decoder's own messages do not.
struct Gzip<R>(MultiGzDecoder<R>);

impl<R: Read> Read for Gzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| {
            io::Error::new(error.kind(), format!("its gzip data is damaged or cut short ({error})"))
        })
    }
}

/// Unlike [`Read::take`], fails at the limit, so that no file is taken in part.
struct Limited<R> {
    inner: R,
    limit: u64,
    seen: u64,
}

impl<R: Read> Read for Limited<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        self.seen += count as u64;
        if self.seen > self.limit { Err(too_large(self.limit)) } else { Ok(count) }
    }
}

/// Lines that end in LF, CRLF or CR.
pub(crate) struct Lines<R> {
    reader: BufReader<R>,
    line: Vec<u8>,
    number: usize,
    after_cr: bool,
}

impl<R: Read> Lines<R> {
    pub(crate) fn new(reader: R) -> Self {
        let reader = BufReader::with_capacity(64 << 10, reader);
        Self { reader, line: Vec::new(), number: 0, after_cr: false }
    }

    /// The next line's number and bytes.
    pub(crate) fn next(&mut self) -> io::Result<Option<(usize, &[u8])>> {
        if self.after_cr && self.reader.fill_buf()?.first() == Some(&b'\n') {
            self.reader.consume(1);
        }
        if self.reader.fill_buf()?.is_empty() {
            return Ok(None);
        }
        self.number += 1;
        if self.number > LINES {
            return Err(io::Error::other(format!("it holds more than the limit of {LINES} lines")));
        }
        self.line.clear();
        while !self.extend_line()? {}
        Ok(Some((self.number, &self.line)))
    }

    /// Adds what is buffered to the line, and tells whether that completed it.
    fn extend_line(&mut self) -> io::Result<bool> {
        let buffer = self.reader.fill_buf()?;
        let end = memchr::memchr2(b'\n', b'\r', buffer);
        let length = end.unwrap_or(buffer.len());
        if self.line.len() + length > LINE_BYTES {
            let number = self.number;
            let cause = format!("line {number} is longer than the limit of {LINE_BYTES} bytes");
            return Err(io::Error::other(cause));
        }
        self.line.extend_from_slice(&buffer[..length]);
        self.after_cr = buffer.get(length) == Some(&b'\r');
        self.reader.consume(length + usize::from(end.is_some()));
        Ok(end.is_some() || length == 0)
    }
}
