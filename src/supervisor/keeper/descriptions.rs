//! The open file descriptions that holders have of one file. Descriptors that share one, and so share an offset,
//! must share its successor too.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::{AsRawFd, RawFd};

use libc::*;
use nix::fcntl::{FcntlArg, fcntl};

use super::clients::{Clients, Stopped, Token};
use super::files::{reopen, set_lease};
use crate::sys::files::{F_GETSIG, F_SETSIG, control};
use crate::tenancy::sharing::marks::OPENED_IN_RUN;
use crate::tenancy::sharing::messages::Order;

/// One of the [marks](crate::tenancy::sharing::marks) of a description, or another number.
pub fn tag(file: &File) -> i32 {
    control(file.as_raw_fd(), F_GETSIG, 0).unwrap_or(0)
}

pub fn set_tag(file: &File, tag: i32) {
    let _ = control(file.as_raw_fd(), F_SETSIG, tag);
}

/// Containers forbid `kcmp`.
fn are_same(one: &File, other: &File) -> bool {
    let before = tag(one);
    tag(other) == before && {
        set_tag(one, before ^ 1);
        let has_changed = tag(other) != before;
        set_tag(one, before);
        has_changed
    }
}

fn whole_file(kind: i32) -> flock {
    flock { l_type: kind as _, l_whence: SEEK_SET as _, l_start: 0, l_len: 0, l_pid: 0 }
}

struct Description {
    /// `None` once it has been closed.
    file: Option<File>,
    flags: i32,
    offset: u64,
}

pub struct Descriptions {
    distinct: Vec<Description>,
    /// For each of a holder's descriptors, its place among those.
    holders: Vec<(Token, Vec<usize>)>,
}

impl Descriptions {
    /// Takes the descriptors that the holders have sent.
    pub fn of(stopped: &mut Stopped) -> Self {
        let mut distinct: Vec<Description> = Vec::new();
        let mut place = |mut file: File| {
            let is_it =
                |known: &Description| known.file.as_ref().is_some_and(|it| are_same(it, &file));
            distinct.iter().position(is_it).unwrap_or_else(|| {
                let flags = control(file.as_raw_fd(), F_GETFL, 0).unwrap_or(O_RDWR);
                let offset = file.stream_position().unwrap_or(0);
                let flags = flags & (O_ACCMODE | O_APPEND | O_NONBLOCK);
                distinct.push(Description { file: Some(file), flags, offset });
                distinct.len() - 1
            })
        };
        let holders = stopped.holders.iter_mut();
        let holders =
            holders.map(|(token, files)| (*token, files.drain(..).map(&mut place).collect()));
        Self { holders: holders.collect(), distinct }
    }

    pub fn tags(&self) -> impl Iterator<Item = i32> {
        self.distinct.iter().flat_map(|it| &it.file).map(tag)
    }

    /// Gives the holders another file in its place. If that is a `new_memfd`, one of them gets its first description,
    /// the only one that can write and does not keep it from being run. After an error, nothing has changed.
    pub fn replace_by(&self, new: &File, new_memfd: bool, clients: &mut Clients) -> io::Result<()> {
        let mut first = Some(new).filter(|_| new_memfd);
        let mut successor = |old: &Description| {
            let mut file = match first.take_if(|_| old.flags == O_RDWR) {
                Some(first) => first.try_clone()?,
                None => reopen(new, old.flags)?,
            };
            set_tag(&file, OPENED_IN_RUN);
            file.seek(SeekFrom::Start(old.offset)).map(|_| file)
        };
        let successors: Vec<File> =
            self.distinct.iter().map(&mut successor).collect::<io::Result<_>>()?;
        let for_mappings = [reopen(new, O_RDWR)?, reopen(new, O_RDONLY)?];
        let files_of = |places: &[usize]| -> Vec<RawFd> {
            let own = places.iter().map(|place| &successors[*place]);
            for_mappings.iter().chain(own).map(File::as_raw_fd).collect()
        };
        let orders: Vec<_> =
            self.holders.iter().map(|(token, places)| (*token, files_of(places))).collect();
        clients.command(Order::Replace, &orders);
        Ok(())
    }

    /// Once the holders have replaced them: closes them, and returns whether `own` is then all that is left of
    /// their file, in any process, mapping or socket. If so, it has the lease.
    pub fn close_and_lease(&mut self, own: &File) -> bool {
        // A lease overlooks a memfd's first description. A lock lasts for as long as its description does.
        let files: Vec<File> = self.distinct.iter_mut().filter_map(|it| it.file.take()).collect();
        for kind in [F_UNLCK, F_RDLCK] {
            files.iter().for_each(|file| _ = fcntl(file, FcntlArg::F_OFD_SETLK(&whole_file(kind))));
        }
        drop(files);
        let mut found = whole_file(F_WRLCK);
        let is_unlocked = fcntl(own, FcntlArg::F_OFD_GETLK(&mut found)).is_ok()
            && i32::from(found.l_type) == F_UNLCK;
        is_unlocked && set_lease(own, true)
    }
}

#[cfg(test)]
mod tests {
    use nix::sys::memfd::{MFdFlags, memfd_create};

    use super::*;

    #[test]
    fn a_file_is_leased_only_once_no_copy_of_any_description_is_left() {
        for (keeps_first, keeps_other) in [(false, false), (true, false), (false, true)] {
            let first = File::from(memfd_create("test", MFdFlags::MFD_CLOEXEC).unwrap());
            let [own, other] = [O_RDWR, O_RDONLY].map(|flags| reopen(&first, flags).unwrap());
            assert!(are_same(&first, &first.try_clone().unwrap()) && !are_same(&first, &own));
            let known = Description { file: first.try_clone().ok(), flags: O_RDWR, offset: 0 };
            let _kept = (keeps_first.then_some(first), keeps_other.then_some(other));
            let mut all = Descriptions { distinct: vec![known], holders: Vec::new() };
            assert_eq!(all.close_and_lease(&own), !keeps_first && !keeps_other);
        }
    }
}
