//! The calls that use shared memory. A file in RAM may grow only by the keeper's leave. A disk file takes every
//! read and write as it is, but must seem to be the file that it stands for.

pub mod descriptors;
pub mod mapping;
pub mod names;
pub mod rights;
pub mod segments;
pub mod status;
pub mod writes;
