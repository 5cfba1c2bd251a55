//! The worker, the route table and the control core together, on simulated time.
#![allow(clippy::unwrap_used)]

mod arbitrary;
mod arp;
mod disabled;
mod ecmp;
mod follow;
mod fragments;
mod handover;
mod host;
mod icmp;
mod in_flight;
mod ipv6;
mod limits;
mod net;
mod offload;
mod overload;
mod probes;
mod reload;
mod retry_queue;
mod rig;
mod routes;
