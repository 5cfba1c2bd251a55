//! What Hopline's control core decides.
