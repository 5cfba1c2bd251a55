//! Captures bound to interfaces, and their merging by time.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, ensure};
use hopline_config::{Attachment, Config};
use hopline_dataplane::wire::ethernet;

use super::{
    capture::{Capture, Frame},
    progress::Progress,
};

/// One `--in`.
pub(super) struct Input {
    pub(super) path: PathBuf,
    /// The size of the file.
    pub(super) bytes: u64,
    pub(super) port: usize,
    vlan: Option<u16>,
}

impl Input {
    pub(super) fn new(config: &Config, name: &str, path: &Path) -> Result<Self> {
        let interface = config.interface(name)?;
        let (device, vlan) = match &interface.attachment {
            Attachment::Device(_) => (&interface.name, None),
            Attachment::Vlan { parent, id } => (parent, Some(*id)),
        };
        let port = config.devices().position(|(each, _)| each.name == *device);
        let port = port.expect("a VLAN's parent has a device");
        let shown = path.display();
        let metadata = fs::metadata(path).with_context(|| format!("cannot read {shown}"))?;
        ensure!(metadata.is_file(), "{shown} is not a regular file, and must be read twice");
        Ok(Self { path: path.to_owned(), bytes: metadata.len(), port, vlan })
    }

    pub(super) fn open(&self, progress: &Progress) -> Result<Capture> {
        let shown = self.path.display();
        let file = File::open(&self.path).with_context(|| format!("cannot read {shown}"))?;
        Capture::new(Box::new(progress.watch(file))).map_err(|error| anyhow!("{shown} {error}"))
    }

    /// Gives a frame for a VLAN the tag that it would have on the device, unless it has one.
    fn tag(&self, mut frame: Frame) -> Frame {
        if self.vlan.is_some()
            && let Some((link, payload)) = ethernet::Header::parse(&frame.bytes)
            && link.vlan.is_none()
        {
            frame.bytes = retag(link, self.vlan, payload);
        }
        frame
    }
}

/// A frame with another tag or none, and no new padding that could hide a wrong length.
pub(super) fn retag(link: ethernet::Header, vlan: Option<u16>, payload: &[u8]) -> Vec<u8> {
    let link = ethernet::Header { vlan, ..link };
    let mut frame = link.frame(payload);
    frame.truncate(link.size() + payload.len());
    frame
}

/// The frames of all inputs, earliest first. Each file keeps its own order, and of two frames with
/// one time, that of the earlier `--in` goes first.
pub(super) struct Merged<'a> {
    /// The inputs that have a frame left, with that frame.
    heads: Vec<(&'a Input, Capture, Frame)>,
    /// Why inputs ended early.
    pub(super) faults: Vec<String>,
}

impl<'a> Merged<'a> {
    pub(super) fn open(inputs: &'a [Input], progress: Progress) -> Result<Self> {
        let mut merged = Self { heads: Vec::new(), faults: Vec::new() };
        for input in inputs {
            merged.refill(merged.heads.len(), input, input.open(&progress)?);
        }
        Ok(merged)
    }

    pub(super) fn next(&mut self) -> Option<(&'a Input, Frame)> {
        let earliest = (0..self.heads.len()).min_by_key(|&at| self.heads[at].2.time)?;
        let (input, capture, frame) = self.heads.remove(earliest);
        self.refill(earliest, input, capture);
        Some((input, input.tag(frame)))
    }

    fn refill(&mut self, at: usize, input: &'a Input, mut capture: Capture) {
        match capture.next() {
            Ok(Some(frame)) => self.heads.insert(at, (input, capture, frame)),
            Ok(None) => {}
            Err(error) => self.faults.push(format!(
                "{} {error}; only the packets before it were replayed",
                input.path.display()
            )),
        }
    }
}
