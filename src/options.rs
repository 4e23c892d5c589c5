//! Every setting of a pager. One table names each for flags, `PAGECAP_*` variables and the builder.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use crate::error::{Error, Result};
use crate::policy::catalogue;
use crate::sys::uffd::Delivery;
use crate::units::{Bytes, parse_share, parse_size};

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
    /// Which thread serves a fault.
    pub enum Serve {
        /// `Thread` for regions. `Inline` for `pagecap bench`, and for a heap behind the gate.
        Auto = "auto",
        /// The one that faults, in a handler for SIGBUS. That is faster. But without the gate, the program
        /// must leave the signal unblocked and its handler in place, and system calls need a pin.
        Inline = "inline",
        /// The pager's own.
        Thread = "thread",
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
    /// How a cap is divided among tenants: the regions of a pager, or the processes of a run.
    pub enum Allocation {
        /// Not at all: one policy chooses among everyone's pages.
        Global = "global",
        /// In equal shares.
        Equal = "equal",
        /// In proportion to the memory that each has touched.
        Proportional = "proportional",
        /// In proportion to the estimated working sets.
        WorkingSet = "working-set",
        /// By page-fault frequency: to those who fault often, if more frames would help them.
        FaultFrequency = "pff",
    }
}

named! {
    /// Whether evicted pages are kept compressed, inside the cap, before they go to the store.
    pub enum Compress {
        /// Never.
        Off = "off",
        /// Whenever they shrink.
        On = "on",
        /// As far as it saves reads.
        Auto = "auto",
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
        Dispatch = "dispatch",
        Userfaultfd = "userfaultfd",
        Aio = "aio",
        ProcMem = "proc-mem",
        Guards = "guards",
        Seccomp = "seccomp",
    }
}

/// The settings of one pager.
#[derive(Clone)]
pub(crate) struct Options {
    /// With `auto_cap`, the ceiling.
    pub cap: Option<usize>,
    pub auto_cap: bool,
    /// The share of the time that an automatic cap lets the program stall.
    pub stall_target: f64,
    /// `None` for the default.
    pub policy: Option<&'static str>,
    pub tracking: Tracking,
    pub serve: Serve,
    /// Whether regions ask for the gate.
    pub gate: bool,
    pub swap_dirs: Vec<PathBuf>,
    /// Whether the user has left the folder to the pager.
    pub may_choose_folder: bool,
    pub swap_limit: Option<usize>,
    pub on_swap_full: OnSwapFull,
    pub page_size: Option<usize>,
    /// The most bytes one stream reads ahead. 0 also stops filling around first touches.
    pub readahead: usize,
    /// In a heap, which is paged by the system's pages: the bytes that a fault brings in together.
    pub cluster: usize,
    pub compress: Compress,
    /// A store's URL, in place of the swap file.
    pub store: Option<String>,
    /// `None` is global for regions, and fault frequency for processes.
    pub allocation: Option<Allocation>,
    /// Reads a second, below which a tenant gives frames up and above which it asks for more.
    pub fault_band: (f64, f64),
    pub tenant_min: usize,
    pub tenant_max: usize,
    pub load_control: bool,
    pub record: Option<PathBuf>,
    pub disabled: Vec<Feature>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cap: None,
            auto_cap: false,
            stall_target: 0.05,
            policy: None,
            tracking: Tracking::Uffd,
            serve: Serve::Auto,
            gate: false,
            swap_dirs: vec![PathBuf::from("/var/tmp")],
            may_choose_folder: true,
            swap_limit: None,
            on_swap_full: OnSwapFull::Continue,
            page_size: None,
            readahead: 8 << 20,
            cluster: 0,
            compress: Compress::Auto,
            store: None,
            allocation: None,
            fault_band: (20.0, 200.0),
            tenant_min: 0,
            tenant_max: usize::MAX,
            load_control: false,
            record: None,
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
        value: "SIZE|PERCENT|auto[:CEILING]",
        help: "The most memory to keep resident; 75% is of the cgroup's limit, or else of RAM; auto \
               finds the least that meets --stall-target",
        apply: |options, text| {
            let lower = text.trim().to_ascii_lowercase();
            let cap = match lower.strip_prefix("auto") {
                Some("") => crate::sys::info::total_memory() / 2,
                rest => {
                    size_or_share(rest.and_then(|rest| rest.strip_prefix(':')).unwrap_or(text))?
                }
            };
            (options.cap, options.auto_cap) = (Some(cap), lower.starts_with("auto"));
            Ok(())
        },
    },
    Setting {
        name: "stall-target",
        value: "SHARE",
        help: "The share of time that --cap auto lets a program wait for pages [default: 5%]",
        apply: |options, text| {
            let share = parse_share(text).ok().filter(|share| *share > 0.0 && *share < 1.0);
            options.stall_target = share.ok_or_else(|| not(text, "a share, like 5% or 0.05"))?;
            Ok(())
        },
    },
    Setting {
        name: "policy",
        value: "NAME",
        help: "The replacement policy",
        apply: |options, text| catalogue::live(text).map(|(name, _)| options.policy = Some(name)),
    },
    Setting {
        name: "tracking",
        value: "uffd|mprotect",
        help: "How R and M bits are gathered",
        apply: |options, text| text.parse().map(|value| options.tracking = value),
    },
    Setting {
        name: "serve",
        value: "auto|inline|thread",
        help: "Who serves a fault: the thread that faults, or the pager's [default: inline, but \
               thread for regions]",
        apply: |options, text| text.parse().map(|value| options.serve = value),
    },
    Setting {
        name: "swap-dir",
        value: "DIR[:DIR...]",
        help: "Where the unnamed swap file goes; several folders are striped [default: /var/tmp, \
               or the next best on a disk]",
        apply: |options, text| {
            options.swap_dirs = text.split(':').map(PathBuf::from).collect();
            options.may_choose_folder = false;
            Ok(())
        },
    },
    Setting {
        name: "swap-limit",
        value: "SIZE",
        help: "The most space to use for swap; with 0, evicted pages are only compressed",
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
        help: "How far a stream may read ahead [default: 8M]",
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
        name: "compress",
        value: "on|off|auto",
        help: "Compress evicted pages, and keep some of them inside the cap [default: auto]",
        apply: |options, text| text.parse().map(|value| options.compress = value),
    },
    Setting {
        name: "store",
        value: "redis://HOST:PORT",
        help: "Keep evicted pages on a Redis or Valkey server or cluster, in place of a swap file",
        apply: |options, text| {
            if cfg!(not(feature = "redis")) {
                let advice = "this build has no such store; build with --features redis";
                return Err(Error::Invalid(advice.into()));
            }
            options.store = Some(text.to_owned());
            Ok(())
        },
    },
    Setting {
        name: "allocation",
        value: "global|equal|proportional|working-set|pff",
        help: "How tenants share the cap [default: global for regions, pff for processes]",
        apply: |options, text| text.parse().map(|value| options.allocation = Some(value)),
    },
    Setting {
        name: "fault-band",
        value: "LOW,HIGH",
        help: "For pff: the reads a second below which a tenant gives frames up, and above which it \
               gets more [default: 20,200]",
        apply: |options, text| {
            let rate = |text: &str| text.trim().parse::<f64>().ok();
            let band = text.split_once(',').and_then(|(low, high)| rate(low).zip(rate(high)));
            let band = band.filter(|(low, high)| (0.0..=*high).contains(low));
            options.fault_band = band.ok_or_else(|| not(text, "two rising rates, like 20,200"))?;
            Ok(())
        },
    },
    Setting {
        name: "tenant-min",
        value: "SIZE",
        help: "Memory that no tenant is made to give up",
        apply: |options, text| size(text).map(|value| options.tenant_min = value),
    },
    Setting {
        name: "tenant-max",
        value: "SIZE",
        help: "The most of the cap that one tenant may have",
        apply: |options, text| size(text).map(|value| options.tenant_max = value),
    },
    Setting {
        name: "load-control",
        value: "on|off",
        help: "When the working sets exceed the cap, let tenants run in turn [default: on for run, else off]",
        apply: |options, text| switch(text).map(|value| options.load_control = value),
    },
    Setting {
        name: "gate",
        value: "on|off",
        help: "Let any system call take a region's memory; a whole heap has the gate anyway [default: off]",
        apply: |options, text| switch(text).map(|value| options.gate = value),
    },
    Setting {
        name: "disable",
        value: "FEATURE,...",
        help: "Act as on a kernel without: move, poison, io-uring, process-madvise, direct-io, kernel-faults, \
               dispatch, userfaultfd, aio, proc-mem, guards, seccomp",
        apply: |options, text| {
            let names = text.split(',').filter(|name| !name.is_empty());
            names.map(str::parse).collect::<Result<_>>().map(|value| options.disabled = value)
        },
    },
];

fn size(text: &str) -> Result<usize> {
    parse_size(text).map_err(Error::Invalid)
}

/// A share is of the cgroup's limit, or else of RAM.
pub(crate) fn size_or_share(text: &str) -> Result<usize> {
    if !text.trim_end().ends_with('%') {
        return size(text);
    }
    let share = parse_share(text).map_err(|_| not(text, "a share from 0% to 100%"))?;
    let whole = crate::sys::cgroup::tightest_limit().unwrap_or_else(crate::sys::info::total_memory);
    Ok((whole as f64 * share) as usize)
}

fn switch(text: &str) -> Result<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "on" | "true" | "1" => Ok(true),
        "off" | "false" | "0" => Ok(false),
        _ => Err(not(text, "on or off")),
    }
}

fn not(text: &str, wanted: &str) -> Error {
    Error::Invalid(format!("{text:?} is not {wanted}"))
}

/// The least cap for a page size, or given 0, for the system's. One instruction can need many pages at
/// once, on many threads.
pub(crate) fn minimum_cap(page_size: usize) -> usize {
    (1 << 20).max(32 * page_size.max(crate::sys::info::page_size()))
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

    /// Whether evicted pages have nowhere to go but the compressed tier.
    pub fn has_no_swap(&self) -> bool {
        self.swap_limit == Some(0)
    }

    pub fn allows(&self, feature: Feature) -> bool {
        !self.disabled.contains(&feature)
    }

    pub fn delivery(&self) -> Delivery {
        match self.serve {
            Serve::Inline => Delivery::Signal,
            _ if self.allows(Feature::KernelFaults) => Delivery::AllMessages,
            _ => Delivery::UserMessages,
        }
    }

    /// The page size, checked.
    pub fn page_bytes(&self) -> Result<usize> {
        let system = crate::sys::info::page_size();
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

    /// The same, checked and fit for paging a whole heap.
    pub fn for_heap(self) -> Result<Self> {
        self.cap_bytes()?;
        let serve = if self.serve == Serve::Auto { Serve::Inline } else { self.serve };
        // A program maps and protects memory by the system's pages.
        Ok(Self { cluster: self.page_bytes()?, page_size: None, serve, ..self })
    }

    /// RAM and the swap folders' disks together. As the kernel does, a heap refuses any one request for more.
    pub fn capacity(&self) -> usize {
        if self.store.is_some() {
            return usize::MAX;
        }
        let disks = self.swap_dirs.iter().filter_map(|dir| nix::sys::statvfs::statvfs(dir).ok());
        let disks: u64 = disks.map(|disk| disk.blocks() * disk.fragment_size()).sum();
        disks as usize + crate::sys::info::total_memory()
    }

    /// A recording holds only the hits that trap, and Clock traps far more of them than the default does.
    pub fn policy(&self) -> &'static str {
        self.policy.unwrap_or(if self.record.is_some() { "clock" } else { catalogue::DEFAULT })
    }

    /// The cap, checked.
    pub fn cap_bytes(&self) -> Result<usize> {
        let cap = self.cap.ok_or_else(|| {
            Error::Invalid("no cap is set; give one with --cap, PAGECAP_CAP or Builder::cap".into())
        })?;
        check_limits(self.tenant_min, self.tenant_max, cap, self.page_bytes()?)?;
        check_cap(cap, self.page_bytes()?)
    }
}

pub(crate) fn check_limits(min: usize, max: usize, cap: usize, page_size: usize) -> Result<()> {
    let [low, high, least] = [min, max, minimum_cap(page_size)].map(|size| Bytes(size as u64));
    let problem = if min > max.min(cap) {
        format!("a tenant's minimum of {low} is above its maximum or the cap; lower it")
    } else if max < minimum_cap(page_size) {
        format!("a tenant's maximum of {high} is too small; use at least {least}")
    } else {
        return Ok(());
    };
    Err(Error::Invalid(problem))
}

pub(crate) fn check_cap(cap: usize, page_size: usize) -> Result<usize> {
    let least = minimum_cap(page_size);
    if cap > 1 << 52 {
        return Err(Error::Invalid(
            "that cap is more than an address space holds; use at most 4096T".into(),
        ));
    }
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
