//! Stacks and private mappings of files.

use crate::running::cases::{CAP, compiled, passes_every_case};
use crate::running::{Mode, Workshop};

test_in!(every mode: stacks_and_private_mappings_of_files_are_paged_and_keep_their_meaning);
fn stacks_and_private_mappings_of_files_are_paged_and_keep_their_meaning(mode: Mode) {
    passes_every_case(&compiled("deferred"), "./deferred", mode, &[], &[]);
}

#[test]
fn large_initialised_data_is_paged_however_the_program_is_linked() {
    let shop = Workshop::new();
    shop.prepare(
        "cc -O2 -w -c -DDATA deferred.c; cc deferred.o -o dynamic; cc -static deferred.o -o static",
    );
    for program in ["./dynamic", "./static"] {
        let ended = shop.capped(Mode::Container, CAP, &[program]);
        assert!(ended.status.success() && shop.stat("evictions") > 0, "{program}: {ended:?}");
    }
}
