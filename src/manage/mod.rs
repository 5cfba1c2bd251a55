//! The router's side of the commands.

mod socket;

pub(crate) use socket::Socket;
