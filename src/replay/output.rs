//! One pcap file for each interface and each twin.

use std::{
    collections::BTreeMap,
    fs::{self, File, Metadata},
    io::{self, BufWriter, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use hopline_dataplane::{Interface, InterfaceId, Interfaces};
use pcap_file::{
    DataLink, Endianness,
    pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriter},
};

use super::capture::SNAP_LENGTH;

/// The last moment that pcap can express.
const END_OF_TIME: Duration = Duration::new(u32::MAX as u64, 999_999_999);

/// Where the frames go that leave by `interface`, or go to its twin.
pub(super) fn path(folder: &Path, interface: &Interface, to_host: bool) -> PathBuf {
    let folder = if to_host { &folder.join("host") } else { folder };
    folder.join(format!("{}.pcap", interface.name))
}

/// The files, by interface and whether they are its twin's.
pub(super) struct Outputs(BTreeMap<(usize, bool), Output>);

impl Outputs {
    /// Makes every file, unless one of them is among `sources` under any name.
    pub(super) fn create(
        folder: &Path,
        interfaces: &Interfaces,
        sources: &[PathBuf],
        nanoseconds: bool,
    ) -> Result<Self> {
        let twins = interfaces.iter().filter(|each| each.has_twin).map(|each| (each, true));
        let paths: Vec<_> = (interfaces.iter().map(|each| (each, false)).chain(twins))
            .map(|(each, to_host)| ((each.id.index(), to_host), path(folder, each, to_host)))
            .collect();
        // The folder comes first, as a path through `new/..` leads nowhere until it exists.
        create_folder(folder)?;
        paths.iter().try_for_each(|(_, path)| check_replaceable(path, sources))?;
        let files = paths.into_iter().map(|(key, path)| Ok((key, Output::new(path, nanoseconds)?)));
        files.collect::<Result<_>>().map(Self)
    }

    pub(super) fn write(
        &mut self,
        interface: InterfaceId,
        to_host: bool,
        time: Duration,
        frame: &[u8],
    ) -> Result<()> {
        let output =
            self.0.get_mut(&(interface.index(), to_host)).context("a frame has no file")?;
        let packet = PcapPacket::new(time.min(END_OF_TIME), frame.len().try_into()?, frame)?;
        output.writer.write_packet(&packet).with_context(|| cannot_write(&output.path))?;
        Ok(())
    }

    pub(super) fn finish(self) -> Result<()> {
        self.0.into_values().try_for_each(|Output { path, writer }| {
            writer.into_inner().flush().with_context(|| cannot_write(&path))
        })
    }
}

fn check_replaceable(path: &Path, sources: &[PathBuf]) -> Result<()> {
    let Ok(output) = fs::metadata(path) else { return Ok(()) };
    let is_output = |other: Metadata| (other.dev(), other.ino()) == (output.dev(), output.ino());
    let shown = path.display();
    if let Some(source) = sources.iter().find(|source| fs::metadata(source).is_ok_and(is_output)) {
        bail!("{shown} would overwrite the input {}; choose another --out", source.display());
    }
    ensure!(output.is_file(), "{shown} exists and is not a regular file; choose another --out");
    Ok(())
}

struct Output {
    path: PathBuf,
    writer: PcapWriter<BufWriter<Appender>>,
}

impl Output {
    fn new(path: PathBuf, nanoseconds: bool) -> Result<Self> {
        let header = PcapHeader {
            snaplen: SNAP_LENGTH,
            datalink: DataLink::ETHERNET,
            endianness: Endianness::Little,
            ts_resolution: match nanoseconds {
                true => PcapTsResolution::NanoSecond,
                false => PcapTsResolution::MicroSecond,
            },
            ..PcapHeader::default()
        };
        path.parent().map_or(Ok(()), create_folder)?;
        File::create(&path).with_context(|| cannot_write(&path))?;
        let file = BufWriter::with_capacity(64 << 10, Appender(path.clone()));
        Ok(Self { path, writer: PcapWriter::with_header(file, header)? })
    }
}

fn create_folder(path: &Path) -> Result<()> {
    fs::create_dir_all(path).with_context(|| format!("cannot make the folder {}", path.display()))
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

/// Opens its file for each write, as there may be more VLANs than a process may have open files.
struct Appender(PathBuf);

impl Write for Appender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        File::options().append(true).open(&self.0)?.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
