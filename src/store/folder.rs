//! Chooses where the swap file goes, if the user has not.

use std::path::{Path, PathBuf};

use super::swap::{create_unnamed, is_in_ram};
use crate::options::Options;

/// A folder with less room than this is taken only if no other has as much.
const AMPLE: u64 = 256 << 20;

pub fn free_bytes(folder: &Path) -> u64 {
    let disk = nix::sys::statvfs::statvfs(folder);
    disk.map_or(0, |disk| disk.blocks_available() * disk.fragment_size())
}

/// Best first.
fn candidates() -> Vec<PathBuf> {
    let variable = |name| std::env::var_os(name).map(PathBuf::from);
    let all = [
        Some("/var/tmp".into()),
        variable("TMPDIR"),
        Some("/tmp".into()),
        variable("HOME"),
        std::env::current_dir().ok(),
    ];
    // A run passes the name on in a list with colons.
    let is_plain = |name: &str| name.starts_with('/') && !name.contains(':');
    all.into_iter().flatten().filter(|folder| folder.to_str().is_some_and(is_plain)).collect()
}

/// RAM would not do: a file there counts against a cgroup's limit, as the page did.
fn best_of(folders: Vec<PathBuf>) -> Option<PathBuf> {
    let is_usable = |folder: &&PathBuf| create_unnamed(folder).is_ok_and(|file| !is_in_ram(&file));
    let ample = folders.iter().filter(|folder| free_bytes(folder) >= AMPLE).find(is_usable);
    ample
        .or_else(|| folders.iter().filter(is_usable).max_by_key(|folder| free_bytes(folder)))
        .cloned()
}

/// Chooses the swap folder, or turns swap off if there is no disk.
pub fn choose(options: &mut Options, notices: &mut Vec<String>) {
    let is_open = std::mem::take(&mut options.may_choose_folder);
    if !is_open || options.store.is_some() || options.has_no_swap() {
        return;
    }
    match best_of(candidates()) {
        Some(folder) => options.swap_dirs = vec![folder],
        None => {
            options.swap_limit = Some(0);
            notices.push(
                "none of /var/tmp, $TMPDIR, /tmp, $HOME and the current folder is writable and on a disk, so \
                 evicted pages are only compressed; for swap, name a folder on a disk with --swap-dir or \
                 PAGECAP_SWAP_DIR"
                    .into(),
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folders_that_are_missing_closed_or_in_ram_are_passed_over() {
        let disk = tempfile::tempdir_in("/var/tmp").unwrap();
        let unfit = ["/no/such/folder", "/proc", "/dev/shm"].map(PathBuf::from).to_vec();
        assert_eq!(best_of(unfit.clone()), None);
        assert_eq!(
            best_of([unfit, vec![disk.path().into()]].concat()).as_deref(),
            Some(disk.path())
        );
    }
}
