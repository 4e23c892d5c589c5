//! The program's system calls. [`table`] has a row for each, which names its handler and the [`shape`] of
//! its arguments. [`dispatch`] takes a call to its handler, and every other file has handlers.

mod aio;
mod call;
mod clone;
mod credentials;
mod descriptors;
mod devices;
pub mod dispatch;
mod exec;
mod exit;
mod futex;
mod hold;
mod io_uring;
mod mapping;
mod plain;
mod prctl;
mod ptrace;
mod registered;
mod shape;
mod signal;
mod structs;
pub mod table;
mod timeout;
mod transfer;
