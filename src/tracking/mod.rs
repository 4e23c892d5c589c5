//! Stand-ins for the hardware's R and M bits.
//!
//! | | [`mprotect`] | [`uffd`] |
//! |---|---|---|
//! | R=0 | `PROT_NONE`; a SIGSEGV sets R | the page is parked; a missing fault brings it back |
//! | M=0 | `PROT_READ`; a SIGSEGV sets M | userfaultfd write protection |
#![allow(unsafe_code)]

pub mod mprotect;
pub mod registry;
pub mod uffd;
