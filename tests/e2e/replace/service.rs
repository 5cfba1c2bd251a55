//! The recipe of docs/upgrading.md, with BIRD. A socket and a script stand for systemd.

use std::{
    fs,
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
};

use nix::{sys::signal::kill, unistd::Pid};

use super::*;
use crate::{
    daemons::bird,
    lab::{
        Signal,
        systemd::{as_the_unit, notice},
    },
};

/// A router that another has started. It is killed on drop.
struct Orphan(Pid);

impl Drop for Orphan {
    fn drop(&mut self) {
        let _ = kill(self.0, Signal::SIGKILL);
    }
}

fn bgp(own: (&str, u32), peer: (&str, u32), more: &str) -> String {
    format!(
        "router id {}; protocol device {{}} {more}
        protocol bgp {{ debug {{ states }}; connect delay time 1; local {} as {}; neighbor {} as {};
            ipv4 {{ import all; export all; }}; }}",
        own.0, own.0, own.1, peer.0, peer.1
    )
}

#[test]
fn a_package_upgrade_keeps_the_service_its_packets_and_its_bgp_session() {
    let file = config(Setup::Socket).replacen("'socket'", "'af_packet'", 1);
    let mut systemd = None;
    let mut site = Site::start_with(|machine| {
        let address = SocketAddr::from_abstract_name("systemd").unwrap();
        systemd = machine.enter(|| UnixDatagram::bind_addr(&address)).ok();
        machine.write("hopline.toml", &file);
        machine.run(&format!("mkdir -p bin /run/systemd/system && ln -s '{HOPLINE}' bin/hopline"));
        let privileges = as_the_unit("");
        let start = format!("env NOTIFY_SOCKET=@systemd {privileges} bin/hopline run hopline.toml");
        Router::adopt(machine, machine.spawn(&start))
    });
    let systemd = systemd.unwrap();
    let notice = || notice(&systemd);
    assert_eq!(notice(), "READY=1");

    site.machine.run(&format!("ip route del {}", FAR[0]));
    let (ours, theirs) = ((WAN, 64496), (SERVER, 64497));
    let announced = format!("protocol static {{ ipv4; route {}/32 blackhole; }}", FAR[0]);
    let peer = bird(&site.server, &bgp(theirs, ours, &announced));
    let _bird =
        bird(&site.machine, &bgp(ours, theirs, "protocol kernel { ipv4 { export all; }; }"));
    let stream = site.stream();
    let changes = peer.log().matches("State changed").count();
    let cores = |router: &Router| router.json("show workers")[0]["cpu"].as_u64().unwrap();
    let sockets = || site.machine.run("wc -l </proc/net/packet");
    let (cores_before, sockets_before) = (cores(&site.router), sockets());

    // The client hears why, whether the file is at fault or the machine.
    for (bad, cause) in
        [("wan0'\nspeed = '", "speed"), ("absent0", "no Linux interface \"absent0\"")]
    {
        site.router.rewrite(&file.replace("wan0", bad));
        assert_has(&site.router.try_ask("upgrade").failure(), &[cause]);
    }
    site.router.rewrite(&file);

    site.machine.write("bin/systemctl", "#!/bin/sh\n");
    site.machine.write("postinst", include_str!("../../../packaging/postinst"));
    site.machine
        .run(&format!("chmod +x bin/systemctl; cp '{HOPLINE}' bin/new; ln -sf new bin/hopline"));
    assert_eq!(site.machine.run("PATH=bin:$PATH sh postinst configure ''"), "");
    let said = site.machine.run("PATH=bin:$PATH sh postinst configure 0.0.1");
    let pid = said.split(' ').find_map(|word| word.parse().ok()).expect(&said);
    let _new = Orphan(Pid::from_raw(pid));
    assert!(site.router.wait().success());
    assert_eq!([notice(), notice()], [format!("MAINPID={pid}"), format!("MAINPID={pid}\nREADY=1")]);
    assert!(fs::read_link(format!("/proc/{pid}/exe")).unwrap().ends_with("bin/new"));

    assert_eq!(stream.stop(), Faults::default());
    assert_eq!(peer.log().matches("State changed").count(), changes);
    assert_eq!(cores(&site.router), cores_before);
    assert_eq!(sockets(), sockets_before, "the new router has inherited the old one's");
    assert!(!site.router.log().contains("twice"), "the unit's privileges are not enough");
    kill(Pid::from_raw(pid), Signal::SIGTERM).unwrap();
    assert_eq!(notice(), "STOPPING=1");
}
