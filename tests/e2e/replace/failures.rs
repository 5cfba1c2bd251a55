//! A new router that fails, or may not take over, leaves the old one as it was.

use std::{
    fs,
    io::{BufRead, BufReader},
    os::unix::{net::UnixListener, process::ExitStatusExt},
    thread,
};

use super::*;
use crate::lab::Signal;

/// Kills a new router at each of `steps`.
fn kill_at(steps: impl Iterator<Item = usize>, site: &mut Site, config: &str) {
    let (sessions, settings) = (site.sessions(), site.link_settings());
    for step in steps {
        let mut new = site.successor(&signal_before(step, "KILL"), config);
        assert_eq!(new.wait().signal(), Some(Signal::SIGKILL as i32), "at step {step}");
        site.expect_service();
        sessions.expect_alive();
        wait_until("the links are as they were", || site.link_settings() == settings);
    }
}

#[test]
fn the_old_router_goes_on_if_the_new_one_is_killed_at_any_step() {
    let mut site = Site::start(&config(Setup::Socket));
    let addresses = site.machine.run("ip -brief address");
    let new = config(Setup::TwoWorkers)
        .replace("\"198.51.100.1/24\"", "'198.51.100.1/24', '10.3.0.1/24'")
        + "mtu = 2000\n[[interface]]\nname = 'v'\nparent = 'lan'\nvlan = 7\nhost_interface = 'v-host'";

    // Until the frames have been moved, not one is lost. After that, those in its sockets are.
    let stream = site.stream();
    kill_at(2..=3, &mut site, &new);
    assert_eq!(stream.stop(), Faults::default());
    let stream = site.stream();
    kill_at(4..=5, &mut site, &new);
    assert_eq!(stream.stop().duplicated, 0);
    assert_eq!(site.machine.run("ip -brief address"), addresses);

    // There is no further step.
    site.expect_takeover(site.successor(&signal_before(6, "KILL"), &new));
    site.stream();
}

/// af_xdp stands for a NIC here. The new router has opened it before its fourth message.
#[test]
fn the_old_router_opens_its_devices_again() {
    let config = config(Setup::AfXdp) + "[[interface]]\nname = 'null'\ndevice = 'net_null0'";
    let mut site = Site::start(&config);
    let (stream, sessions) = (site.stream(), site.sessions());
    let mac = |site: &Site| site.router.json("show interfaces")[2]["mac"].to_string();
    let before = mac(&site);
    assert!(site.successor(&signal_before(4, "KILL"), &config).wait().signal().is_some());
    site.expect_service();
    stream.expect_more();
    assert_has(
        &site.refusal("", &config.replace("net_null0", "net_null0,nonsense=1")),
        &["net_null0"],
    );
    stream.expect_more();
    site.replace(&config);
    stream.expect_more();
    sessions.expect_alive();
    assert!(before.contains(':') && mac(&site) == before, "{before}");
}

#[test]
fn a_new_router_that_hangs_with_the_frames_is_killed() {
    let site = Site::start(&config(Setup::Socket));
    let stream = site.stream();
    // The signal takes effect after the message, which is `Ready`.
    let mut new = site.successor(&signal_before(3, "STOP"), &config(Setup::Socket));
    assert_eq!(new.wait().signal(), Some(Signal::SIGKILL as i32));
    site.router.wait_for_log("has been silent");
    assert_eq!(stream.stop().duplicated, 0);
}

#[test]
fn during_a_handover_changes_are_refused_and_a_stop_is_not() {
    let mut site = Site::start(&config(Setup::Socket));
    let mut new = site.successor(&signal_before(1, "STOP"), &config(Setup::Socket));
    site.router.wait_for_log("handing over");
    for change in ["reload", "route add blackhole 10.0.0.0/8", "upgrade", "run --replace new.toml"]
    {
        assert_has(&site.router.try_ask(change).failure(), &["is taking over"]);
    }
    assert_has(&site.router.ask("show routes"), &[FAR[1]]);
    site.router.stop();
    new.signal(Signal::SIGCONT);
    assert_eq!(new.wait().code(), Some(1));
    assert!(!site.machine.run("ip link").contains("wan-host"));
}

#[test]
fn a_new_router_goes_on_alone_if_the_old_one_dies() {
    let mut site = Site::start_with(|machine| {
        machine.write("old.toml", config(Setup::Socket));
        // Its third message would follow the offer.
        let start = format!("{} '{HOPLINE}' run old.toml", signal_before(3, "KILL"));
        Router::adopt(machine, machine.spawn(&start))
    });
    let (stream, sessions) = (site.stream(), site.sessions());
    let new = site.successor("", &config(Setup::Socket));
    new.wait_for_log("the old router has died");
    assert_eq!(site.router.wait().signal(), Some(Signal::SIGKILL as i32));
    *site.router = new;
    site.expect_service();
    stream.expect_more();
    sessions.expect_alive();
}

#[test]
fn a_refusal_names_its_cause_and_costs_no_packet() {
    let good = config(Setup::Socket);
    let mut site = Site::start(&good);
    site.router.ask("neighbor add 192.0.2.9 lladdr 02:00:00:00:00:09");
    let (stream, sessions, settings) = (site.stream(), site.sessions(), site.link_settings());
    for (config, cause) in [
        (good.replace("addresses", "adresses"), "adresses"),
        (good.replace("'wan'", "'up'"), "hopline route del"),
        (good.replace("'lan'", "'down'"), "hopline neighbor del"),
        (good.clone() + "mtu = 2000\n" + &Setup::Socket.interface("absent", &[]), "absent0"),
        (good.replace("wan-host", "lo"), "lo exists already"),
    ] {
        assert_has(&site.refusal("", &config), &[cause]);
    }
    assert_has(&site.refusal("unshare --net", &good), &["another network namespace"]);

    // The binary's own folder may be closed to other users.
    fs::copy(HOPLINE, site.machine.path("hopline")).unwrap();
    site.machine.run("chmod a+rx . hopline new.toml");
    let as_nobody =
        "setpriv --reuid 65534 --regid 65534 --clear-groups ./hopline run --replace new.toml";
    assert_has(&site.machine.try_run(as_nobody).failure(), &["permission denied"]);
    site.machine.run("chmod a+w /run/hopline/hopline.sock");
    assert_has(&site.machine.try_run(as_nobody).failure(), &["not user 65534"]);

    // Nor does a new router trust another user's socket.
    let (path, nobody) = (site.machine.path("run/other.sock"), 65534);
    site.machine.run("chmod a+w /run");
    let _listener = site.machine.enter(|| {
        // SAFETY: the call takes no pointer. Unlike the C library's, it changes only this thread.
        #[allow(unsafe_code)]
        let changed = unsafe { nix::libc::syscall(nix::libc::SYS_setresuid, -1, nobody, -1) };
        assert_eq!(changed, 0);
        UnixListener::bind(path).unwrap()
    });
    let message = site.router.try_ask("run --replace --socket /run/other.sock new.toml").failure();
    assert_has(&message, &["belongs to user 65534"]);

    assert_eq!(stream.stop(), Faults::default());
    sessions.expect_alive();
    assert_eq!(site.link_settings(), settings);
}

/// The mock answers as the releases before `--replace` do.
#[test]
fn a_release_that_cannot_hand_over_is_named_as_such() {
    let machine = Namespace::new();
    machine.write("new.toml", config(Setup::Socket));
    let listener = UnixListener::bind(machine.path("old.sock")).unwrap();
    let mock = thread::spawn(move || {
        for command in ["replace", "upgrade"] {
            let client = listener.accept().unwrap().0;
            BufReader::new(&client).read_line(&mut String::new()).unwrap();
            let error =
                format!("bad request: unknown variant `{command}`, expected one of `status`");
            writeln!(&client, "{}", serde_json::json!({ "error": error })).unwrap();
        }
    });
    for command in ["run --replace new.toml", "upgrade"] {
        let message =
            machine.try_run(&format!("'{HOPLINE}' --socket old.sock {command}")).failure();
        assert_has(&message, &["cannot hand over, and goes on; stop it and start"]);
    }
    mock.join().unwrap();
}
