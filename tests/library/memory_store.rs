//! A store in this process's memory, with no support for fork.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::Mutex;
use std::time::Duration;

use pagecap::store::Store;

const PAGE: usize = 4096;

#[derive(Default)]
pub struct Memory {
    /// How long each read takes.
    pub delay: Duration,
    pub pages: Mutex<HashMap<u64, Vec<u8>>>,
}

impl Store for Memory {
    fn name(&self) -> String {
        "the store in memory".into()
    }

    fn read(&self, batch: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        std::thread::sleep(self.delay);
        let pages = self.pages.lock().unwrap();
        for (offset, bytes) in batch {
            for (at, page) in (*offset..).step_by(PAGE).zip(bytes.chunks_mut(PAGE)) {
                page.copy_from_slice(pages.get(&at).ok_or(io::ErrorKind::NotFound)?);
            }
        }
        Ok(())
    }

    fn write(&self, batch: &[(u64, &[u8])]) -> io::Result<()> {
        let mut pages = self.pages.lock().unwrap();
        for (offset, bytes) in batch {
            pages.extend((*offset..).step_by(PAGE).zip(bytes.chunks(PAGE).map(Vec::from)));
        }
        Ok(())
    }

    fn release(&self, bytes: Range<u64>) {
        self.pages.lock().unwrap().retain(|at, _| !bytes.contains(at));
    }
}
