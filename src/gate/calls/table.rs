//! Every system call: its handler, and the memory that the kernel touches in it.
//!
//! A row reads `name => handler [shape];`. One that names no handler has [`plain::make`]. A shape may name
//! more than is touched, which costs only time. If it names less, the call fails with EFAULT on an absent page.

use libc::{
    epoll_event, flock, gid_t, iocb, itimerspec, itimerval, mq_attr, msqid_ds, off_t, pollfd,
    rlimit, rusage, sembuf, shmid_ds, sigevent, siginfo_t, sockaddr_storage, stat, statfs, statx,
    sysinfo, time_t, timespec, timeval, timex, tms, utimbuf, utsname,
};

use super::call::Call;
use super::shape::Arg::{self, *};
use super::shape::Buffers::*;
use super::shape::Direction::*;
use super::shape::Len::{self, *};
use super::shape::Restart::*;
use super::shape::Shape;
use super::shape::Timeout::*;
use super::structs::*;
use super::{
    aio, clone, credentials, descriptors, devices, exec, exit, futex, io_uring, listing, mapping,
    paths, plain, prctl, ptrace, registered, select, shared, signal, transfer,
};
use crate::gate::arch::Sysno;
use crate::gate::routes::Routing;

/// It returns what the program is to get, or `RESTART`.
pub type Handler = fn(Call) -> isize;

#[derive(Clone, Copy)]
struct Row {
    number: Sysno,
    shape: Shape,
    handler: Option<Handler>,
}

/// Builds a table by number, with `$other` where there is no row.
macro_rules! column {
    ($other:expr, |$row:ident| $value:expr) => {{
        let (mut column, mut index) = ([$other; Sysno::LIMIT], 0);
        while index < ROWS.len() {
            let $row = ROWS[index];
            if $row.number.exists() {
                column[$row.number as usize] = $value;
            }
            index += 1;
        }
        column
    }};
}

// The loader writes to every page that has a function's address, so the handlers are kept apart.
static SHAPES: [Option<(Sysno, Shape)>; Sysno::LIMIT] =
    column!(None, |row| Some((row.number, row.shape)));
static HANDLERS: [Option<Handler>; Sysno::LIMIT] = column!(None, |row| row.handler);
pub static ROUTINGS: [Routing; Sysno::LIMIT] =
    column!(Shape::new(&[Always]).routing(), |row| row.shape.routing());

/// `None` for a number that the table lacks.
#[inline]
pub fn row(number: usize) -> Option<(Sysno, &'static Shape, Handler)> {
    let (call, shape) = SHAPES.get(number)?.as_ref()?;
    Some((*call, shape, HANDLERS[number].unwrap_or(plain::make)))
}

/// The kernel reads so much.
const fn reads(argument: u8, len: Len) -> Arg {
    Memory(argument, len, In)
}

/// It writes so much, and may read it too.
const fn writes(argument: u8, len: Len) -> Arg {
    Memory(argument, len, Out)
}

const fn one<T>() -> Len {
    assert!(size_of::<T>() <= u16::MAX as usize);
    Bytes(size_of::<T>() as u16)
}

/// As many as an argument says.
const fn array<T>(count: u8) -> Len {
    Elements(count, size_of::<T>() as u16)
}

const INT: Len = one::<i32>();
const TIMESPEC: Len = one::<timespec>();
const SOCKADDR: Len = one::<sockaddr_storage>();

macro_rules! rows {
    (@handler) => { None };
    (@handler $($handler:ident)::+) => { Some($($handler)::+) };
    ($($name:ident $(=> $($handler:ident)::+)? $([$($fact:expr),* $(,)?])?;)+) => {
        const ROWS: &[Row] = &[$(Row {
            number: Sysno::$name,
            shape: Shape::new(&[$($($fact),*)?]),
            handler: rows!(@handler $($($handler)::+)?),
        }),+];
    };
}

rows! {
    read => transfer::read [Fd, Data(Flat(1), Out)];
    write => transfer::run [Fd, Data(Flat(1), In)];
    open => paths::open [Always, Text(0)];
    close => shared::descriptors::close [Fd, Restarts(OnlyIfNotBegun)];
    stat => paths::stat [MayShare, Text(0), writes(1, one::<stat>()), MayNameProgram];
    fstat => shared::descriptors::fstat [Fd, writes(1, one::<stat>())];
    lstat => paths::stat [MayShare, Text(0), writes(1, one::<stat>())];
    poll [writes(0, array::<pollfd>(1)), Waits(Millis(2))];
    lseek [Fd];
    mmap => shared::mapping::mmap [Always, MakesMappings];
    mprotect => mapping::mprotect [Always, MakesMappings];
    munmap => mapping::munmap [Always, MakesMappings];
    brk => mapping::brk [Always];
    rt_sigaction => signal::sigaction [Always];
    rt_sigprocmask => signal::sigprocmask [Always];
    rt_sigreturn => signal::sigreturn [Always];
    ioctl => devices::ioctl [Fd, Always, Ioctl];
    pread64 => transfer::run [Fd, Data(Flat(1), Out), Offset(3)];
    pwrite64 => transfer::run [Fd, Data(Flat(1), In), Offset(3)];
    readv => transfer::run [Fd, Data(Vectored(1), Out)];
    writev => transfer::run [Fd, Data(Vectored(1), In)];
    access => paths::follow [Text(0), MayNameProgram];
    pipe [writes(0, one::<fd_pair>())];
    select => select::select [
        writes(1, Bits(0)), writes(2, Bits(0)), writes(3, Bits(0)), writes(4, one::<timeval>()),
    ];
    sched_yield;
    mremap => mapping::mremap [Always, MakesMappings];
    msync;
    mincore [writes(2, Pages(1))];
    madvise => mapping::madvise [Always, MakesMappings];
    shmget => shared::segments::shmget [Always];
    shmat => shared::segments::shmat [Always, MakesMappings];
    shmctl => shared::segments::shmctl [Always, writes(2, one::<shmid_ds>())];
    dup => shared::descriptors::dup [Fd];
    dup2 => descriptors::dup2 [Fd, Always];
    pause [MayBeLast];
    nanosleep [reads(0, TIMESPEC), writes(1, TIMESPEC), Waits(Timespec(0))];
    getitimer [writes(1, one::<itimerval>())];
    alarm;
    setitimer [reads(1, one::<itimerval>()), writes(2, one::<itimerval>())];
    getpid;
    sendfile => shared::writes::sendfile [Fd, writes(2, one::<off_t>())];
    socket;
    connect [Fd, reads(1, SOCKADDR)];
    accept [Fd, writes(1, SOCKADDR), writes(2, INT)];
    sendto => transfer::run [Fd, Data(Flat(1), In), SocketFlags(3), reads(4, SOCKADDR)];
    recvfrom => transfer::run [
        Fd, Data(Flat(1), Out), SocketFlags(3), writes(4, SOCKADDR), writes(5, INT),
    ];
    sendmsg => shared::rights::sendmsg [Fd, MayShare, Data(Message(1), In), SocketFlags(2)];
    recvmsg => shared::rights::recvmsg [Fd, Always, Data(Message(1), Out), SocketFlags(2)];
    shutdown [Fd];
    bind [Fd, reads(1, SOCKADDR)];
    listen [Fd];
    getsockname [Fd, writes(1, SOCKADDR), writes(2, INT)];
    getpeername [Fd, writes(1, SOCKADDR), writes(2, INT)];
    socketpair [writes(3, one::<fd_pair>())];
    setsockopt [Fd, SocketOption(array::<u8>(4), In)];
    getsockopt [Fd, writes(4, INT), SocketOption(StoredAt(4), Out)];
    clone => clone::clone [Always, MakesMappings];
    fork => clone::fork [Always];
    vfork => clone::vfork [Always, MakesMappings];
    execve => exec::execve [Always];
    exit => exit::thread [Always];
    wait4 [writes(1, INT), writes(3, one::<rusage>())];
    kill [MayBeLast];
    uname [writes(0, one::<utsname>())];
    semget;
    semop [reads(1, array::<sembuf>(2))];
    semctl [Opaque(3)];
    shmdt => shared::segments::shmdt [Always];
    msgget;
    msgsnd [reads(1, Plus(2, 8))];
    msgrcv [Results(1, Plus(2, 8))];
    msgctl [writes(2, one::<msqid_ds>())];
    fcntl => shared::descriptors::fcntl [Fd, writes(2, one::<flock>())];
    flock [Fd, MayBeLast];
    fsync => shared::descriptors::fsync [Fd];
    fdatasync => shared::descriptors::fsync [Fd];
    truncate => shared::names::truncate [Always, Text(0)];
    ftruncate => shared::writes::ftruncate [Fd];
    getdents [Fd, Clamp(2, 65535), writes(1, array::<u8>(2))];
    getcwd [writes(0, AtMostKib(1, 4))];
    chdir [Text(0)];
    fchdir [Fd];
    rename [Text(0), Text(1)];
    mkdir [Text(0)];
    rmdir [Text(0)];
    creat => paths::open [Always, Text(0)];
    link [Text(0), Text(1)];
    unlink [Text(0)];
    symlink [Text(0), Text(1)];
    readlink => paths::readlink [Always, Text(0), writes(1, AtMostKib(2, 4))];
    chmod => shared::names::on_placeholder [MayShare, Text(0)];
    fchmod => shared::descriptors::fchmod [Fd];
    chown => shared::names::on_placeholder [MayShare, Text(0)];
    fchown => shared::descriptors::fchown [Fd];
    lchown [Text(0)];
    umask;
    gettimeofday [writes(0, one::<timeval>()), writes(1, one::<timezone>())];
    getrlimit => descriptors::getrlimit [Always, writes(1, one::<rlimit>())];
    getrusage [writes(1, one::<rusage>())];
    sysinfo [writes(0, one::<sysinfo>())];
    times [writes(0, one::<tms>())];
    ptrace => ptrace::ptrace [Always, writes(2, one::<ptrace_peeksiginfo_args>()), Opaque(3)];
    getuid;
    syslog [writes(1, array::<u8>(2))];
    getgid;
    setuid => credentials::user [Always];
    setgid => credentials::inherited [Always];
    geteuid;
    getegid;
    setpgid;
    getppid;
    getpgrp;
    setsid;
    setreuid => credentials::user [Always];
    setregid => credentials::inherited [Always];
    getgroups [Results(1, array::<gid_t>(0))];
    setgroups => credentials::inherited [Always, reads(1, array::<gid_t>(0))];
    setresuid => credentials::user [Always];
    getresuid [writes(0, INT), writes(1, INT), writes(2, INT)];
    setresgid => credentials::inherited [Always];
    getresgid [writes(0, INT), writes(1, INT), writes(2, INT)];
    getpgid;
    setfsuid;
    setfsgid;
    getsid;
    capget [writes(0, one::<cap_user_header>()), writes(1, one::<cap_user_data>())];
    capset => credentials::user [
        Always, writes(0, one::<cap_user_header>()), reads(1, one::<cap_user_data>()),
    ];
    rt_sigpending => signal::sigpending [Always, writes(0, one::<sigset>())];
    rt_sigtimedwait => signal::sigtimedwait [
        Always, writes(1, one::<siginfo_t>()), reads(2, TIMESPEC), Waits(Timespec(2)),
    ];
    rt_sigqueueinfo [reads(2, one::<siginfo_t>())];
    rt_sigsuspend [Mask(0)];
    sigaltstack => signal::sigaltstack [Always];
    utime => shared::names::on_disk_file [MayShare, Text(0), reads(1, one::<utimbuf>())];
    mknod [Text(0)];
    uselib [Text(0)];
    personality;
    ustat [writes(1, one::<ustat>())];
    statfs => paths::statfs [MayShare, Text(0), writes(1, one::<statfs>()), MayNameProgram];
    fstatfs => shared::descriptors::fstatfs [Fd, writes(1, one::<statfs>())];
    sysfs [Text(1), writes(2, one::<file_system_name>())];
    getpriority;
    setpriority;
    sched_setparam [reads(1, INT)];
    sched_getparam [writes(1, INT)];
    sched_setscheduler [reads(2, INT)];
    sched_getscheduler;
    sched_get_priority_max;
    sched_get_priority_min;
    sched_rr_get_interval [writes(1, TIMESPEC)];
    mlock => mapping::mlock [Always];
    munlock => mapping::munlock [Always];
    mlockall => mapping::mlockall [Always];
    munlockall => mapping::munlockall [Always];
    vhangup;
    modify_ldt [writes(1, AtMostKib(2, 64))];
    pivot_root => credentials::files [Always, Text(0), Text(1)];
    _sysctl;
    prctl => prctl::prctl [Always, Opaque(1), Opaque(2), Opaque(4)];
    arch_prctl => prctl::arch_prctl [Always, writes(1, one::<usize>())];
    adjtimex [writes(0, one::<timex>())];
    setrlimit => descriptors::setrlimit [Always, reads(1, one::<rlimit>())];
    chroot => credentials::files [Always, Text(0)];
    sync;
    acct [Text(0)];
    settimeofday [reads(0, one::<timeval>()), reads(1, one::<timezone>())];
    mount [Text(0), Text(1), Text(2), reads(4, one::<extensible>())];
    umount2 [Text(0)];
    swapon [Text(0)];
    swapoff [Text(0)];
    reboot [Text(3)];
    sethostname [reads(0, one::<host_name>())];
    setdomainname [reads(0, one::<host_name>())];
    iopl;
    ioperm;
    create_module;
    init_module [reads(0, Size(1)), Text(2)];
    delete_module [Text(0)];
    get_kernel_syms;
    query_module;
    quotactl [Text(1), writes(3, one::<extensible>())];
    nfsservctl;
    getpmsg;
    putpmsg;
    afs_syscall;
    tuxcall;
    security;
    gettid;
    readahead [Fd];
    setxattr [Text(0), Text(1), reads(2, AtMostKib(3, 64))];
    lsetxattr [Text(0), Text(1), reads(2, AtMostKib(3, 64))];
    fsetxattr [Fd, Text(1), reads(2, AtMostKib(3, 64))];
    getxattr => paths::follow [Text(0), Text(1), Results(2, AtMostKib(3, 64)), MayNameProgram];
    lgetxattr [Text(0), Text(1), Results(2, AtMostKib(3, 64))];
    fgetxattr [Fd, Text(1), Results(2, AtMostKib(3, 64))];
    listxattr => paths::follow [Text(0), Results(1, AtMostKib(2, 64)), MayNameProgram];
    llistxattr [Text(0), Results(1, AtMostKib(2, 64))];
    flistxattr [Fd, Results(1, AtMostKib(2, 64))];
    removexattr [Text(0), Text(1)];
    lremovexattr [Text(0), Text(1)];
    fremovexattr [Fd, Text(1)];
    tkill [MayBeLast];
    time [writes(0, one::<time_t>())];
    futex => futex::futex [writes(0, INT), Restarts(AsSpuriousWakeUp)];
    sched_setaffinity [reads(2, AtMostKib(1, 4))];
    sched_getaffinity [writes(2, AtMostKib(1, 4))];
    set_thread_area [writes(0, one::<user_desc>())];
    io_setup => aio::setup [Always, writes(1, one::<usize>())];
    io_destroy => aio::destroy [Always];
    io_getevents => aio::get_events [
        Results(3, array::<io_event>(2)), reads(4, TIMESPEC), Waits(Timespec(4)),
    ];
    io_submit => aio::submit [AioRequests(2)];
    io_cancel [reads(1, one::<iocb>()), writes(2, one::<io_event>())];
    get_thread_area [writes(0, one::<user_desc>())];
    lookup_dcookie;
    epoll_create;
    epoll_ctl_old;
    epoll_wait_old;
    remap_file_pages;
    getdents64 => listing::getdents64 [Fd, MayShare, Clamp(2, 65535), writes(1, array::<u8>(2))];
    set_tid_address => registered::set_tid_address [Always];
    restart_syscall;
    semtimedop [reads(1, array::<sembuf>(2)), reads(3, TIMESPEC), Waits(Timespec(3))];
    fadvise64 [Fd];
    timer_create [reads(1, one::<sigevent>()), writes(2, INT)];
    timer_settime [reads(2, one::<itimerspec>()), writes(3, one::<itimerspec>())];
    timer_gettime [writes(1, one::<itimerspec>())];
    timer_getoverrun;
    timer_delete;
    clock_settime [reads(1, TIMESPEC)];
    clock_gettime [writes(1, TIMESPEC)];
    clock_getres [writes(1, TIMESPEC)];
    clock_nanosleep [reads(2, TIMESPEC), writes(3, TIMESPEC), Waits(TimespecUnlessAbsolute(2, 1))];
    exit_group => exit::group [Always];
    epoll_wait [Fd, Clamp(2, 1024), writes(1, array::<epoll_event>(2)), Waits(Millis(3))];
    epoll_ctl [Fd, reads(3, one::<epoll_event>())];
    tgkill [MayBeLast];
    utimes => shared::names::on_disk_file [MayShare, Text(0), reads(1, one::<timeval_pair>())];
    vserver;
    mbind [reads(3, Bits(4))];
    set_mempolicy [reads(1, Bits(2))];
    get_mempolicy [writes(0, INT), writes(1, Bits(2)), reads(3, one::<u8>())];
    mq_open [Text(0), reads(3, one::<mq_attr>())];
    mq_unlink [Text(0)];
    mq_timedsend [reads(1, Plus(2, 0)), reads(4, TIMESPEC)];
    mq_timedreceive [Results(1, Plus(2, 0)), writes(3, INT), reads(4, TIMESPEC)];
    mq_notify [Opaque(1)];
    mq_getsetattr [reads(1, one::<mq_attr>()), writes(2, one::<mq_attr>())];
    kexec_load [Opaque(2)];
    waitid [writes(2, one::<siginfo_t>()), writes(4, one::<rusage>())];
    add_key [Text(0), Text(1), reads(2, AtMostKib(3, 1024))];
    request_key [Text(0), Text(1), Text(2)];
    keyctl [Opaque(1), Opaque(2), Opaque(3), Opaque(4)];
    ioprio_set;
    ioprio_get;
    inotify_init;
    inotify_add_watch [Text(1)];
    inotify_rm_watch;
    migrate_pages [reads(2, Bits(1)), reads(3, Bits(1))];
    openat => paths::open [Always, Text(1)];
    mkdirat [Text(1)];
    mknodat [Text(1)];
    fchownat => shared::names::on_placeholder [MayShare, Text(1), PathFlags(4)];
    futimesat [Text(1), reads(2, one::<timeval_pair>())];
    newfstatat => paths::newfstatat [Fd, MayShare, Text(1), writes(2, one::<stat>()), MayNameProgram];
    unlinkat [Text(1)];
    renameat [Text(1), Text(3)];
    linkat => paths::linkat [MayShare, Text(1), Text(3), MayNameProgram];
    symlinkat [Text(0), Text(2)];
    readlinkat => paths::readlink [Always, Text(1), writes(2, AtMostKib(3, 4))];
    fchmodat => shared::names::on_placeholder [MayShare, Text(1)];
    faccessat => paths::follow [Text(1), MayNameProgram];
    pselect6 => select::select [
        writes(1, Bits(0)), writes(2, Bits(0)), writes(3, Bits(0)), writes(4, TIMESPEC),
        reads(5, one::<sigset_argpack>()), MaskPair(5),
    ];
    ppoll [writes(0, array::<pollfd>(1)), writes(2, TIMESPEC), Mask(3)];
    unshare => credentials::unshare [Always];
    set_robust_list => registered::set_robust_list [Always];
    get_robust_list [writes(1, one::<usize>()), writes(2, one::<usize>())];
    splice => shared::writes::splice [
        Fd, MayShare, writes(1, one::<off_t>()), writes(3, one::<off_t>()),
    ];
    tee [Fd];
    sync_file_range [Fd];
    vmsplice => transfer::run [Data(Vectored(1), Out), EitherDirection];
    move_pages [reads(2, array::<usize>(1)), reads(3, array::<i32>(1)), writes(4, array::<i32>(1))];
    utimensat => shared::names::on_disk_file [
        MayShare, Text(1), reads(2, one::<timespec_pair>()), PathFlags(3),
    ];
    epoll_pwait [Fd, Clamp(2, 1024), writes(1, array::<epoll_event>(2)), Waits(Millis(3)), Mask(4)];
    signalfd => signal::signalfd [Always];
    timerfd_create;
    eventfd;
    fallocate => shared::writes::fallocate [Fd];
    timerfd_settime [reads(2, one::<itimerspec>()), writes(3, one::<itimerspec>())];
    timerfd_gettime [writes(1, one::<itimerspec>())];
    accept4 [Fd, writes(1, SOCKADDR), writes(2, INT)];
    signalfd4 => signal::signalfd [Always];
    eventfd2;
    epoll_create1;
    dup3 => descriptors::dup2 [Fd, Always];
    pipe2 [writes(0, one::<fd_pair>())];
    inotify_init1;
    preadv => transfer::run [Fd, Data(Vectored(1), Out), Offset(3)];
    pwritev => transfer::run [Fd, Data(Vectored(1), In), Offset(3)];
    rt_tgsigqueueinfo [reads(3, one::<siginfo_t>())];
    perf_event_open [writes(0, one::<extensible>()), Opaque(0)];
    recvmmsg => transfer::batch::receive [Fd, Messages(1, Out), writes(4, TIMESPEC)];
    fanotify_init;
    fanotify_mark [Text(4)];
    prlimit64 => descriptors::prlimit [Always, reads(2, one::<rlimit>()), writes(3, one::<rlimit>())];
    name_to_handle_at [Text(1), writes(2, one::<file_handle>()), writes(3, one::<u64>())];
    open_by_handle_at [reads(1, one::<file_handle>())];
    clock_adjtime [writes(1, one::<timex>())];
    syncfs [Fd];
    sendmmsg => transfer::batch::send [Fd, Messages(1, In)];
    setns => credentials::setns [Always];
    getcpu [writes(0, INT), writes(1, INT)];
    process_vm_readv => transfer::process_vm::read [
        Always, Data(Vectored(1), Out), reads(3, array::<iovec>(4)),
    ];
    process_vm_writev => transfer::process_vm::write [
        Always, Data(Vectored(1), In), reads(3, array::<iovec>(4)),
    ];
    kcmp [reads(4, one::<kcmp_epoll_slot>())];
    finit_module [Text(1)];
    sched_setattr [writes(1, one::<extensible>())];
    sched_getattr [writes(1, AtMostKib(2, 4))];
    renameat2 [Text(1), Text(3)];
    seccomp => prctl::seccomp [Always, Opaque(2)];
    getrandom => transfer::run [Data(Flat(0), Out)];
    memfd_create => shared::descriptors::memfd_create [Always, Text(0)];
    kexec_file_load [reads(3, AtMostKib(2, 64))];
    bpf [writes(1, AtMostKib(2, 4)), Opaque(1)];
    execveat => exec::execveat [Always];
    userfaultfd;
    membarrier;
    mlock2 => mapping::mlock2 [Always];
    copy_file_range => shared::writes::splice [
        Fd, MayShare, writes(1, one::<off_t>()), writes(3, one::<off_t>()),
    ];
    preadv2 => transfer::run [Fd, Data(Vectored(1), Out), Offset(3), FileFlags(5)];
    pwritev2 => transfer::run [Fd, Data(Vectored(1), In), Offset(3), FileFlags(5)];
    pkey_mprotect => mapping::pkey_mprotect [Always, MakesMappings];
    pkey_alloc => mapping::pkey_alloc [Always];
    pkey_free;
    statx => paths::statx [Fd, MayShare, Text(1), writes(4, one::<statx>()), MayNameProgram];
    io_pgetevents => aio::get_events [
        Results(3, array::<io_event>(2)), reads(4, TIMESPEC), Waits(Timespec(4)),
        reads(5, one::<sigset_argpack>()), MaskPair(5),
    ];
    rseq => registered::structure [Always];
    uretprobe;
    uprobe;
    pidfd_send_signal [reads(2, one::<siginfo_t>())];
    io_uring_setup => io_uring::setup [Always, writes(1, one::<io_uring_params>())];
    io_uring_enter => io_uring::enter [Opaque(4), Mask(4)];
    io_uring_register => io_uring::register [Always, Opaque(2)];
    open_tree [Text(1)];
    move_mount [Text(1), Text(3)];
    fsopen [Text(0)];
    fsconfig [Text(2), Text(3), reads(3, array::<u8>(4))];
    fsmount;
    fspick [Text(1)];
    pidfd_open;
    clone3 => clone::clone3 [Always, MakesMappings];
    close_range => descriptors::close_range [Always];
    openat2 => paths::open [Always, Text(1), reads(2, AtMostKib(3, 4))];
    pidfd_getfd => shared::descriptors::pidfd_getfd [Always];
    faccessat2 => paths::follow [Text(1), MayNameProgram];
    process_madvise => mapping::process_madvise [Always, reads(1, array::<iovec>(2))];
    epoll_pwait2 [
        Clamp(2, 1024), writes(1, array::<epoll_event>(2)), reads(3, TIMESPEC),
        Waits(Timespec(3)), Mask(4),
    ];
    mount_setattr [Text(1), reads(3, AtMostKib(4, 4))];
    quotactl_fd [writes(3, one::<extensible>())];
    landlock_create_ruleset [reads(0, AtMostKib(1, 4))];
    landlock_add_rule [reads(2, one::<landlock_net_port_attr>())];
    landlock_restrict_self => credentials::files [Always];
    memfd_secret;
    process_mrelease;
    futex_waitv [Futexes(0, array::<futex_waitv>(1)), reads(3, TIMESPEC)];
    set_mempolicy_home_node;
    cachestat [reads(1, one::<cachestat_range>()), writes(2, one::<cachestat>())];
    fchmodat2 => shared::names::on_placeholder [MayShare, Text(1), PathFlags(3)];
    map_shadow_stack;
    futex_wake [writes(0, one::<usize>())];
    futex_wait [writes(0, one::<usize>()), reads(4, TIMESPEC)];
    futex_requeue [Futexes(0, one::<[futex_waitv; 2]>())];
    statmount [reads(0, one::<extensible>()), writes(1, AtMostKib(2, 1024))];
    listmount [reads(0, one::<extensible>()), Results(1, array::<u64>(2))];
    lsm_get_self_attr [writes(1, StoredAt(2)), writes(2, INT)];
    lsm_set_self_attr [reads(1, AtMostKib(2, 4))];
    lsm_list_modules [writes(0, StoredAt(1)), writes(1, INT)];
    mseal => mapping::mseal [Always];
    setxattrat [Text(1), Text(3), Opaque(4)];
    getxattrat [Text(1), Text(3), Opaque(4)];
    listxattrat [Text(1), Results(3, AtMostKib(4, 64))];
    removexattrat [Text(1), Text(3)];
    open_tree_attr [Text(1), reads(3, AtMostKib(4, 4))];
    file_getattr [Text(1), writes(2, AtMostKib(3, 4))];
    file_setattr [Text(1), reads(2, AtMostKib(3, 4))];
    listns [reads(0, one::<extensible>()), Results(1, array::<u64>(2))];
    rseq_slice_yield;
    fchroot => credentials::files [Always];
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_call_has_one_row_and_no_other_number_has_any() {
        assert_eq!(ROWS.len(), Sysno::ALL.len());
        let found: Vec<_> = (0..1 << 16).filter_map(row).map(|(call, ..)| call).collect();
        assert!(Sysno::ALL.iter().all(|call| found.contains(call) == call.exists()));
    }

    #[test]
    fn a_row_says_nothing_that_would_go_unread() {
        for Row { number, shape, handler } in ROWS {
            let facts: Vec<Arg> = shape.iter().collect();
            assert!(!facts.iter().skip(1).any(|fact| *fact == Fd), "{number:?}");
            let is_seen = facts.contains(&Always) || facts.contains(&MayShare);
            assert!(!is_seen || handler.is_some(), "{number:?}");
            let data = facts.iter().position(|fact| matches!(fact, Data(..)));
            let first_detail = facts.iter().position(|fact| {
                matches!(fact, EitherDirection | Offset(_) | SocketFlags(_) | FileFlags(_))
            });
            assert!(first_detail.is_none_or(|at| data.is_some_and(|it| it < at)), "{number:?}");
            assert!(data.is_none() || handler.is_some(), "{number:?}");
        }
    }
}
