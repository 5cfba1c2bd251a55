//! What systemd does for the packaged unit.

use std::os::unix::net::UnixDatagram;

use super::TIMEOUT;

/// The words that run a program with the unit's capabilities and `more`, and no others.
pub(crate) fn as_the_unit(more: &str) -> String {
    let unit = include_str!("../../../packaging/hopline.service");
    let own = unit.lines().find_map(|line| line.strip_prefix("CapabilityBoundingSet=")).unwrap();
    let allowed = format!("{own}{more}").to_lowercase().replace("cap_", ",+").replace(' ', "");
    format!("setpriv --no-new-privs --bounding-set=-all{allowed}")
}

/// The next message on the socket that `NOTIFY_SOCKET` names.
#[track_caller]
pub(crate) fn notice(socket: &UnixDatagram) -> String {
    let mut notice = [0; 64];
    socket.set_read_timeout(Some(3 * TIMEOUT)).unwrap();
    let length = socket.recv(&mut notice).unwrap();
    String::from_utf8_lossy(&notice[..length]).trim().into()
}
