//! Every setting of a pager. One table names each for flags, `PAGECAP_*` variables and the builder.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use crate::units::{Bytes, parse_size};
use crate::{Error, Result, policy};

/// Declares an enum whose variants are chosen by name.
macro_rules! named {
    (
        $(#[$meta:meta])* $vis:vis enum $name:ident {
            $($(#[$variant_meta:meta])* $variant:ident = $text:literal,)+
        }
    ) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        $vis enum $name { $($(#[$variant_meta])* $variant,)+ }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self { $(Self::$variant => $text,)+ })
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self> {
                match text.trim().to_ascii_lowercase().as_str() {
                    $($text => Ok(Self::$variant),)+
                    _ => Err(Error::Invalid(format!("{text:?} is not one of {}", [$($text),+].join(", ")))),
                }
            }
        }
    };
}

named! {
    /// How the pager learns that a resident page was read or written.
    pub enum Tracking {
        /// Unmap or write-protect the page through userfaultfd.
        Uffd = "uffd",
        /// Protect the page with `mprotect` and catch SIGSEGV. System calls then need a pin.
        Mprotect = "mprotect",
    }
}

named! {
    /// What to do when the store takes no more pages.
    pub enum OnSwapFull {
        /// Warn once, and run above the cap until there is room again.
        Continue = "continue",
        /// Stop the process with a message.
        Abort = "abort",
    }
}

named! {
    /// Something of the kernel's that the pager can do without.
    pub(crate) enum Feature {
        Move = "move",
        Poison = "poison",
        IoUring = "io-uring",
        ProcessMadvise = "process-madvise",
        DirectIo = "direct-io",
        KernelFaults = "kernel-faults",
    }
}

/// The settings of one pager.
#[derive(Clone)]
pub(crate) struct Options {
    pub cap: Option<usize>,
    pub policy: &'static str,
    pub tracking: Tracking,
    pub swap_dirs: Vec<PathBuf>,
    pub swap_limit: Option<usize>,
    pub on_swap_full: OnSwapFull,
    pub page_size: Option<usize>,
    /// The most bytes one stream reads ahead. 0 also stops filling around first touches.
    pub readahead: usize,
    pub disabled: Vec<Feature>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cap: None,
            policy: policy::DEFAULT,
            tracking: Tracking::Uffd,
            swap_dirs: vec![PathBuf::from("/var/tmp")],
            swap_limit: None,
            on_swap_full: OnSwapFull::Continue,
            page_size: None,
            readahead: 4 << 20,
            disabled: Vec::new(),
        }
    }
}

/// One row of [`TABLE`].
#[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only the command line shows help"))]
pub(crate) struct Setting {
    /// The flag, without its dashes.
    pub name: &'static str,
    /// What help calls the value.
    pub value: &'static str,
    pub help: &'static str,
    apply: fn(&mut Options, &str) -> Result<()>,
}

impl Setting {
    pub fn variable(&self) -> String {
        format!("PAGECAP_{}", self.name.to_ascii_uppercase().replace('-', "_"))
    }
}

pub(crate) const TABLE: &[Setting] = &[
    Setting {
        name: "cap",
        value: "SIZE",
        help: "The most memory to keep resident",
        apply: |options, text| size(text).map(|value| options.cap = Some(value)),
    },
    Setting {
        name: "policy",
        value: "NAME",
        help: "The replacement policy",
        apply: |options, text| policy::live(text).map(|(name, _)| options.policy = name),
    },
    Setting {
        name: "tracking",
        value: "uffd|mprotect",
        help: "How R and M bits are gathered",
        apply: |options, text| text.parse().map(|value| options.tracking = value),
    },
    Setting {
        name: "swap-dir",
        value: "DIR[:DIR...]",
        help: "Where the unnamed swap file goes; several folders are striped [default: /var/tmp]",
        apply: |options, text| {
            options.swap_dirs = text.split(':').map(PathBuf::from).collect();
            Ok(())
        },
    },
    Setting {
        name: "swap-limit",
        value: "SIZE",
        help: "The most space to use for swap",
        apply: |options, text| size(text).map(|value| options.swap_limit = Some(value)),
    },
    Setting {
        name: "on-swap-full",
        value: "continue|abort",
        help: "When the store takes no more: run above the cap, or stop [default: continue]",
        apply: |options, text| text.parse().map(|value| options.on_swap_full = value),
    },
    Setting {
        name: "page-size",
        value: "SIZE",
        help: "The unit of paging: a power of two from the system's page size to 2M",
        apply: |options, text| size(text).map(|value| options.page_size = Some(value)),
    },
    Setting {
        name: "readahead",
        value: "SIZE|off",
        help: "How far a stream may read ahead [default: 4M]",
        apply: |options, text| {
            options.readahead = match text {
                "off" => 0,
                "on" | "auto" => Options::default().readahead,
                _ => size(text)?,
            };
            Ok(())
        },
    },
    Setting {
        name: "disable",
        value: "FEATURE,...",
        help: "Act as on a kernel without: move, poison, io-uring, process-madvise, direct-io, kernel-faults",
        apply: |options, text| {
            let names = text.split(',').filter(|name| !name.is_empty());
            names.map(str::parse).collect::<Result<_>>().map(|value| options.disabled = value)
        },
    },
];

fn size(text: &str) -> Result<usize> {
    parse_size(text).map_err(Error::Invalid)
}

/// The least cap for a page size. One instruction can need many pages at once, on many threads.
pub(crate) fn minimum_cap(page_size: usize) -> usize {
    (1 << 20).max(32 * page_size)
}

impl Options {
    /// The defaults, as changed by `PAGECAP_*` variables.
    pub fn from_env() -> Result<Self> {
        let mut options = Self::default();
        for setting in TABLE {
            let variable = setting.variable();
            if let Some(text) = std::env::var_os(&variable).filter(|text| !text.is_empty()) {
                (setting.apply)(&mut options, &text.to_string_lossy())
                    .map_err(|error| Error::Invalid(format!("{variable}: {error}")))?;
            }
        }
        Ok(options)
    }

    /// Sets the option that a flag names, from the flag's text.
    pub fn set(&mut self, name: &str, text: &str) -> Result<()> {
        let Some(setting) = TABLE.iter().find(|setting| setting.name == name) else {
            let names: Vec<&str> = TABLE.iter().map(|setting| setting.name).collect();
            return Err(Error::Invalid(format!(
                "no option {name:?}; choose from {}",
                names.join(", ")
            )));
        };
        (setting.apply)(self, text).map_err(|error| Error::Invalid(format!("{name}: {error}")))
    }

    pub fn allows(&self, feature: Feature) -> bool {
        !self.disabled.contains(&feature)
    }

    /// The page size, checked.
    pub fn page_bytes(&self) -> Result<usize> {
        let system = crate::sys::page_size();
        match self.page_size {
            None => Ok(system),
            Some(size) if size.is_power_of_two() && (system..=2 << 20).contains(&size) => Ok(size),
            Some(size) => Err(Error::Invalid(format!(
                "a page size of {} cannot be used; choose a power of two from {} to 2 MiB",
                Bytes(size as u64),
                Bytes(system as u64),
            ))),
        }
    }

    /// The cap, checked.
    pub fn cap_bytes(&self) -> Result<usize> {
        let cap = self.cap.ok_or_else(|| {
            Error::Invalid("no cap is set; give one with --cap, PAGECAP_CAP or Builder::cap".into())
        })?;
        check_cap(cap, self.page_bytes()?)
    }
}

pub(crate) fn check_cap(cap: usize, page_size: usize) -> Result<usize> {
    let least = minimum_cap(page_size);
    if cap < least {
        return Err(Error::Invalid(format!(
            "a cap of {} is too small; the minimum with {} pages is {}, so use a cap of at least {}M",
            Bytes(cap as u64),
            Bytes(page_size as u64),
            Bytes(least as u64),
            least >> 20,
        )));
    }
    Ok(cap)
}
