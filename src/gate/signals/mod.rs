//! The program's signals. The kernel gives every one to the gate's handler, and the program sees the masks,
//! actions, stacks and frames that it would have had.

pub mod actions;
pub mod alt_stack;
pub mod delivery;
mod fault;
pub mod pending;
#[cfg(dispatch)]
mod probe;
pub mod set;
pub mod state;
mod trap;
