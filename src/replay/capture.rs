//! Reads the Ethernet frames of a pcap or pcapng file, plain or gzip.

use std::{
    cell::Cell,
    collections::BTreeMap,
    io::{self, Cursor, Read},
    rc::Rc,
    time::Duration,
};

use anyhow::{Result, anyhow, bail, ensure};
use flate2::read::MultiGzDecoder;
use hopline_dataplane::{
    limits,
    wire::{ethernet, ipv4, ipv6},
};
use pcap_file::{
    DataLink,
    pcap::{PcapReader, PcapTsResolution},
    pcapng::{
        Block, PcapNgReader,
        blocks::{
            ENHANCED_PACKET_BLOCK, INTERFACE_DESCRIPTION_BLOCK, PACKET_BLOCK, SECTION_HEADER_BLOCK,
            SIMPLE_PACKET_BLOCK,
        },
    },
};

/// The longest frame, as in libpcap.
pub(super) const SNAP_LENGTH: u32 = 262_144;
/// The longest record or block.
const BUFFER: usize = 4 << 20;
/// The interface descriptions of one pcapng section, which its reader keeps.
const INTERFACE_BYTES: usize = 1 << 20;
/// The blocks between two packets.
const GAP_BYTES: usize = 64 << 20;
/// The longest frame that a link can carry.
const JUMBO_FRAME: usize = ethernet::HEADER + ethernet::TAG + limits::MAX_MTU as usize;

/// One captured frame.
pub(super) struct Frame {
    /// Its place among the file's packets, from 1, as Wireshark counts.
    pub(super) number: u64,
    /// Since the Unix epoch.
    pub(super) time: Duration,
    pub(super) bytes: Vec<u8>,
    /// Whether its end was not captured, and has been filled with zeros.
    pub(super) filled: bool,
}

/// A packet of any link type.
struct Record {
    link: DataLink,
    time: Option<Duration>,
    bytes: Vec<u8>,
    wire_length: u32,
}

enum Format {
    Pcap(PcapReader<Watched>),
    PcapNg(Sections),
}

/// A pcapng file.
struct Sections {
    reader: PcapNgReader<Watched>,
    interface_bytes: usize,
}

/// Notes the end of a file. The parsers report a block that does not fit their buffer in the same way.
struct Watched {
    file: Box<dyn Read>,
    has_ended: Rc<Cell<bool>>,
}

impl Read for Watched {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let result = self.file.read(buffer);
        self.has_ended.set(!matches!(result, Ok(1..)));
        result
    }
}

/// An open capture. Its errors say what is wrong, in words that follow the file's name.
pub(super) struct Capture {
    format: Format,
    has_ended: Rc<Cell<bool>>,
    records: u64,
    /// The time of the latest record, for those that have none.
    time: Duration,
    /// How many packets of each other link type have been skipped.
    pub(super) foreign: BTreeMap<String, u64>,
}

impl Capture {
    pub(super) fn new(file: Box<dyn Read>) -> Result<Self> {
        let (mut magic, mut file) = peek(file)?;
        if magic.starts_with(&[0x1f, 0x8b]) {
            (magic, file) = peek(Box::new(MultiGzDecoder::new(file)))?;
        }
        let has_ended = Rc::new(Cell::new(false));
        let file = Watched { file, has_ended: Rc::clone(&has_ended) };
        let format = match magic[..] {
            [0xa1, 0xb2, 0xc3, 0xd4]
            | [0xd4, 0xc3, 0xb2, 0xa1]
            | [0xa1, 0xb2, 0x3c, 0x4d]
            | [0x4d, 0x3c, 0xb2, 0xa1] => {
                PcapReader::with_capacity(file, BUFFER).map(Format::Pcap).map_err(Into::into)
            }
            [0x0a, 0x0d, 0x0d, 0x0a] => {
                let sections = |reader| Format::PcapNg(Sections { reader, interface_bytes: 0 });
                PcapNgReader::with_capacity(file, BUFFER).map(sections).map_err(Into::into)
            }
            [] => bail!("is empty"),
            _ => bail!("is neither pcap nor pcapng"),
        };
        let format = format.map_err(|error| broken(&error, "in its header", has_ended.get()))?;
        if let Format::Pcap(reader) = &format {
            let link = reader.header().datalink;
            ensure!(is_ethernet(link), not_ethernet(&format!("{link:?}")));
        }
        Ok(Self { format, has_ended, records: 0, time: Duration::ZERO, foreign: BTreeMap::new() })
    }

    /// The next Ethernet frame. Nothing may be read after an error.
    pub(super) fn next(&mut self) -> Result<Option<Frame>> {
        loop {
            let record = self.next_record();
            let place = || format!("in packet {}", self.records + 1);
            let record = record.map_err(|error| broken(&error, &place(), self.has_ended.get()));
            let Some(record) = record? else { return Ok(None) };
            self.records += 1;
            self.time = record.time.unwrap_or(self.time);
            if !is_ethernet(record.link) {
                *self.foreign.entry(format!("{:?}", record.link)).or_default() += 1;
                continue;
            }
            let mut bytes = record.bytes;
            let filled = bytes.len() < record.wire_length as usize;
            if filled {
                // Beyond these lengths the router reads nothing, and zeros would only cost time.
                let needed = JUMBO_FRAME.max(end_of_ip_packet(&bytes).unwrap_or(0));
                bytes.resize(needed.clamp(bytes.len(), record.wire_length as usize), 0);
            }
            return Ok(Some(Frame { number: self.records, time: self.time, bytes, filled }));
        }
    }

    fn next_record(&mut self) -> Result<Option<Record>> {
        let record = match &mut self.format {
            Format::Pcap(reader) => next_in_pcap(reader)?,
            Format::PcapNg(sections) => next_in_pcapng(sections)?,
        };
        if let Some(Record { time, bytes, wire_length, .. }) = &record {
            let length = bytes.len().max(*wire_length as usize);
            ensure!(length <= SNAP_LENGTH as usize, "it claims a length of {length} bytes");
            let seconds = time.unwrap_or_default().as_secs();
            ensure!(u32::try_from(seconds).is_ok(), "its time is after the year 2106");
        }
        Ok(record)
    }
}

/// Where the IP packet in `frame` ends by its header. Under TSO and GRO that is past any MTU.
fn end_of_ip_packet(frame: &[u8]) -> Option<usize> {
    let (link, packet) = ethernet::Header::parse(frame)?;
    let (length_at, uncounted) = match link.ethertype {
        ethernet::IPV4 => (ipv4::LENGTH_AT, 0),
        ethernet::IPV6 => (ipv6::LENGTH_AT, ipv6::HEADER),
        _ => return None,
    };
    let length = u16::from_be_bytes(*packet.get(length_at..)?.first_chunk()?);
    Some(link.size() + uncounted + usize::from(length))
}

/// Takes raw records, since many files hold packets longer than their header's snap length.
fn next_in_pcap(reader: &mut PcapReader<impl Read>) -> Result<Option<Record>> {
    let header = reader.header();
    let Some(packet) = reader.next_raw_packet().transpose()? else { return Ok(None) };
    let fraction = match header.ts_resolution {
        PcapTsResolution::MicroSecond => Duration::from_micros(packet.ts_frac.into()),
        PcapTsResolution::NanoSecond => Duration::from_nanos(packet.ts_frac.into()),
    };
    Ok(Some(Record {
        link: header.datalink,
        time: Some(Duration::from_secs(packet.ts_sec.into()) + fraction),
        bytes: packet.data.into_owned(),
        wire_length: packet.orig_len,
    }))
}

fn next_in_pcapng(Sections { reader, interface_bytes }: &mut Sections) -> Result<Option<Record>> {
    let mut gap = 0;
    while let Some((block, state)) = reader.next_raw_block().transpose()? {
        // Other blocks stay undecoded, so that an oddity in one does no harm.
        if ![ENHANCED_PACKET_BLOCK, PACKET_BLOCK, SIMPLE_PACKET_BLOCK].contains(&block.type_) {
            let length = block.initial_len as usize;
            match block.type_ {
                SECTION_HEADER_BLOCK => *interface_bytes = 0,
                INTERFACE_DESCRIPTION_BLOCK => *interface_bytes += length,
                _ => {}
            }
            gap += length;
            ensure!(
                *interface_bytes <= INTERFACE_BYTES,
                past("its interfaces take", INTERFACE_BYTES)
            );
            ensure!(gap <= GAP_BYTES, past("the blocks before it take", GAP_BYTES));
            continue;
        }
        let (id, time, data, wire_length) = match block.try_into_block(state)? {
            Block::EnhancedPacket(p) => (p.interface_id, Some(p.timestamp), p.data, p.original_len),
            Block::Packet(p) => (p.interface_id.into(), Some(p.timestamp), p.data, p.original_len),
            Block::SimplePacket(p) => (0, None, p.data, p.original_len),
            _ => continue,
        };
        let Some(interface) = state.interfaces().get(id as usize) else {
            bail!("no block describes its interface");
        };
        let bytes = data[..data.len().min(wire_length as usize)].to_vec();
        return Ok(Some(Record { link: interface.linktype, time, bytes, wire_length }));
    }
    Ok(None)
}

/// The upper bits of a link type may tell of a CRC, which the pipeline ignores like padding.
fn is_ethernet(link: DataLink) -> bool {
    u32::from(link) & 0xffff == u32::from(DataLink::ETHERNET)
}

pub(super) fn not_ethernet(link: &str) -> String {
    format!(
        "is not Ethernet: its link type is {link}; capture on one Ethernet interface, not `any`"
    )
}

fn past(what: &str, limit: usize) -> String {
    format!("{what} more than the limit of {} MiB", limit >> 20)
}

fn broken(error: &anyhow::Error, place: &str, has_ended: bool) -> anyhow::Error {
    match error.chain().find_map(|cause| cause.downcast_ref::<io::Error>()).map(io::Error::kind) {
        Some(io::ErrorKind::UnexpectedEof) if has_ended => anyhow!("is cut short {place}"),
        Some(io::ErrorKind::UnexpectedEof) => {
            anyhow!("is damaged {place}: {}", past("it claims", BUFFER))
        }
        _ => anyhow!("is damaged {place}: {}", error.root_cause()),
    }
}

/// The first four bytes, and a reader that still has them.
fn peek(mut reader: Box<dyn Read>) -> Result<(Vec<u8>, Box<dyn Read>)> {
    let mut magic = Vec::new();
    let read = reader.by_ref().take(4).read_to_end(&mut magic);
    read.map_err(|error| broken(&error.into(), "in its header", true))?;
    Ok((magic.clone(), Box::new(Cursor::new(magic).chain(reader))))
}
