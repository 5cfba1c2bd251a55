//! What Hopline needs from Linux.

mod device;
mod error;
mod link;
mod netlink;
pub mod table;
mod twin;

pub use error::Error;
pub use link::{Link, LinkPlan, LinkStatus, finish_checksum};
pub use twin::Twin;
