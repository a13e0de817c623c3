//! Network namespaces whose packets all pass through this process, to be delayed or dropped.
//!
//! Each host has a namespace with one TUN device, and reaches nothing but the other hosts. The
//! kernel's own TCP meets the delay and the loss. It needs no `netem`, which not every kernel has,
//! but it needs `ip` and the right to make namespaces. Those have no names, and go with the process.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::process;

/// Jumbo frames, as between machines of one cloud network.
pub const MTU: usize = 9000;
/// A range that is kept for benchmarks (RFC 2544). A host's last byte is its number plus one.
const SUBNET: [u8; 3] = [198, 18, 0];
/// A packet that would wait longer for its link is dropped, as by a switch whose buffer is full.
const LONGEST_QUEUE: Duration = Duration::from_millis(50);
const POLL_MS: i32 = 100;

/// What every packet meets.
#[derive(Clone, Copy, Default)]
pub struct Conditions {
    pub round_trip: Duration,
    /// The share of packets that are dropped, in either direction.
    pub loss: f64,
    /// What one host can send to all others together.
    pub bytes_a_second: Option<f64>,
    /// A host that no packet leaves or reaches.
    pub cut_off: Option<usize>,
    /// Whether packets are kept, for [`Network::take_capture`].
    pub captures: bool,
}

pub struct Network {
    namespaces: Vec<File>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    conditions: Mutex<Conditions>,
    capture: Mutex<Vec<u8>>,
    bytes: AtomicU64,
    has_ended: AtomicBool,
}

/// A packet, and when it arrives.
type InFlight = (Instant, Vec<u8>);

impl Network {
    pub fn new(hosts: usize) -> Result<Self> {
        // A namespace belongs to the thread that makes it.
        let make = |host| {
            thread::spawn(move || make_namespace(host)).join().expect("it returns its errors")
        };
        let (namespaces, devices): (Vec<_>, Vec<_>) =
            (0..hosts).map(make).collect::<Result<_>>()?;
        let (shared, devices) = (Arc::new(Shared::default()), Arc::new(devices));
        for host in 0..hosts {
            let (link, in_flight) = mpsc::channel();
            let (for_reader, for_writer, shared) =
                (devices.clone(), devices.clone(), shared.clone());
            thread::spawn(move || shared.take_from(host, &for_reader[host], &link));
            thread::spawn(move || deliver(&in_flight, &for_writer));
        }
        Ok(Self { namespaces, shared })
    }

    /// The value of `--hosts`, in parts.
    pub fn addresses(&self) -> Vec<String> {
        (0..self.namespaces.len()).map(|host| format!("{}:7400", address(host))).collect()
    }

    /// Has `command` run as `host`.
    pub fn place(&self, host: usize, command: &mut Command) -> Result<()> {
        let namespace = self.namespaces[host].try_clone()?;
        // SAFETY: between fork and exec, it makes one system call, on a descriptor that it owns.
        unsafe {
            command
                .pre_exec(move || checked(libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWNET)))
        };
        Ok(())
    }

    pub fn set(&self, conditions: Conditions) {
        *self.shared.conditions.lock().expect("no holder panics") = conditions;
    }

    /// The bytes of all packets that hosts have sent, lost ones included.
    pub fn bytes(&self) -> u64 {
        self.shared.bytes.load(Relaxed)
    }

    /// The packets that were kept since the last call, end to end.
    pub fn take_capture(&self) -> Vec<u8> {
        std::mem::take(&mut self.shared.capture.lock().expect("no holder panics"))
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.shared.has_ended.store(true, Relaxed);
    }
}

fn address(host: usize) -> String {
    let [a, b, c] = SUBNET;
    format!("{a}.{b}.{c}.{}", host + 1)
}

/// The host that an IPv4 packet is for.
fn receiver(packet: &[u8]) -> Option<usize> {
    let (&last, subnet) = packet.get(16..20).filter(|_| packet[0] >> 4 == 4)?.split_last()?;
    usize::from(last).checked_sub(1).filter(|_| subnet == SUBNET)
}

fn checked(result: libc::c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Moves this thread to a new namespace, and returns that and its device.
fn make_namespace(host: usize) -> Result<(File, File)> {
    // SAFETY: it takes no pointer.
    checked(unsafe { libc::unshare(libc::CLONE_NEWNET) }).context("making a network namespace")?;
    let device =
        File::options().read(true).write(true).open("/dev/net/tun").context("/dev/net/tun")?;
    // SAFETY: an `ifreq` is plain numbers, and this request reads and writes no more than one.
    checked(unsafe {
        let mut request = std::mem::zeroed::<libc::ifreq>();
        request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
        libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, &raw mut request)
    })?;
    for line in [
        format!("address add {}/24 dev tun0", address(host)),
        format!("link set dev tun0 mtu {MTU} txqueuelen 10000 up"),
    ] {
        process::run(Command::new("ip").args(line.split(' ')))?;
    }
    Ok((File::open("/proc/thread-self/ns/net")?, device))
}

impl Shared {
    /// Puts what `host` sends on its `link`.
    fn take_from(&self, host: usize, mut device: &File, link: &Sender<InFlight>) {
        let (mut buffer, mut random) = (vec![0; MTU], fastrand::Rng::with_seed(host as u64));
        let mut link_is_free = Instant::now();
        let mut waiting = libc::pollfd { fd: device.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        while !self.has_ended.load(Relaxed) {
            // SAFETY: it is given one `pollfd`, and is told so.
            if unsafe { libc::poll(&raw mut waiting, 1, POLL_MS) } < 1 {
                continue;
            }
            let Ok(length) = device.read(&mut buffer) else { return };
            let (packet, now) = (&buffer[..length], Instant::now());
            let conditions = *self.conditions.lock().expect("no holder panics");
            self.bytes.fetch_add(length as u64, Relaxed);
            if conditions.captures {
                self.capture.lock().expect("no holder panics").extend_from_slice(packet);
            }
            let is_cut =
                conditions.cut_off.is_some_and(|cut| cut == host || Some(cut) == receiver(packet));
            if is_cut || link_is_free > now + LONGEST_QUEUE {
                continue;
            }
            let sending = conditions.bytes_a_second.map_or(0.0, |rate| length as f64 / rate);
            link_is_free = link_is_free.max(now) + Duration::from_secs_f64(sending);
            if random.f64() >= conditions.loss {
                link.send((link_is_free + conditions.round_trip / 2, packet.to_vec())).ok();
            }
        }
    }
}

fn deliver(in_flight: &Receiver<InFlight>, devices: &[File]) {
    for (arrival, packet) in in_flight {
        thread::sleep(arrival.saturating_duration_since(Instant::now()));
        receiver(&packet)
            .and_then(|host| devices.get(host))
            .map(|mut device| device.write(&packet));
    }
}
