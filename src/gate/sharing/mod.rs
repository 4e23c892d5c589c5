//! This process's side of the run's [shared memory](crate::tenancy::sharing). The handlers of the calls that use it
//! are in `calls/shared/`.

pub mod descriptors;
pub mod link;
pub mod orders;
pub mod requests;
pub mod watched;
