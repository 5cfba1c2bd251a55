//! How one running router replaces another, over the old one's management socket.
//!
//! ```text
//!  new.rs                                   old.rs
//!  Hello ---------------------------------> refuses changes from now on
//!        <--------------------------- Offer links, twins, listeners, routes from commands
//!  builds its tables, opens standby sockets
//!  Prepared ------------------------------> leaves the devices' settings alone
//!        <------------------------- Learned neighbors
//!  Release -------------------------------> closes what cannot be shared (only if there is any)
//!  opens it <---------------------- Released
//!  Ready ---------------------------------> flips the switch, finishes its own packets
//!  forwards <---------------------------- Go
//!  Forwarding ----------------------------> closes its sockets' filters
//!  fits links and twins <------------- Yours
//!  Done ----------------------------------> tells systemd, and exits
//! ```
//!
//! Until it has read `Done`, the old router can undo every step, and does so when the connection
//! ends or falls silent. It alone moves the frames, so a new router that hangs can do it no harm.

mod channel;
mod format;
mod new;
mod old;
mod state;

pub(crate) use self::{
    format::FORMAT,
    new::find,
    old::{Outcome, hand_over},
};

pub(crate) const TOO_OLD: &str = "the running router is of a release that cannot hand over, and goes \
    on; stop it and start this one (`systemctl restart hopline`), which interrupts traffic";
