//! What Hopline needs from Linux.
