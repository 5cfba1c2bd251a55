//! `hopline devices`: what `device` can name on this machine, and what each still needs.

mod guides;

use std::io::{self, Write};

use anyhow::Result;
use hopline_linux::{Candidate, Memory, Nic, PciBus};
use serde::{Serialize, Serializer};

use self::guides::Guide;
use crate::client::table::Table;

/// About what two NICs and a worker take. `run` works out the exact figure from the file.
const TYPICAL_BYTES: usize = 96 << 20;

#[derive(Debug, Serialize)]
struct Row {
    device: String,
    kind: &'static str,
    driver: Option<String>,
    numa_node: Option<u16>,
    description: String,
    needs: Vec<String>,
    #[serde(rename = "first_steps", serialize_with = "steps")]
    guide: Option<Guide>,
}

fn steps<S: Serializer>(guide: &Option<Guide>, out: S) -> Result<S::Ok, S::Error> {
    out.collect_seq(guide.map_or(&[][..], Guide::steps))
}

impl Row {
    fn of_nic(nic: Nic, memory: &Memory) -> Self {
        let hugepages = memory.check_hugepages(TYPICAL_BYTES).err();
        let locked = memory.check_lockable(TYPICAL_BYTES).err().filter(|_| nic.pins_memory);
        let shortages = hugepages.into_iter().chain(locked).map(|shortage| shortage.to_string());
        Self {
            guide: Guide::of_nic(&nic),
            needs: nic.obstacles.iter().map(ToString::to_string).chain(shortages).collect(),
            description: match nic.interfaces.as_slice() {
                [] => nic.model,
                names => format!("{}, in Linux {}", nic.model, names.join(" and ")),
            },
            device: nic.address,
            kind: "pci",
            driver: nic.driver,
            numa_node: nic.node,
        }
    }

    fn of_link(link: Candidate) -> Self {
        let state = if link.up { "up" } else { "down" };
        Self {
            guide: Guide::of_link(link.driver.as_deref()),
            description: format!("{}, MTU {}, {state}", link.mac, link.mtu),
            device: link.name,
            kind: "linux",
            driver: link.driver,
            numa_node: link.node,
            needs: link.rivalries,
        }
    }
}

pub(crate) fn list(json: bool) -> Result<()> {
    let memory = Memory::available();
    let nics = PciBus::default().nics().into_iter().map(|nic| Row::of_nic(nic, &memory));
    let links = hopline_linux::candidates()?.into_iter().map(Row::of_link);
    let rows: Vec<_> = nics.chain(links).collect();
    let text = if json { serde_json::to_string_pretty(&rows)? } else { render(&rows) };
    Ok(writeln!(io::stdout(), "{}", text.trim_end())?)
}

fn render(rows: &[Row]) -> String {
    if rows.is_empty() {
        return "There is no Ethernet NIC or interface here.".into();
    }
    let mut table = Table::new(&["DEVICE", "KIND", "DRIVER", "NUMA", "READY", "DESCRIPTION"]);
    for row in rows {
        let node = row.numa_node.map_or("-".into(), |node| node.to_string());
        let ready = if row.needs.is_empty() { "yes" } else { "no" };
        let driver = row.driver.as_deref().unwrap_or("-");
        table.row(&[&row.device, &row.kind, &driver, &node, &ready, &row.description]);
    }
    let mut text = table.finish();
    for row in rows.iter().filter(|row| !row.needs.is_empty()) {
        text += &format!("\n{}:\n  - {}\n", row.device, row.needs.join("\n  - "));
    }
    let mut guides = Vec::new();
    for guide in rows.iter().filter_map(|row| row.guide) {
        if !guides.contains(&guide) {
            guides.push(guide);
            text += &render_guide(guide, rows);
        }
    }
    text
}

fn render_guide(guide: Guide, rows: &[Row]) -> String {
    let devices = rows.iter().filter(|row| row.guide == Some(guide));
    let devices: Vec<_> = devices.map(|row| row.device.as_str()).collect();
    let (title, steps) = (guide.title(), guide.steps().join("\n  - "));
    format!("\nFirst steps for {title}, on {} (read, not run):\n  - {steps}\n", devices.join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_nic_gets_its_steps_once_marked_as_not_run() {
        let memory = Memory { hugepages: 1 << 30, nodes: [].into(), lockable: None };
        let nic = |address: &str, id, driver: &str| {
            let (address, driver) = (address.into(), Some(driver.into()));
            Row::of_nic(Nic { address, id, driver, ..Nic::default() }, &memory)
        };
        let rows = [
            nic("a", (0x1d0f, 0xec20), "ena"),
            nic("b", (0x8086, 0x1889), "vfio-pci"),
            nic("c", (0x1d0f, 0xec20), "vfio-pci"),
            nic("d", (0x8086, 0x10fb), "ixgbe"),
            nic("e", (0x15b3, 0x1017), "mlx5_core"),
        ];
        let text = render(&rows);
        let titles: Vec<_> = text.lines().filter(|line| line.starts_with("First steps")).collect();
        assert_eq!(
            titles,
            [
                "First steps for AWS (ena), on a, c (read, not run):",
                "First steps for an Intel virtual function, on b (read, not run):",
                "First steps for Mellanox (mlx5), on e (read, not run):",
            ]
        );
        let json = serde_json::to_value(&rows).unwrap();
        assert!(json[1]["first_steps"][0].as_str().unwrap().contains("trust on"));
        assert_eq!(json[3]["first_steps"], serde_json::json!([]));
    }
}
