//! A process's store, on top of the stores of its ancestors, which it only reads.

use std::io;
use std::sync::Arc;

use super::Store;
use super::remote::Remote;
use super::swap::Swap;
use crate::error::Result;
use crate::options::{Feature, Options};
use crate::sys::host::Host;

/// One store. The swap file is told apart, as the kernel can transfer to it by itself, and a child inherits it as it is.
#[derive(Clone)]
pub enum Backend {
    Swap(Arc<Swap>),
    /// It is told apart as a process's stores share their connections.
    Remote(Arc<Remote>),
    Other(Arc<dyn Store>),
}

impl Backend {
    /// The store that the options name. `run` is shared by the processes that end together.
    pub fn open(
        options: &Options,
        run: u64,
        host: Host,
        notices: &mut Vec<String>,
    ) -> Result<Self> {
        #[cfg(feature = "redis")]
        if let Some(url) = &options.store {
            return Ok(Self::Other(Arc::new(super::redis::Redis::open(url, run)?)));
        }
        let _ = run;
        let folders = if options.has_no_swap() { &[] } else { &options.swap_dirs[..] };
        let swap = Swap::new(folders, options.allows(Feature::DirectIo), host);
        if !host.is_gate() {
            swap.open(notices)?;
        }
        Ok(Self::Swap(Arc::new(swap)))
    }

    /// Opens the descriptors that were put off. A failure is reported at the first write.
    pub fn prepare(&self) {
        match self {
            Self::Swap(swap) => _ = swap.open(&mut Vec::new()),
            Self::Remote(remote) => remote.prepare(),
            Self::Other(_) => {}
        }
    }

    pub fn store(&self) -> Arc<dyn Store> {
        match self {
            Self::Swap(swap) => swap.clone(),
            Self::Remote(remote) => remote.clone(),
            Self::Other(store) => store.clone(),
        }
    }

    /// A store that a child got, or one that says why it did not.
    fn or_broken(&self, made: io::Result<Box<dyn Store>>) -> Self {
        let broken = |cause: io::Error| Broken(self.store().name(), cause.to_string());
        Self::Other(made.unwrap_or_else(|cause| Box::new(broken(cause))).into())
    }
}

/// A store's name, and why a forked child cannot use it.
pub struct Broken(pub String, pub String);

impl Store for Broken {
    fn name(&self) -> String {
        self.0.clone()
    }

    fn read(&self, _: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        Err(io::Error::other(self.1.clone()))
    }

    fn write(&self, _: &[(u64, &[u8])]) -> io::Result<()> {
        Err(io::Error::other(self.1.clone()))
    }
}

/// The stores, each with the first offset that it holds. This process's own is the last.
pub struct Layers(Vec<(u64, Backend)>);

impl Layers {
    pub fn new(own: Backend) -> Self {
        Self(vec![(0, own)])
    }

    pub fn own(&self) -> &Backend {
        &self.0[self.0.len() - 1].1
    }

    /// The store that holds a byte, and where in it.
    pub fn locate(&self, offset: u64) -> (&Backend, u64) {
        let below = self.0.iter().filter(|(start, _)| *start <= offset);
        let (start, backend) = below.max_by_key(|(start, _)| *start).expect("one has it");
        (backend, offset - start)
    }

    /// The layers of a forked child: those that start at the `needed` offsets, and its own at `start`.
    pub fn for_child(&self, (needed, start): (&[u64], u64), options: &Options, host: Host) -> Self {
        let own = match self.own() {
            Backend::Swap(_) => Backend::open(options, 0, host, &mut Vec::new())
                .unwrap_or_else(|error| self.own().or_broken(Err(error.into()))),
            Backend::Remote(remote) => Backend::Remote(Arc::new(remote.for_child())),
            Backend::Other(store) => self.own().or_broken(store.sibling()),
        };
        let inherit = |backend: &Backend| match (backend, &own) {
            (Backend::Swap(_), _) => backend.clone(),
            (Backend::Remote(theirs), Backend::Remote(own)) => {
                Backend::Remote(Arc::new(own.reading(theirs)))
            }
            _ => backend.or_broken(backend.store().inherit()),
        };
        let theirs = self.0.iter().filter(|(first, _)| needed.contains(first));
        let theirs = theirs.map(|(first, backend)| (*first, inherit(backend)));
        Self(theirs.chain([(start, own.clone())]).collect())
    }

    /// Lets a child's copy of its parent's layers go.
    pub fn abandon(self) {
        let ours = |backend: &Backend| !matches!(backend, Backend::Other(_));
        self.0.into_iter().filter(|(_, backend)| !ours(backend)).for_each(std::mem::forget);
    }

    /// Takes out the ancestors' stores, but for those that start at the `needed` offsets.
    pub fn take_inherited(&mut self, needed: &[u64]) -> Vec<Backend> {
        let own = self.0.len() - 1;
        let unused = self.0.extract_if(..own, |(start, _)| !needed.contains(start));
        unused.map(|(_, backend)| backend).collect()
    }
}
