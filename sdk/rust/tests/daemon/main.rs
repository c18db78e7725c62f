//! Tests against a real daemon. `RPCD_BIN` names the program.

mod calls;
mod providing;
mod reconnecting;
mod streams;
mod support;
