//! `hopline replay` on the real binary. These tests need no root.

mod captures;
mod files;
mod ipv6;
mod routing;

use std::{
    fs,
    path::PathBuf,
    process::{Command, Output},
};

use serde_json::Value;
use tempfile::TempDir;

use crate::captures::{Address, Mac, Timed};

const LAN: Mac = [2, 0, 0, 0, 0, 1];
const WAN: Mac = [2, 0, 0, 0, 0, 2];
const CLIENT: Address = [192, 0, 2, 7];
const SERVER: Address = [198, 51, 100, 7];
/// A host that the router has to ask for.
const UNRESOLVED: Address = [198, 51, 100, 8];

const CONFIG: &str = r#"
[[neighbor]]
address = "192.0.2.7"
mac = "02:00:c0:00:02:07"

[[neighbor]]
address = "198.51.100.7"
mac = "02:00:c6:33:64:07"

[[interface]]
name = "lan"
device = "0000:03:00.0"
mac = "02:00:00:00:00:01"
addresses = ["192.0.2.1/24"]

[[interface]]
name = "wan"
device = "absent0"
mac = "02:00:00:00:00:02"
addresses = ["198.51.100.1/24"]
"#;

/// A folder to replay in.
struct Folder(TempDir);

impl Folder {
    fn new(config: &str) -> Self {
        let folder = Self(TempDir::new().expect("a folder"));
        folder.write("hopline.toml", config.as_bytes());
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, bytes: &[u8]) {
        fs::write(self.path(name), bytes).expect("a file");
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).expect(name)
    }

    fn command(&self, args: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_hopline"));
        command.current_dir(&self.0).args(["replay", "hopline.toml"]).args(args.split(' '));
        command.env_remove("HOPLINE_LOG");
        command
    }

    /// Standard output and standard error.
    #[track_caller]
    fn run(&self, args: &str, code: i32) -> (String, String) {
        let Output { status, stdout, stderr } = self.command(args).output().expect("the binary");
        let [stdout, stderr] = [stdout, stderr].map(|text| String::from_utf8_lossy(&text).into());
        assert_eq!(status.code(), Some(code), "{stderr}");
        (stdout, stderr)
    }

    /// Replays a file into each interface. Gives the summary, which must balance, and the warnings.
    #[track_caller]
    fn replay(&self, inputs: &[(&str, Vec<u8>)]) -> (Value, String) {
        let mut args = String::from("--out out --json");
        for (index, (interface, file)) in inputs.iter().enumerate() {
            self.write(&format!("in{index}"), file);
            args += &format!(" --in {interface}=in{index}");
        }
        let (stdout, stderr) = self.run(&args, 0);
        let summary: Value = serde_json::from_str(&stdout).expect("JSON");
        let sum = |keys: &[&str]| keys.iter().map(|key| summary[key].as_u64()).sum::<Option<u64>>();
        let came = sum(&["received", "originated"]).expect("counts");
        assert_eq!(Some(came), sum(&["sent", "consumed", "dropped"]), "{summary}");
        (summary, stderr)
    }

    fn sent(&self, interface: &str) -> Vec<Timed> {
        captures::read(&self.read(&format!("out/{interface}.pcap")))
    }

    fn sent_ip(&self, interface: &str) -> Vec<Timed> {
        self.sent(interface).into_iter().filter(|(_, frame)| frame[12..14] == [8, 0]).collect()
    }
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "no {part:?} in:\n{text}"));
}
