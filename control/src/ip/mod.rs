//! IPv4 on the control core: packets for the router, from the router, and those that workers
//! could not send on.

mod fragment;
mod icmp;
mod local;
mod output;
mod reassembly;

pub(crate) use icmp::ErrorLimits;
pub(crate) use reassembly::Reassembly;
