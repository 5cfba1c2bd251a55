//! The socket, and clients that misbehave.

use std::{
    io::{Read, Write},
    net::Shutdown,
    os::unix::{
        fs::PermissionsExt,
        net::{UnixListener, UnixStream},
    },
    thread,
};

use super::*;
use crate::lab::{Packet, SOCKET, Signal, TIMEOUT};

fn connect(machine: &Namespace, request: &[u8]) -> UnixStream {
    let mut stream = UnixStream::connect(machine.path(SOCKET)).unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    // The router stops reading a request that is too long.
    let _ = stream.write_all(request);
    stream
}

fn threads(router: &Router) -> usize {
    fs::read_dir(format!("/proc/{}/task", router.id())).unwrap().count()
}

#[test]
fn a_bad_request_gets_an_error() {
    let (machine, router) = unplugged("", "");
    for (request, cause) in [
        (&b"\xff\x00\xfe\n"[..], "bad request"),
        (b"{\"version\":1,\"command\":\"status\"", "bad request"),
        (b"{\"version\":1,\"command\":\"dance\"}\n", "dance"),
        (b"{\"version\":1,\"command\":\"route_add\",\"words\":[]}\n", "expected a prefix"),
        (b"{\"version\":2,\"command\":\"dance\"}\n", "protocol 1, not 2"),
        (&[b"[".repeat(60_000), b"\n".into()].concat(), "bad request"),
        (&[b' '; 1 << 20], "longer than 65536 bytes"),
    ] {
        let (mut stream, mut answer) = (connect(&machine, request), Vec::new());
        let _ = stream.shutdown(Shutdown::Write);
        let _ = stream.read_to_end(&mut answer);
        let answer: Value = serde_json::from_slice(&answer).unwrap();
        assert_has(answer["error"].as_str().unwrap(), &[cause]);
    }
    assert_eq!(router.ask("show routes"), "192.0.2.0/24 dev lan\n");
}

#[test]
fn idle_and_stalled_clients_disturb_nothing() {
    let net = Net::with_routes(Setup::Socket, &table(10_000, BRANCH));
    net.router.ask("show counters");
    let at_rest = threads(&net.router);
    let stream = net.stream_to(SERVER);

    let listing = b"{\"version\":1,\"command\":\"routes\",\"words\":[]}\n";
    for request in [&b""[..], b"{\"vers", listing] {
        let crowd: Vec<_> = (0..150).map(|_| connect(&net.machine, request)).collect();
        net.router.ask(&format!("route replace 10.9.0.0/16 via {PEER}"));
        net.router.ask("reload");
        net.dsl.expect_arp_answer(BRANCH, DSL);
        assert!(threads(&net.router) < at_rest + 100);
        drop(crowd);
    }
    wait_until("the clients' threads have ended", || threads(&net.router) <= at_rest);
    stream.expect_no_loss(&net.wan);
}

#[test]
fn commands_at_the_same_time_all_take_effect() {
    let (_machine, router) = unplugged("", "");
    thread::scope(|scope| {
        for number in 0..20 {
            let router = &router;
            scope.spawn(move || router.ask(&format!("route add blackhole 10.{number}.0.0/16")));
            scope.spawn(move || router.ask("reload"));
        }
    });
    expect_counter(&router, "/routes/manual", 20);
}

#[test]
fn the_socket_is_private_whatever_the_umask_and_goes_with_the_router() {
    let machine = Namespace::new();
    machine.write("routes.txt", "");
    machine.write("hopline.toml", UNPLUGGED);
    let line = format!("sh -c \"umask 0; exec '{HOPLINE}' run hopline.toml\"");
    let mut router = Router::adopt(&machine, machine.spawn(&line));
    let mode = |name| fs::metadata(machine.path(name)).unwrap().permissions().mode() & 0o777;
    assert_eq!([mode(SOCKET), mode("run/hopline")], [0o600, 0o755]);

    let _idle = connect(&machine, b"");
    router.stop();
    assert!(!machine.path(SOCKET).exists());
    assert_refused(&router, "show counters", "no router is running");
}

#[test]
fn only_a_stale_socket_is_replaced() {
    let (machine, mut router) = unplugged("", "");
    assert_refused(&router, "run hopline.toml", "another router uses it");
    router.signal(Signal::SIGSTOP);
    assert_refused(&router, "run hopline.toml", "another router uses it");
    router.signal(Signal::SIGCONT);
    router.ask("show counters");
    router.stop();

    machine.write(SOCKET, "precious");
    assert_refused(&router, "run hopline.toml", "not a socket");
    assert_eq!(machine.read(SOCKET), "precious");
    fs::remove_file(machine.path(SOCKET)).unwrap();

    router.rewrite(&format!("{UNPLUGGED}[runtime]\nsocket = '{}'", "x".repeat(120)));
    assert_refused(&router, "run hopline.toml", "107 bytes");

    drop(UnixListener::bind(machine.path(SOCKET)).unwrap());
    Router::start(&machine, UNPLUGGED).ask("show counters");
}

#[test]
fn the_option_names_the_socket_before_the_environment_does() {
    let (machine, router) = unplugged("", "");
    fs::rename(machine.path(SOCKET), machine.path("moved")).unwrap();
    for (inherited, arguments) in [
        ("moved", "show workers"),
        ("wrong", "show workers --socket moved"),
        ("wrong", "--socket moved show workers"),
    ] {
        machine.run(&format!("HOPLINE_SOCKET={inherited} '{HOPLINE}' {arguments}"));
    }
    assert_refused(&router, "run hopline.toml --socket moved", "runtime.socket");
}

#[test]
fn a_client_that_stops_reading_loses_its_capture() {
    let net = Net::start(Setup::Socket);
    let request = serde_json::json!({
        "version": 1, "command": "capture", "interface": "lan", "filter": [], "direction": "in",
        "snap_length": 65535, "until": {},
    });
    let mut client = connect(&net.machine, format!("{request}\n").as_bytes());
    expect_counter(&net.router, "/watchers", 1);
    let packet = Packet::udp_flow(CLIENT, "10.9.0.1", 50_000, &[0; 1400]);
    wait_until("the capture is gone", || {
        (0..100).for_each(|_| net.lan.send(&packet));
        net.router.counter("/watchers") == 0
    });
    let mut answer = Vec::new();
    client.read_to_end(&mut answer).unwrap();
    assert_has(&String::from_utf8_lossy(&answer[answer.len() - 200..]), &["was not read for"]);
}
