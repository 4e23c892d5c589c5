//! The program's system calls. [`table`] has a row for each, which names its handler and the [`shape`] of
//! its arguments. [`dispatch`] takes a call to its handler. [`arguments`] puts what a shape names in the
//! kernel's reach, by a [`hold`] or a [`substitute`]. Most other files have handlers.

mod aio;
mod arguments;
mod call;
mod clone;
mod code;
mod credentials;
mod deferred;
mod descriptors;
mod devices;
pub mod dispatch;
mod exec;
mod exit;
mod futex;
mod hold;
mod io_uring;
mod limit_files;
mod listing;
mod mapping;
mod memory_files;
mod opaque;
mod path;
mod paths;
mod plain;
mod prctl;
mod ptrace;
mod registered;
mod remote;
mod select;
mod shape;
mod shared;
mod signal;
mod stacks;
mod structs;
mod substitute;
pub mod table;
mod timeout;
mod transfer;
