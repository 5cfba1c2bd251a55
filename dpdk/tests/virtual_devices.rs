//! The binding on DPDK's null and ring devices, which need neither root nor hugepages.

#![allow(unsafe_code, reason = "some tests play a driver's part")]

use std::{
    ffi::{CStr, c_char, c_int, c_void},
    ptr,
    sync::{
        LazyLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use hopline_base::{BURST, Burst, HEAD, Mac, Packet};
use hopline_dpdk::{Buffers, Device, Eal, Fault, Pool, RxQueue, Setup, TxQueue};

static EAL: LazyLock<Eal> = LazyLock::new(|| {
    let arguments = "--no-huge -m 256 --no-shconf --no-telemetry --no-pci --iova-mode=va";
    let arguments = format!("{arguments} --lcores=0@{}", first_cpu());
    Eal::init(&arguments.split(' ').collect::<Vec<_>>()).expect("DPDK starts")
});

fn first_cpu() -> String {
    let status = std::fs::read_to_string("/proc/self/status").expect("/proc is mounted");
    let (_, list) = status.split_once("Cpus_allowed_list:").expect("Linux lists the CPUs");
    list.trim_start().chars().take_while(char::is_ascii_digit).collect()
}

fn pool(buffers: Buffers) -> Pool {
    Pool::new(*EAL, buffers, 2048, None).expect("there is memory")
}

const SETUP: Setup = Setup {
    rx_queues: 1,
    tx_queues: 1,
    descriptors: 512,
    mtu: None,
    only_pool: true,
    interrupts: false,
    vlan_filter: false,
};

fn start(name: &str, pool: Pool) -> (Device, RxQueue, TxQueue) {
    let device = Device::probe(*EAL, name).expect("the driver is installed");
    device.configure(&SETUP, pool).expect("the device takes one queue pair");
    device.start().expect("the device starts");
    let (mut rx, mut tx) = device.take_queues().expect("nobody else has them");
    (device, rx.remove(0), tx.remove(0))
}

// What drivers and buses call.
unsafe extern "C" {
    fn rte_eth_dev_allocated(name: *const c_char) -> *mut c_void;
    fn rte_eth_dev_callback_process(port: *mut c_void, event: c_int, result: *mut c_void) -> c_int;
    fn rte_dev_event_callback_process(name: *const c_char, event: c_int);
    fn rte_timer_subsystem_init() -> c_int;
    fn rte_timer_reset(
        timer: *mut [u64; 32],
        ticks: u64,
        kind: c_int,
        lcore: u32,
        callback: extern "C" fn(*mut c_void, *mut c_void),
        argument: *mut c_void,
    ) -> c_int;
}

/// `event` is a number of `enum rte_eth_event_type`.
fn raise(name: &CStr, event: c_int) {
    // SAFETY: the name is only read.
    let port = unsafe { rte_eth_dev_allocated(name.as_ptr()) };
    assert!(!port.is_null(), "the port has been freed");
    // SAFETY: the port exists, and the events of these tests have no result.
    unsafe { rte_eth_dev_callback_process(port, event, ptr::null_mut()) };
}

#[test]
fn frames_come_back_from_a_ring_in_order_behind_those_held() {
    let pool = pool(Buffers::Frames(2048));
    let (port, mut rx, mut tx) = start("net_ring0", pool);
    let mut burst: Burst<_> = (1..4).map(|n| pool.copy(&[n; 60]).unwrap()).collect();
    tx.transmit(&mut burst);
    assert!(burst.is_empty() && port.is_up());

    burst.push(pool.copy(&[0; 60]).unwrap());
    rx.receive(&mut burst);
    let frames: Vec<_> = burst.iter().map(Packet::frame).collect();
    assert_eq!(frames, [[0; 60], [1; 60], [2; 60], [3; 60]]);
    drop(burst);
    assert_eq!(pool.in_use(), 0);
}

#[test]
fn a_full_queue_leaves_the_tail_of_the_burst() {
    let pool = pool(Buffers::Frames(2048));
    let (_port, _rx, mut tx) = start("net_ring1", pool);
    let mut burst = Burst::new();
    let mut made = 0u32;
    while burst.is_empty() {
        burst.extend((made..).take(BURST).map(|n| pool.copy(&n.to_be_bytes()).unwrap()));
        made += u32::try_from(BURST).unwrap();
        tx.transmit(&mut burst);
    }
    // The ring holds 1,023.
    assert_eq!(burst.len(), 1);
    assert_eq!(burst[0].frame(), 1023u32.to_be_bytes());
    assert_eq!(pool.in_use(), made);
}

#[test]
fn queues_keep_their_port_open_on_another_thread() {
    let pool = pool(Buffers::Frames(2048));
    let (port, mut rx, mut tx) = start("net_null0", pool);
    drop(port);
    let worker = thread::spawn(move || {
        let _registered = EAL.register_thread().unwrap();
        let mut burst = Burst::new();
        for _ in 0..100 {
            rx.receive(&mut burst);
            assert_eq!(burst.len(), BURST);
            tx.transmit(&mut burst);
        }
    });
    worker.join().unwrap();
    assert_eq!(pool.in_use(), 0);
}

#[test]
fn a_frame_grows_and_shrinks_within_its_buffer() {
    let mut mbuf = pool(Buffers::Frames(2048)).copy(b"abcdefgh").unwrap();
    mbuf.shrink_front(2);
    mbuf.truncate(4);
    mbuf.truncate(100_000);
    assert_eq!(mbuf.frame(), b"cdef");
    assert!(mbuf.grow_front(1) && !mbuf.grow_front(200) && !mbuf.grow_front(1 << 16));
    mbuf.head_mut()[0] = b'X';
    assert_eq!(mbuf.frame(), b"Xcdef");
    mbuf.shrink_front(1 << 16);
    assert_eq!(mbuf.frame(), b"");
}

#[test]
fn the_head_stays_inside_the_buffer_when_little_of_a_full_frame_is_left() {
    let frame: Vec<u8> = (0..=255).cycle().take(2048).collect();
    let mut mbuf = pool(Buffers::Frames(2048)).copy(&frame).unwrap();
    let end = mbuf.frame().as_ptr_range().end;
    mbuf.shrink_front(2046);
    assert_eq!(mbuf.frame(), [254, 255]);
    assert!(mbuf.head().as_ptr().wrapping_add(HEAD) <= end);
}

#[test]
fn a_jumbo_frame_fits_one_buffer_without_hugepages_and_a_longer_one_is_refused() {
    let pool = pool(Buffers::Frames(9216));
    assert_eq!(pool.copy(&[7; 9216]).unwrap().frame(), [7; 9216]);
    assert!(pool.copy(&[7; 9217]).is_none());
    assert_eq!(pool.in_use(), 0);
}

#[test]
fn page_buffers_lie_in_one_run_and_run_out() {
    let pool = pool(Buffers::Pages);
    let all: Vec<_> = std::iter::from_fn(|| pool.copy(&[0])).collect();
    let mut starts: Vec<_> = all.iter().map(|mbuf| mbuf.frame().as_ptr().addr()).collect();
    starts.sort_unstable();
    assert_eq!((starts.len(), pool.capacity()), (2048, 2048));
    assert!(starts.windows(2).all(|pair| pair[1] - pair[0] == 4096));
    assert_eq!((starts[0] + Buffers::Pages.room() as usize) % 4096, 0);
}

#[test]
fn a_device_takes_a_mac() {
    let device = Device::probe(*EAL, "net_null1").unwrap();
    device.set_mac(Mac([2, 0, 0, 0, 0, 9])).unwrap();
    assert_eq!(device.mac().unwrap(), Mac([2, 0, 0, 0, 0, 9]));
    assert_eq!(device.capabilities().unwrap().driver, "net_null");
}

#[test]
fn a_running_device_keeps_its_rings_and_hands_them_out_once() {
    let pool = pool(Buffers::Frames(2048));
    let (device, _rx, _tx) = start("net_null2", pool);
    assert_eq!(device.configure(&SETUP, pool).unwrap_err().errno(), libc::EBUSY);
    assert!(device.start().is_err() && device.take_queues().is_err());
}

#[test]
fn the_worst_fault_stays_until_the_device_is_probed_again() {
    let [reset, removal, recovering, recovered, failed] = [3, 6, 12, 13, 14];
    let fault_after = |events: &[c_int]| {
        let device = Device::probe(*EAL, "net_null3").unwrap();
        events.iter().for_each(|event| raise(c"net_null3", *event));
        let fault = device.fault();
        raise(c"net_null3", recovered);
        fault
    };
    assert_eq!(fault_after(&[removal, reset]), Some(Fault::Removed));
    assert_eq!(fault_after(&[]), None);
    assert_eq!(fault_after(&[recovering]), Some(Fault::Recovering));
    assert_eq!(fault_after(&[recovering, recovered]), None);
    assert_eq!(fault_after(&[recovering, failed]), Some(Fault::Error));
    assert_eq!(fault_after(&[reset, recovering, recovered]), Some(Fault::ResetRequested));
}

#[test]
fn a_device_closes_only_when_its_driver_has_finished_recovering_it() {
    let [recovering, recovered] = [12, 13];
    let device = Device::probe(*EAL, "net_null6").unwrap();
    raise(c"net_null6", recovering);
    let closing = thread::spawn(move || device.close());
    thread::sleep(Duration::from_millis(50));
    assert!(!closing.is_finished());
    raise(c"net_null6", recovered);
    assert!(closing.join().unwrap());
}

#[test]
fn the_bus_asks_for_one_device_by_name() {
    let [wanted, other] = ["net_null4", "net_null5"].map(|it| Device::probe(*EAL, it).unwrap());
    // SAFETY: DPDK only reads the name. 1 is `RTE_DEV_EVENT_REMOVE`.
    unsafe { rte_dev_event_callback_process(c"net_null4".as_ptr(), 1) };
    assert_eq!([wanted.fault(), other.fault()], [Some(Fault::Removed), None]);
}

#[test]
fn a_drivers_watchdog_runs() {
    static HAS_RUN: AtomicBool = AtomicBool::new(false);
    extern "C" fn watchdog(_: *mut c_void, _: *mut c_void) {
        HAS_RUN.store(true, Relaxed);
    }
    let _registered = EAL.register_thread().unwrap();
    EAL.run_timers();
    for lcore in 0..16 {
        // SAFETY: a zeroed timer is a stopped one, and these are never freed.
        unsafe {
            rte_timer_subsystem_init();
            let timer = Box::leak(Box::new([0; 32]));
            assert_eq!(rte_timer_reset(timer, 1, 0, lcore, watchdog, ptr::null_mut()), 0);
        }
    }
    thread::sleep(Duration::from_millis(1));
    assert!(!HAS_RUN.load(Relaxed));
    EAL.run_timers();
    assert!(HAS_RUN.load(Relaxed));
}

#[test]
fn a_driver_is_found_by_its_whole_name() {
    assert!(Eal::has_driver("net_null") && !Eal::has_driver("net_nul"));
}

#[test]
fn an_error_quotes_what_dpdk_logged() {
    let error = Device::probe(*EAL, "net_nonesuch0").unwrap_err().to_string();
    assert!(error.contains("DPDK: ") && error.contains("net_nonesuch0"), "{error}");
}

#[test]
fn a_pool_larger_than_memory_and_a_second_start_are_errors() {
    let error = Pool::new(*EAL, Buffers::Frames(2048), 500_000, None).unwrap_err();
    assert_eq!(error.errno(), libc::ENOMEM);
    assert_eq!(Eal::init(&["--no-huge"]).unwrap_err().errno(), libc::EALREADY);
}
