//! keepalived and a DHCP client beside the router, with the files of `config/examples/`.

use crate::lab::{Namespace, Process, Router, Signal, wait_until};

const VRRP: &str = include_str!("../../config/examples/vrrp/hopline.toml");
const KEEPALIVED: &str = include_str!("../../config/examples/vrrp/keepalived.conf");
const DHCP: &str = include_str!("../../config/examples/dhcp/hopline.toml");

/// One router of the pair. Only it leads to its server.
struct Member {
    keepalived: Process,
    router: Router,
    machine: Namespace,
    server: Namespace,
    number: u8,
}

impl Member {
    fn start(switch: &Namespace, number: u8, keepalived: &str) -> Self {
        let machine = Namespace::new();
        machine.connect("lan0", switch, &format!("port{number}"));
        switch.run(&format!("ip link set port{number} master eth0"));
        let server =
            machine.attach_host("wan0", &format!("198.51.100.{number}/24"), "198.51.100.1");
        server.enable_ipv6("eth0");
        server.run(&format!(
            "ip address add 2001:db8:2::{number}/64 dev eth0; ip route add ::/0 via 2001:db8:2::1"
        ));
        let own = VRRP
            .replace(".2/24", &format!(".{number}/24"))
            .replace("::2/", &format!("::{number}/"));
        let router = Router::start(&machine, &own);
        let priority = format!("priority {}", 202 - number);
        machine.write("keepalived.conf", keepalived.replace("priority 200", &priority));
        let file = machine.path("keepalived.conf");
        let keepalived = machine.spawn(&format!("keepalived -n -l -G -P -f {}", file.display()));
        Self { keepalived, router, machine, server, number }
    }

    fn virtual_addresses(&self) -> usize {
        let shown = self.router.ask("show interfaces --json");
        let all = ["192.0.2.1/24", "fe80::1/64", "2001:db8:1::1/64"];
        all.into_iter().filter(|address| shown.contains(address)).count()
    }

    #[track_caller]
    fn expect_master(&self, client: &Namespace, other: &Self) {
        wait_until("one router has the addresses", || {
            (self.virtual_addresses(), other.virtual_addresses()) == (3, 0)
        });
        client.expect_answer(&format!("198.51.100.{}", self.number));
        client.expect_answer(&format!("2001:db8:2::{}", self.number));
        for own in ["192.0.2.1", "fe80::1%eth0", "2001:db8:1::1"] {
            client.expect_answer(own);
        }
    }
}

/// keepalived's child would outlive a kill.
impl Drop for Member {
    fn drop(&mut self) {
        if self.keepalived.is_running() {
            self.keepalived.signal(Signal::SIGTERM);
            self.keepalived.wait();
        }
    }
}

/// Returns the client's neighbors at the end, and the MAC of the first router.
fn fail_over_and_back(keepalived: &str) -> (String, String) {
    let client = Namespace::new();
    client.run("ip link add eth0 up type bridge mcast_snooping 0");
    client.enable_ipv6("eth0");
    // The client never asks again by itself, so only an announcement can move it over.
    for family in ["ipv4", "ipv6"] {
        client.sysctl(&format!("{family}/neigh/eth0/delay_first_probe_time"), "600");
    }
    client.run(
        "set -e; ip address add 192.0.2.9/24 dev eth0; ip address add 2001:db8:1::9/64 dev eth0
        ip route add default via 192.0.2.1; ip route add ::/0 via fe80::1 dev eth0",
    );
    let [first, second] = [2, 3].map(|number| Member::start(&client, number, keepalived));
    first.expect_master(&client, &second);
    first.server.run("ip link set eth0 down");
    second.expect_master(&client, &first);
    second.router.ask("reload");
    assert_eq!(second.virtual_addresses(), 3);
    first.server.run(
        "set -e; ip link set eth0 up; ip route add default via 198.51.100.1
        ip address add 2001:db8:2::2/64 dev eth0; ip route add ::/0 via 2001:db8:2::1",
    );
    first.expect_master(&client, &second);
    let mac = first.machine.run("cat /sys/class/net/lan0/address");
    (client.run("ip neighbor"), mac.trim().into())
}

#[test]
fn a_vrrp_pair_moves_its_addresses_between_its_macs() {
    let plain = KEEPALIVED.replace("use_vmac vrrp4", "").replace("use_vmac vrrp6", "");
    let (neighbors, mac) = fail_over_and_back(&plain);
    assert!(neighbors.contains(&format!("192.0.2.1 dev eth0 lladdr {mac}")), "{neighbors}");
    assert!(neighbors.contains(&format!("fe80::1 dev eth0 lladdr {mac} router")), "{neighbors}");
}

#[test]
fn a_vrrp_pair_moves_its_virtual_macs() {
    let (neighbors, _) = fail_over_and_back(KEEPALIVED);
    assert!(neighbors.contains("192.0.2.1 dev eth0 lladdr 00:00:5e:00:01:07"), "{neighbors}");
    assert!(neighbors.contains("fe80::1 dev eth0 lladdr 00:00:5e:00:02:07 router"), "{neighbors}");
}

#[test]
fn an_uplink_gets_its_address_and_default_route_by_dhcp() {
    let machine = Namespace::new();
    let client = machine.attach_host("lan0", "192.0.2.2/24", "192.0.2.1");
    let provider = machine.attach_host("wan0", "198.51.100.254/24", "198.51.100.77");
    provider.run("ip address add 203.0.113.1/32 dev lo");
    let router = Router::start(&machine, DHCP);
    // The offer is sent to the offered address, for which the router has another way.
    router.ask("route add 198.51.0.0/16 via 192.0.2.2");
    let _server = provider.spawn(
        "dnsmasq --no-daemon --conf-file=/dev/null --port 0 --no-ping --leasefile-ro \
         --interface eth0 --dhcp-range 198.51.100.77,198.51.100.77",
    );
    let dhclient = "dhclient -cf /dev/null -lf /run/dhclient.leases -pf /run/dhclient.pid";
    let lessee = machine.spawn(&format!("{dhclient} -d wan-host"));
    client.expect_answer("203.0.113.1");
    provider.expect_answer("198.51.100.77");
    router.ask("reload");
    assert!(router.ask("show routes").contains("198.51.100.0/24 dev wan"));

    drop(lessee);
    machine.run(&format!("rm -f /run/dhclient.pid; {dhclient} -r wan-host"));
    wait_until("the lease's routes are gone", || !router.ask("show routes").contains("dev wan"));
}
