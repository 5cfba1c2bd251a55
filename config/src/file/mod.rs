//! The TOML file: its keys, and the checks on their values.

mod addresses;
mod advertise;
mod interfaces;
mod routes;
mod settings;
mod value;
mod vrfs;

use std::{
    net::IpAddr,
    ops::Range,
    path::{self, Path, PathBuf},
};

use hopline_base::SourceCheck;
use ipnet::IpNet;
use toml::de::DeTable;

use self::value::{Table, Value};
use crate::{
    ArpAnswer, Config, Driver, Idle,
    error::{Fault, Source},
    route_list::RouteList,
};

pub(crate) const ARP_ANSWER_NAMES: &[(&str, ArpAnswer)] =
    &[("interface", ArpAnswer::Interface), ("any", ArpAnswer::Any)];
pub(crate) const IDLE_NAMES: &[(&str, Idle)] =
    &[("adaptive", Idle::Adaptive), ("poll", Idle::Poll)];
pub(crate) const DRIVER_NAMES: &[(&str, Driver)] =
    &[("socket", Driver::Socket), ("af_packet", Driver::AfPacket), ("af_xdp", Driver::AfXdp)];
pub(crate) const SOURCE_CHECK_NAMES: &[(&str, SourceCheck)] =
    &[("off", SourceCheck::Off), ("loose", SourceCheck::Loose), ("strict", SourceCheck::Strict)];

const KEYS: &[&str] =
    &["route_files", "runtime", "interface", "route", "neighbor", "arp", "icmp", "kernel", "vrf"];
const ROUTE_FILES: usize = 256;

/// Reads a configuration that lies in `folder`, and puts its own routes in `list`. Also gives the
/// place where each route file is named.
pub(crate) fn read(
    source: Source,
    folder: Option<&Path>,
    list: &mut RouteList,
) -> Result<(Config, Vec<Range<usize>>), Fault> {
    let document =
        DeTable::parse(source.text).map_err(|error| syntax_fault(&error, source.text))?;
    let root = Table::new("file", document.get_ref(), 0..0, KEYS)?;
    let files = root.list("route_files", ROUTE_FILES)?;
    if let (Some(file), None) = (files.first(), folder) {
        return Err(file.fault("only a configuration in a file can have `route_files`"));
    }
    let mut config = Config {
        route_files: files.iter().map(|&file| path(file, folder)).collect::<Result<_, _>>()?,
        runtime: root.read("runtime", |at| settings::runtime(at, folder))?.unwrap_or_default(),
        arp: root.read("arp", settings::arp)?.unwrap_or_default(),
        icmp: root.read("icmp", settings::icmp)?.unwrap_or_default(),
        kernel: root.read("kernel", settings::kernel)?.unwrap_or_default(),
        interfaces: interfaces::read(&root)?,
        ..Config::default()
    };
    config.vrf_tables = vrfs::read(&root, &config)?;
    for neighbor in routes::neighbors(&root, &config)? {
        match neighbor.address {
            IpAddr::V4(address) => config.neighbors.push(neighbor.with_address(address)),
            IpAddr::V6(address) => config.neighbors6.push(neighbor.with_address(address)),
        }
    }
    for route in routes::routes(&root, &config, source, list)? {
        match route.prefix {
            IpNet::V4(prefix) => config.routes.push(route.with_prefix(prefix)),
            IpNet::V6(prefix) => config.routes6.push(route.with_prefix(prefix)),
        }
    }
    Ok((config, files.into_iter().map(Value::span).collect()))
}

fn syntax_fault(error: &toml::de::Error, text: &str) -> Fault {
    let span = error.span().unwrap_or_default();
    let rest_of_line = text.get(span.start..).and_then(|rest| rest.lines().next());
    let fault = Fault::new(span, format!("invalid TOML: {}", error.message()));
    match rest_of_line {
        Some(rest) if rest.contains(['\u{201c}', '\u{201d}', '\u{2018}', '\u{2019}']) => {
            fault.help("replace the curly quotes with straight ones")
        }
        Some(rest) if rest.contains('\u{a0}') => fault.help("replace the no-break space"),
        _ if error.message().contains("float") => fault.help("an address goes in quotes"),
        _ => fault,
    }
}

fn path(value: Value, folder: Option<&Path>) -> Result<PathBuf, Fault> {
    let word = value.word()?;
    if word.text.is_empty() {
        return Err(word.fault("this path is empty"));
    }
    path::absolute(folder.unwrap_or(Path::new("")).join(word.text))
        .map_err(|error| word.fault(format!("cannot resolve {word}: {error}")))
}

/// The help for an unknown key that is no typo: it belongs in another table, or it is
/// another program's word for one of `keys`.
fn other_meaning(key: &str, keys: &[&str]) -> Option<String> {
    const SYNONYMS: &[(&[&str], &[&str])] = &[
        (&["gateway", "gw", "nexthop", "next_hop"], &["via"]),
        (&["dev", "iface", "device"], &["interface"]),
        (&["destination", "network", "to"], &["prefix"]),
        (&["ip", "address"], &["addresses", "address"]),
        (&["addresses6", "address6", "ipv6_address", "ipv6_addresses"], &["addresses"]),
        (&["via6", "gateway6"], &["via"]),
        (&["rdnss"], &["dns"]),
        (&["dnssl", "domains"], &["search"]),
        (&["lladdr", "hwaddr"], &["mac"]),
        (&["rp_filter"], &["source_check"]),
        (&["arp_ignore"], &["answer"]),
        (&["up", "down", "shutdown", "disabled"], &["enabled"]),
        (&["workers"], &["worker_cores"]),
    ];
    const TABLES: &[(&str, &[&str])] = &[
        ("at the top of the file, above every table", &["route_files"]),
        ("under [runtime]", settings::RUNTIME_KEYS),
        ("under [arp]", settings::ARP_KEYS),
        ("under [icmp]", settings::ICMP_KEYS),
        ("under [kernel]", settings::KERNEL_KEYS),
        ("under [[interface]]", interfaces::KEYS),
        ("under [interface.advertise]", advertise::KEYS),
        ("under [[route]]", routes::ROUTE_KEYS),
    ];
    let mut ours = SYNONYMS.iter().filter(|(theirs, _)| theirs.contains(&key)).flat_map(|s| s.1);
    if let Some(ours) = ours.find(|ours| keys.contains(ours)) {
        return Some(format!("did you mean `{ours}`?"));
    }
    let (home, _) = TABLES.iter().find(|(_, keys)| keys.contains(&key))?;
    let plural_of_ours = keys.iter().any(|ours| key.strip_suffix("es") == Some(ours));
    (!plural_of_ours).then(|| format!("`{key}` belongs {home}"))
}
