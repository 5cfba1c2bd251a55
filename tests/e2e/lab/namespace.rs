//! A machine: a network namespace with a folder and a `/run` of its own.
//!
//! The namespace has no name. It lives as long as a descriptor or a process holds it, so it cannot
//! collide with another test's, and the kernel removes it even when the test process is killed.
#![allow(unsafe_code)]

use std::{
    ffi::{CStr, CString, OsStr},
    fs::{self, File},
    io,
    os::{
        fd::AsRawFd,
        unix::{ffi::OsStringExt, process::CommandExt},
    },
    path::{Path, PathBuf},
    process::{self, Command, Stdio},
    ptr,
    sync::{Arc, Mutex, MutexGuard},
    thread,
};

use nix::{
    errno::Errno,
    libc,
    sched::{CloneFlags, setns, unshare},
    sys::{prctl::set_pdeathsig, signal::Signal},
};
use tempfile::TempDir;

use super::{Process, Run, wait_until};

static LAB: Mutex<()> = Mutex::new(());

thread_local! {
    /// Every router pins itself to the same first CPUs, and many tests flood or time things, so
    /// a test keeps the lab from its first namespace to its end.
    static TURN: MutexGuard<'static, ()> = LAB.lock().unwrap();
}

#[derive(Clone)]
pub(crate) struct Namespace {
    handle: Arc<File>,
    folder: Arc<TempDir>,
}

impl Namespace {
    /// A machine with only a loopback interface. Call it on the test's own thread.
    pub(crate) fn new() -> Self {
        TURN.with(|_| ());
        let create = thread::spawn(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            File::open("/proc/thread-self/ns/net")
        });
        let handle = create.join().unwrap().expect("these tests need root: run scripts/test");
        let folder = TempDir::with_prefix("hopline-").unwrap();
        fs::create_dir(folder.path().join("run")).unwrap();

        let namespace = Self { handle: handle.into(), folder: folder.into() };
        // A new namespace inherits these from the machine.
        namespace.sysctl("ipv4/ip_forward", "0");
        namespace.sysctl("ipv4/conf/all/rp_filter", "0");
        namespace.sysctl("ipv4/conf/default/rp_filter", "0");
        if Path::new("/proc/sys/net/ipv6").exists() {
            namespace.sysctl("ipv6/conf/default/disable_ipv6", "1");
        }
        namespace.ip("link set lo up");
        namespace
    }

    /// Joins `device` to `peer_device` of `peer` by a veth pair with default offloads.
    pub(crate) fn connect(&self, device: &str, peer: &Self, peer_device: &str) {
        let peer_path = peer.handle_path();
        self.ip(&format!(
            "link add {device} up type veth peer name {peer_device} netns {peer_path}"
        ));
        peer.ip(&format!("link set {peer_device} up"));
        // Linux drops what is sent before it has noticed the carrier.
        for (end, device) in [(self, device), (peer, peer_device)] {
            let show = format!("link show {device}");
            wait_until("the link is up", || end.ip(&show).contains("state UP"));
        }
    }

    /// Runs `ip` without the shell and the mounts of [`Self::run`], which take longer than it does.
    fn ip(&self, words: &str) -> String {
        self.enter(|| Run::of(Command::new("ip").args(words.split(' ')))).success()
    }

    /// Gives a device to another machine.
    pub(crate) fn move_link(&self, device: &str, to: &Self) {
        self.ip(&format!("link set {device} netns {}", to.handle_path()));
    }

    fn handle_path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.handle.as_raw_fd())
    }

    /// A Linux host whose `eth0` is at the far end of a new link named `device`.
    pub(crate) fn attach_host(&self, device: &str, address: &str, gateway: &str) -> Self {
        let host = Self::new();
        self.connect(device, &host, "eth0");
        if address.contains(':') {
            host.enable_ipv6("eth0");
        }
        host.ip(&format!("address add {address} dev eth0"));
        host.ip(&format!("route add default via {gateway}"));
        host
    }

    /// Turns IPv6 on for a device. Its addresses can be used at once.
    pub(crate) fn enable_ipv6(&self, device: &str) {
        self.sysctl(&format!("ipv6/conf/{device}/accept_dad"), "0");
        self.sysctl(&format!("ipv6/conf/{device}/disable_ipv6"), "0");
    }

    /// The path of a file in the machine's folder, where its commands run. `run/` is its `/run`.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Sets a value under `/proc/sys/net`.
    pub(crate) fn sysctl(&self, key: &str, value: &str) {
        self.enter(|| fs::write(format!("/proc/sys/net/{key}"), value).unwrap());
    }

    /// Pings `address` until it answers.
    #[track_caller]
    pub(crate) fn expect_answer(&self, address: &str) {
        let ping = format!("ping -c 1 -W 0.3 {address}");
        wait_until(&format!("{address} answers"), || self.try_run(&ping).status.success());
    }

    /// The address of each hop that `traceroute ARGUMENTS` finds.
    #[track_caller]
    pub(crate) fn traceroute(&self, arguments: &str) -> Vec<String> {
        let output = self.run(&format!("traceroute -n -q 1 {arguments}"));
        output
            .lines()
            .skip(1)
            .filter_map(|line| line.split_whitespace().nth(1))
            .map(Into::into)
            .collect()
    }

    /// Calls `work` inside the namespace. Sockets that it opens stay there.
    pub(crate) fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        thread::scope(|scope| {
            let inside = scope.spawn(|| {
                setns(&self.handle, CloneFlags::CLONE_NEWNET).unwrap();
                work()
            });
            inside.join().unwrap()
        })
    }

    /// Runs a shell command that must succeed, and returns its standard output.
    #[track_caller]
    pub(crate) fn run(&self, line: &str) -> String {
        self.try_run(line).success()
    }

    /// Runs a shell command that may fail.
    pub(crate) fn try_run(&self, line: &str) -> Run {
        Run::of(self.command("timeout").args(["--kill-after=5", "120", "sh", "-c", line]))
    }

    /// Starts one program, given in shell words, in the background.
    pub(crate) fn spawn(&self, line: &str) -> Process {
        Process::spawn(self.command("sh").args(["-c", &format!("exec {line}")]))
    }

    /// A command that runs on this machine, and is killed when the thread that spawns it ends.
    pub(crate) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let handle = Arc::clone(&self.handle);
        let run = CString::new(self.path("run").into_os_string().into_vec()).unwrap();
        let move_in = move || {
            set_pdeathsig(Signal::SIGKILL)?;
            setns(&handle, CloneFlags::CLONE_NEWNET)?;
            unshare(CloneFlags::CLONE_NEWNS)?;
            mount(c"none", c"/", c"none", libc::MS_REC | libc::MS_PRIVATE)?;
            mount(c"sysfs", c"/sys", c"sysfs", 0)?;
            mount(&run, c"/run", c"none", libc::MS_BIND)
        };
        let mut command = Command::new(program);
        command.current_dir(self.folder.path()).stdin(Stdio::null());
        command.env("LC_ALL", "C").env_remove("HOPLINE_SOCKET").env_remove("RUST_LOG");
        // SAFETY: the closure only makes system calls; it neither allocates nor takes a lock.
        unsafe { command.pre_exec(move_in) };
        command
    }
}

fn mount(source: &CStr, target: &CStr, kind: &CStr, flags: libc::c_ulong) -> io::Result<()> {
    // SAFETY: the strings end in NUL and outlive the call, and the data argument may be null.
    let result =
        unsafe { libc::mount(source.as_ptr(), target.as_ptr(), kind.as_ptr(), flags, ptr::null()) };
    Errno::result(result)?;
    Ok(())
}
