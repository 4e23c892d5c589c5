//! The library's error type. Each message names the step, the values and the fix.

use std::io;
use std::path::PathBuf;

/// What a pager operation returns.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a pager could not start, or could not do what it was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An option or argument has a value that cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// The kernel, or the container, does not allow what paging needs.
    #[error("{0}")]
    Unsupported(String),
    /// No swap file could be made in a folder.
    #[error(
        "cannot make a swap file in {dir:?}: {cause}; name a writable folder on a disk with \
         --swap-dir or PAGECAP_SWAP_DIR"
    )]
    #[non_exhaustive]
    SwapDir {
        /// The folder that was tried.
        dir: PathBuf,
        /// What the kernel said.
        cause: io::Error,
    },
    /// A store refuses writes, or has lost a page.
    #[error("{0}")]
    Store(String),
    /// A system call failed.
    #[error("cannot {step}: {cause}")]
    #[non_exhaustive]
    Os {
        /// What was being done.
        step: String,
        /// What the kernel said.
        cause: io::Error,
    },
}

impl Error {
    /// Wraps a system error with the step that met it, for `map_err`.
    pub(crate) fn os<E: Into<io::Error>>(step: impl Into<String>) -> impl FnOnce(E) -> Self {
        move |cause| Self::Os { step: step.into(), cause: cause.into() }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match &error {
            Error::Invalid(_) => io::ErrorKind::InvalidInput,
            Error::Unsupported(_) => io::ErrorKind::Unsupported,
            Error::SwapDir { cause, .. } | Error::Os { cause, .. } => cause.kind(),
            Error::Store(_) => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}
