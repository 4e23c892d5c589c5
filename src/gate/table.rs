//! Every system call of x86-64, and the memory that the kernel touches in it.
//!
//! Arguments count from 0. A row may name more than is touched, which costs only time. If it names less,
//! the call fails with EFAULT on an absent page.

/// One more than the highest number.
pub const CALLS: usize = 470;

/// As the kernel sees it: it reads what comes in, and writes what goes out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    In,
    Out,
}

/// A length in bytes. The first field is an argument, unless it is the only one of `Bytes`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Len {
    Bytes(u16),
    Size(u8),
    /// So many elements of this size.
    Times(u8, u16),
    Plus(u8, u16),
    /// The kernel uses no more than this many KiB.
    UpTo(u8, u16),
    /// A bit for each.
    Bits(u8),
    /// A byte for each page of so many bytes.
    Pages(u8),
    /// In the `socklen_t` that it points to.
    At(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Nothing,
    Memory(u8, Len, Way),
    /// A C string, no longer than a path.
    Text(u8),
    /// An array of `iovec`, whose count is the next argument.
    Vector(u8, Way),
    /// The `msghdr` of `sendmsg`, or the array of `sendmmsg`.
    Message(Way),
    Messages(Way),
    /// Those of `io_submit`.
    Requests,
    /// An array of `futex_waitv`.
    Futexes(u8, Len),
    /// The option of `setsockopt`, if it points to a program.
    SocketFilter,
    /// Its shape depends on other arguments, and it may hold pointers.
    Opaque(u8),
    Ioctl,
    /// This count may be lowered to so many, as the caller must expect fewer results than it has room for.
    /// The buffer is the argument before it.
    Clamp(u8, u16),
    /// The first argument is a descriptor, which must not be one of the pager's. It comes first in a row.
    Fd,
    /// A signal mask to wait under, or a pointer to one and its size.
    Mask(u8),
    MaskPair(u8),
    /// How long to wait, which the kernel does not count down: in milliseconds, or in a `timespec`.
    Millis(u8),
    Span(u8),
    /// The gate has a hand in it even while nothing is paged.
    Own,
}

pub type Row = [Use; 6];

/// `None` for a number that the table lacks.
#[inline]
pub fn row(number: libc::c_long) -> Option<&'static Row> {
    ROWS.get(usize::try_from(number).ok()?)?.as_ref()
}

const fn padded(uses: &[Use]) -> Row {
    let (mut row, mut index) = ([Use::Nothing; 6], 0);
    while index < uses.len() {
        row[index] = uses[index];
        index += 1;
    }
    row
}

macro_rules! rows {
    ($($number:literal $name:ident $($one:expr),*;)+) => {
        pub static ROWS: [Option<Row>; CALLS] = {
            let mut rows = [None; CALLS];
            $(rows[$number] = Some(padded(&[$($one),*]));)+
            rows
        };

        #[cfg(test)]
        const NAMES: &[(usize, &str)] = &[$(($number, stringify!($name))),+];
    };
}

use Len::*;
use Use::*;
use Way::*;

/// The kernel reads so much.
const fn reads(argument: u8, len: Len) -> Use {
    Memory(argument, len, In)
}

/// It writes so much, and may read it too.
const fn writes(argument: u8, len: Len) -> Use {
    Memory(argument, len, Out)
}

const INT: Len = Bytes(4);
const LONG: Len = Bytes(8);
/// A `timespec`, a `timeval` or an `rlimit`, and two of them.
const PAIR: Len = Bytes(16);
const PAIRS: Len = Bytes(32);
const STAT: Len = Bytes(144);
const STATFS: Len = Bytes(120);
const RUSAGE: Len = Bytes(144);
const SIGINFO: Len = Bytes(128);
const SIGEVENT: Len = Bytes(64);
const SOCKADDR: Len = Bytes(128);
const TIMEX: Len = Bytes(208);
const MQ_ATTR: Len = Bytes(64);
/// A mask of NUMA nodes, or a structure that says its own size.
const PAGE: Len = Bytes(4096);

rows! {
    0 read Fd, writes(1, Size(2));
    1 write Fd, reads(1, Size(2));
    2 open Text(0);
    3 close Fd;
    4 stat Text(0), writes(1, STAT);
    5 fstat Fd, writes(1, STAT);
    6 lstat Text(0), writes(1, STAT);
    7 poll writes(0, Times(1, 8)), Millis(2);
    8 lseek Fd;
    9 mmap Own;
    10 mprotect Own;
    11 munmap Own;
    12 brk Own;
    13 rt_sigaction Own;
    14 rt_sigprocmask Own;
    15 rt_sigreturn Own;
    16 ioctl Fd, Own, Ioctl;
    17 pread64 Fd, writes(1, Size(2));
    18 pwrite64 Fd, reads(1, Size(2));
    19 readv Fd, Vector(1, Out);
    20 writev Fd, Vector(1, In);
    21 access Text(0);
    22 pipe writes(0, LONG);
    23 select writes(1, Bits(0)), writes(2, Bits(0)), writes(3, Bits(0)), writes(4, PAIR);
    24 sched_yield;
    25 mremap Own;
    26 msync;
    27 mincore writes(2, Pages(1));
    28 madvise Own;
    29 shmget;
    30 shmat Own;
    31 shmctl writes(2, Bytes(112));
    32 dup Fd;
    33 dup2 Fd, Own;
    34 pause;
    35 nanosleep reads(0, PAIR), writes(1, PAIR), Span(0);
    36 getitimer writes(1, PAIRS);
    37 alarm;
    38 setitimer reads(1, PAIRS), writes(2, PAIRS);
    39 getpid;
    40 sendfile writes(2, LONG);
    41 socket;
    42 connect reads(1, SOCKADDR);
    43 accept writes(1, SOCKADDR), writes(2, INT);
    44 sendto Fd, reads(1, Size(2)), reads(4, SOCKADDR);
    45 recvfrom Fd, writes(1, Size(2)), writes(4, SOCKADDR), writes(5, INT);
    46 sendmsg Fd, Message(In);
    47 recvmsg Fd, Message(Out);
    48 shutdown;
    49 bind reads(1, SOCKADDR);
    50 listen;
    51 getsockname writes(1, SOCKADDR), writes(2, INT);
    52 getpeername writes(1, SOCKADDR), writes(2, INT);
    53 socketpair writes(3, LONG);
    54 setsockopt reads(3, Times(4, 1)), SocketFilter;
    55 getsockopt writes(3, At(4)), writes(4, INT);
    56 clone Own;
    57 fork Own;
    58 vfork Own;
    59 execve Own;
    60 exit Own;
    61 wait4 writes(1, INT), writes(3, RUSAGE);
    62 kill;
    63 uname writes(0, Bytes(390));
    64 semget;
    65 semop reads(1, Times(2, 6));
    66 semctl Opaque(3);
    67 shmdt;
    68 msgget;
    69 msgsnd reads(1, Plus(2, 8));
    70 msgrcv writes(1, Plus(2, 8));
    71 msgctl writes(2, Bytes(120));
    72 fcntl Fd, writes(2, PAIRS);
    73 flock;
    74 fsync;
    75 fdatasync;
    76 truncate Text(0);
    77 ftruncate Fd;
    78 getdents Clamp(2, 65535), writes(1, Times(2, 1));
    79 getcwd writes(0, UpTo(1, 4));
    80 chdir Text(0);
    81 fchdir;
    82 rename Text(0), Text(1);
    83 mkdir Text(0);
    84 rmdir Text(0);
    85 creat Text(0);
    86 link Text(0), Text(1);
    87 unlink Text(0);
    88 symlink Text(0), Text(1);
    89 readlink Text(0), writes(1, UpTo(2, 4));
    90 chmod Text(0);
    91 fchmod;
    92 chown Text(0);
    93 fchown;
    94 lchown Text(0);
    95 umask;
    96 gettimeofday writes(0, PAIR), writes(1, LONG);
    97 getrlimit writes(1, PAIR);
    98 getrusage writes(1, RUSAGE);
    99 sysinfo writes(0, Bytes(112));
    100 times writes(0, PAIRS);
    101 ptrace Own, writes(2, Bytes(16)), Opaque(3);
    102 getuid;
    103 syslog writes(1, Times(2, 1));
    104 getgid;
    105 setuid Own;
    106 setgid Own;
    107 geteuid;
    108 getegid;
    109 setpgid;
    110 getppid;
    111 getpgrp;
    112 setsid;
    113 setreuid Own;
    114 setregid Own;
    115 getgroups writes(1, Times(0, 4));
    116 setgroups Own, reads(1, Times(0, 4));
    117 setresuid Own;
    118 getresuid writes(0, INT), writes(1, INT), writes(2, INT);
    119 setresgid Own;
    120 getresgid writes(0, INT), writes(1, INT), writes(2, INT);
    121 getpgid;
    122 setfsuid;
    123 setfsgid;
    124 getsid;
    125 capget writes(0, LONG), writes(1, Bytes(24));
    126 capset Own, writes(0, LONG), reads(1, Bytes(24));
    127 rt_sigpending Own, writes(0, LONG);
    128 rt_sigtimedwait Own, writes(1, SIGINFO), reads(2, PAIR), Span(2);
    129 rt_sigqueueinfo reads(2, SIGINFO);
    130 rt_sigsuspend Mask(0);
    131 sigaltstack Own;
    132 utime Text(0), reads(1, PAIR);
    133 mknod Text(0);
    134 uselib Text(0);
    135 personality;
    136 ustat writes(1, PAIRS);
    137 statfs Text(0), writes(1, STATFS);
    138 fstatfs writes(1, STATFS);
    139 sysfs Text(1), writes(2, Bytes(256));
    140 getpriority;
    141 setpriority;
    142 sched_setparam reads(1, INT);
    143 sched_getparam writes(1, INT);
    144 sched_setscheduler reads(2, INT);
    145 sched_getscheduler;
    146 sched_get_priority_max;
    147 sched_get_priority_min;
    148 sched_rr_get_interval writes(1, PAIR);
    149 mlock Own;
    150 munlock Own;
    151 mlockall Own;
    152 munlockall Own;
    153 vhangup;
    154 modify_ldt writes(1, UpTo(2, 64));
    155 pivot_root Own, Text(0), Text(1);
    156 _sysctl;
    157 prctl Own, Opaque(1), Opaque(2), Text(4);
    158 arch_prctl Own, writes(1, LONG);
    159 adjtimex writes(0, TIMEX);
    160 setrlimit reads(1, PAIR);
    161 chroot Own, Text(0);
    162 sync;
    163 acct Text(0);
    164 settimeofday reads(0, PAIR), reads(1, LONG);
    165 mount Text(0), Text(1), Text(2), reads(4, PAGE);
    166 umount2 Text(0);
    167 swapon Text(0);
    168 swapoff Text(0);
    169 reboot Text(3);
    170 sethostname reads(0, Bytes(64));
    171 setdomainname reads(0, Bytes(64));
    172 iopl;
    173 ioperm;
    174 create_module;
    175 init_module reads(0, Size(1)), Text(2);
    176 delete_module Text(0);
    177 get_kernel_syms;
    178 query_module;
    179 quotactl Text(1), writes(3, PAGE);
    180 nfsservctl;
    181 getpmsg;
    182 putpmsg;
    183 afs_syscall;
    184 tuxcall;
    185 security;
    186 gettid;
    187 readahead;
    188 setxattr Text(0), Text(1), reads(2, UpTo(3, 64));
    189 lsetxattr Text(0), Text(1), reads(2, UpTo(3, 64));
    190 fsetxattr Text(1), reads(2, UpTo(3, 64));
    191 getxattr Text(0), Text(1), writes(2, UpTo(3, 64));
    192 lgetxattr Text(0), Text(1), writes(2, UpTo(3, 64));
    193 fgetxattr Text(1), writes(2, UpTo(3, 64));
    194 listxattr Text(0), writes(1, UpTo(2, 64));
    195 llistxattr Text(0), writes(1, UpTo(2, 64));
    196 flistxattr writes(1, UpTo(2, 64));
    197 removexattr Text(0), Text(1);
    198 lremovexattr Text(0), Text(1);
    199 fremovexattr Text(1);
    200 tkill;
    201 time writes(0, LONG);
    202 futex writes(0, INT);
    203 sched_setaffinity reads(2, UpTo(1, 4));
    204 sched_getaffinity writes(2, UpTo(1, 4));
    205 set_thread_area writes(0, PAIR);
    206 io_setup Own, writes(1, LONG);
    207 io_destroy Own;
    208 io_getevents writes(3, Times(2, 32)), reads(4, PAIR), Span(4);
    209 io_submit Requests;
    210 io_cancel reads(1, Bytes(64)), writes(2, PAIRS);
    211 get_thread_area writes(0, PAIR);
    212 lookup_dcookie;
    213 epoll_create;
    214 epoll_ctl_old;
    215 epoll_wait_old;
    216 remap_file_pages;
    217 getdents64 Clamp(2, 65535), writes(1, Times(2, 1));
    218 set_tid_address Own;
    219 restart_syscall;
    220 semtimedop reads(1, Times(2, 6)), reads(3, PAIR), Span(3);
    221 fadvise64;
    222 timer_create reads(1, SIGEVENT), writes(2, INT);
    223 timer_settime reads(2, PAIRS), writes(3, PAIRS);
    224 timer_gettime writes(1, PAIRS);
    225 timer_getoverrun;
    226 timer_delete;
    227 clock_settime reads(1, PAIR);
    228 clock_gettime writes(1, PAIR);
    229 clock_getres writes(1, PAIR);
    230 clock_nanosleep reads(2, PAIR), writes(3, PAIR), Span(2);
    231 exit_group Own;
    232 epoll_wait Clamp(2, 1024), writes(1, Times(2, 12)), Millis(3);
    233 epoll_ctl reads(3, Bytes(12));
    234 tgkill;
    235 utimes Text(0), reads(1, PAIRS);
    236 vserver;
    237 mbind reads(3, Bits(4));
    238 set_mempolicy reads(1, Bits(2));
    239 get_mempolicy writes(0, INT), writes(1, Bits(2)), reads(3, Bytes(1));
    240 mq_open Text(0), reads(3, MQ_ATTR);
    241 mq_unlink Text(0);
    242 mq_timedsend reads(1, Plus(2, 0)), reads(4, PAIR);
    243 mq_timedreceive writes(1, Plus(2, 0)), writes(3, INT), reads(4, PAIR);
    244 mq_notify Opaque(1);
    245 mq_getsetattr reads(1, MQ_ATTR), writes(2, MQ_ATTR);
    246 kexec_load Opaque(2);
    247 waitid writes(2, SIGINFO), writes(4, RUSAGE);
    248 add_key Text(0), Text(1), reads(2, UpTo(3, 1024));
    249 request_key Text(0), Text(1), Text(2);
    250 keyctl Opaque(1), Opaque(2), Opaque(3), Opaque(4);
    251 ioprio_set;
    252 ioprio_get;
    253 inotify_init;
    254 inotify_add_watch Text(1);
    255 inotify_rm_watch;
    256 migrate_pages reads(2, Bits(1)), reads(3, Bits(1));
    257 openat Text(1);
    258 mkdirat Text(1);
    259 mknodat Text(1);
    260 fchownat Text(1);
    261 futimesat Text(1), reads(2, PAIRS);
    262 newfstatat Fd, Text(1), writes(2, STAT);
    263 unlinkat Text(1);
    264 renameat Text(1), Text(3);
    265 linkat Text(1), Text(3);
    266 symlinkat Text(0), Text(2);
    267 readlinkat Text(1), writes(2, UpTo(3, 4));
    268 fchmodat Text(1);
    269 faccessat Text(1);
    270 pselect6 writes(1, Bits(0)), writes(2, Bits(0)), writes(3, Bits(0)), writes(4, PAIR), reads(5, PAIR), MaskPair(5);
    271 ppoll writes(0, Times(1, 8)), writes(2, PAIR), Mask(3);
    272 unshare Own;
    273 set_robust_list Own;
    274 get_robust_list writes(1, LONG), writes(2, LONG);
    275 splice writes(1, LONG), writes(3, LONG);
    276 tee;
    277 sync_file_range;
    278 vmsplice Vector(1, Out);
    279 move_pages reads(2, Times(1, 8)), reads(3, Times(1, 4)), writes(4, Times(1, 4));
    280 utimensat Text(1), reads(2, PAIRS);
    281 epoll_pwait Clamp(2, 1024), writes(1, Times(2, 12)), Millis(3), Mask(4);
    282 signalfd Own;
    283 timerfd_create;
    284 eventfd;
    285 fallocate;
    286 timerfd_settime reads(2, PAIRS), writes(3, PAIRS);
    287 timerfd_gettime writes(1, PAIRS);
    288 accept4 writes(1, SOCKADDR), writes(2, INT);
    289 signalfd4 Own;
    290 eventfd2;
    291 epoll_create1;
    292 dup3 Fd, Own;
    293 pipe2 writes(0, LONG);
    294 inotify_init1;
    295 preadv Fd, Vector(1, Out);
    296 pwritev Fd, Vector(1, In);
    297 rt_tgsigqueueinfo reads(3, SIGINFO);
    298 perf_event_open writes(0, PAGE), Opaque(0);
    299 recvmmsg Messages(Out), writes(4, PAIR);
    300 fanotify_init;
    301 fanotify_mark Text(4);
    302 prlimit64 reads(2, PAIR), writes(3, PAIR);
    303 name_to_handle_at Text(1), writes(2, Bytes(136)), writes(3, LONG);
    304 open_by_handle_at reads(1, Bytes(136));
    305 clock_adjtime writes(1, TIMEX);
    306 syncfs;
    307 sendmmsg Messages(In);
    308 setns Own;
    309 getcpu writes(0, INT), writes(1, INT);
    310 process_vm_readv Vector(1, Out), reads(3, Times(4, 16));
    311 process_vm_writev Vector(1, In), reads(3, Times(4, 16));
    312 kcmp reads(4, Bytes(12));
    313 finit_module Text(1);
    314 sched_setattr writes(1, PAGE);
    315 sched_getattr writes(1, UpTo(2, 4));
    316 renameat2 Text(1), Text(3);
    317 seccomp Own, Opaque(2);
    318 getrandom writes(0, Size(1));
    319 memfd_create Text(0);
    320 kexec_file_load reads(3, UpTo(2, 64));
    321 bpf writes(1, UpTo(2, 4)), Opaque(1);
    322 execveat Own;
    323 userfaultfd;
    324 membarrier;
    325 mlock2 Own;
    326 copy_file_range writes(1, LONG), writes(3, LONG);
    327 preadv2 Fd, Vector(1, Out);
    328 pwritev2 Fd, Vector(1, In);
    329 pkey_mprotect Own;
    330 pkey_alloc Own;
    331 pkey_free;
    332 statx Fd, Text(1), writes(4, Bytes(256));
    333 io_pgetevents writes(3, Times(2, 32)), reads(4, PAIR), Span(4), reads(5, PAIR), MaskPair(5);
    334 rseq Own;
    335 uretprobe;
    336 uprobe;
    424 pidfd_send_signal reads(2, SIGINFO);
    425 io_uring_setup Own, writes(1, Bytes(120));
    426 io_uring_enter Opaque(4), Mask(4);
    427 io_uring_register Own, Opaque(2);
    428 open_tree Text(1);
    429 move_mount Text(1), Text(3);
    430 fsopen Text(0);
    431 fsconfig Text(2), Text(3), reads(3, Times(4, 1));
    432 fsmount;
    433 fspick Text(1);
    434 pidfd_open;
    435 clone3 Own;
    436 close_range Own;
    437 openat2 Text(1), reads(2, UpTo(3, 4));
    438 pidfd_getfd;
    439 faccessat2 Text(1);
    440 process_madvise Own, reads(1, Times(2, 16));
    441 epoll_pwait2 Clamp(2, 1024), writes(1, Times(2, 12)), reads(3, PAIR), Span(3), Mask(4);
    442 mount_setattr Text(1), reads(3, UpTo(4, 4));
    443 quotactl_fd writes(3, PAGE);
    444 landlock_create_ruleset reads(0, UpTo(1, 4));
    445 landlock_add_rule reads(2, PAIR);
    446 landlock_restrict_self Own;
    447 memfd_secret;
    448 process_mrelease;
    449 futex_waitv Futexes(0, Times(1, 24)), reads(3, PAIR);
    450 set_mempolicy_home_node;
    451 cachestat reads(1, PAIR), writes(2, Bytes(40));
    452 fchmodat2 Text(1);
    453 map_shadow_stack;
    454 futex_wake writes(0, LONG);
    455 futex_wait writes(0, LONG), reads(4, PAIR);
    456 futex_requeue Futexes(0, Bytes(48));
    457 statmount reads(0, PAGE), writes(1, UpTo(2, 1024));
    458 listmount reads(0, PAGE), writes(1, Times(2, 8));
    459 lsm_get_self_attr writes(1, At(2)), writes(2, INT);
    460 lsm_set_self_attr reads(1, UpTo(2, 4));
    461 lsm_list_modules writes(0, At(1)), writes(1, INT);
    462 mseal Own;
    463 setxattrat Text(1), Text(3), Opaque(4);
    464 getxattrat Text(1), Text(3), Opaque(4);
    465 listxattrat Text(1), writes(3, UpTo(4, 64));
    466 removexattrat Text(1), Text(3);
    467 open_tree_attr Text(1), reads(3, UpTo(4, 4));
    468 file_getattr Text(1), writes(2, UpTo(3, 4));
    469 file_setattr Text(1), reads(2, UpTo(3, 4));
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn every_call_in_the_kernels_headers_has_its_row() {
        let listing = ["-E", "-dM", "-include", "asm/unistd.h", "-xc", "/dev/null"];
        let macros = Command::new("cc")
            .args(listing)
            .output()
            .expect("a C compiler, which Rust needs too")
            .stdout;
        let macros = String::from_utf8(macros).unwrap();
        let calls: Vec<(usize, &str)> = macros
            .lines()
            .filter_map(|line| line.strip_prefix("#define __NR_")?.split_once(' '))
            .map(|(name, number)| (number.parse().unwrap(), name))
            .collect();
        let missing: Vec<_> = calls.iter().filter(|call| !NAMES.contains(call)).collect();
        assert!(calls.len() > 300 && missing.is_empty(), "the table lacks {missing:?}");
    }
}
