//! Reads the Ethernet frames of a pcap or pcapng file, plain or gzip.

use std::{
    collections::BTreeMap,
    io::{self, Cursor, Read},
    time::Duration,
};

use anyhow::{Result, anyhow, bail, ensure};
use flate2::read::MultiGzDecoder;
use pcap_file::{
    DataLink,
    pcap::{PcapReader, PcapTsResolution},
    pcapng::{
        Block, PcapNgReader,
        blocks::{ENHANCED_PACKET_BLOCK, PACKET_BLOCK, SIMPLE_PACKET_BLOCK},
    },
};

/// The longest frame, as in libpcap.
pub(super) const SNAP_LENGTH: u32 = 262_144;
/// The longest record or block.
const BUFFER: usize = 4 << 20;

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
    Pcap(PcapReader<Box<dyn Read>>),
    PcapNg(PcapNgReader<Box<dyn Read>>),
}

/// An open capture. Its errors say what is wrong, in words that follow the file's name.
pub(super) struct Capture {
    format: Format,
    records: u64,
    /// Of the latest record, for those that have none.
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
        let format = match magic[..] {
            [0xa1, 0xb2, 0xc3, 0xd4]
            | [0xd4, 0xc3, 0xb2, 0xa1]
            | [0xa1, 0xb2, 0x3c, 0x4d]
            | [0x4d, 0x3c, 0xb2, 0xa1] => {
                PcapReader::with_capacity(file, BUFFER).map(Format::Pcap).map_err(Into::into)
            }
            [0x0a, 0x0d, 0x0d, 0x0a] => {
                PcapNgReader::with_capacity(file, BUFFER).map(Format::PcapNg).map_err(Into::into)
            }
            [] => bail!("is empty"),
            _ => bail!("is neither pcap nor pcapng"),
        };
        let format = format.map_err(|error| broken(&error, "in its header"))?;
        if let Format::Pcap(reader) = &format {
            let link = reader.header().datalink;
            ensure!(is_ethernet(link), not_ethernet(&format!("{link:?}")));
        }
        Ok(Self { format, records: 0, time: Duration::ZERO, foreign: BTreeMap::new() })
    }

    /// The next Ethernet frame. Nothing may be read after an error.
    pub(super) fn next(&mut self) -> Result<Option<Frame>> {
        loop {
            let record = self.next_record();
            let place = || format!("in packet {}", self.records + 1);
            let Some(record) = record.map_err(|error| broken(&error, &place()))? else {
                return Ok(None);
            };
            self.records += 1;
            self.time = record.time.unwrap_or(self.time);
            if !is_ethernet(record.link) {
                *self.foreign.entry(format!("{:?}", record.link)).or_default() += 1;
                continue;
            }
            let mut bytes = record.bytes;
            let filled = bytes.len() < record.wire_length as usize;
            bytes.resize(bytes.len().max(record.wire_length as usize), 0);
            return Ok(Some(Frame { number: self.records, time: self.time, bytes, filled }));
        }
    }

    fn next_record(&mut self) -> Result<Option<Record>> {
        let record = match &mut self.format {
            Format::Pcap(reader) => next_in_pcap(reader)?,
            Format::PcapNg(reader) => next_in_pcapng(reader)?,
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

fn next_in_pcapng(reader: &mut PcapNgReader<impl Read>) -> Result<Option<Record>> {
    while let Some((block, state)) = reader.next_raw_block().transpose()? {
        // Other blocks stay undecoded, so that an oddity in one does no harm.
        if ![ENHANCED_PACKET_BLOCK, PACKET_BLOCK, SIMPLE_PACKET_BLOCK].contains(&block.type_) {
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

fn broken(error: &anyhow::Error, place: &str) -> anyhow::Error {
    match error.chain().find_map(|cause| cause.downcast_ref::<io::Error>()).map(io::Error::kind) {
        Some(io::ErrorKind::UnexpectedEof) => anyhow!("is cut short {place}"),
        _ => anyhow!("is damaged {place}: {}", error.root_cause()),
    }
}

/// The first four bytes, and a reader that still has them.
fn peek(mut reader: Box<dyn Read>) -> Result<(Vec<u8>, Box<dyn Read>)> {
    let mut magic = Vec::new();
    let read = reader.by_ref().take(4).read_to_end(&mut magic);
    read.map_err(|error| broken(&error.into(), "in its header"))?;
    Ok((magic.clone(), Box::new(Cursor::new(magic).chain(reader))))
}
