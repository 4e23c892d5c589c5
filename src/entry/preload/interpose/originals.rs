//! libc's own functions for starting processes. They are found at the start: later, a signal handler or
//! a new child could not take the loader's lock.

use crate::sys::link_map::Real;

pub static FORK: Real = Real::new(c"_Fork");
pub static CLONE: Real = Real::new(c"clone");
pub static EXECVPE: Real = Real::new(c"execvpe");
pub static FEXECVE: Real = Real::new(c"fexecve");
pub static SPAWN: Real = Real::new(c"posix_spawn");
pub static SPAWNP: Real = Real::new(c"posix_spawnp");

pub fn resolve() {
    for function in [&FORK, &CLONE, &EXECVPE, &FEXECVE, &SPAWN, &SPAWNP] {
        function.address();
    }
}
