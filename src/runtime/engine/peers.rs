//! Brings pages in for other processes, which read or write this one's memory. See [`crate::tenancy::peer`].

use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{Shutdown, SockFlag, accept4, getsockopt, shutdown};
use nix::unistd::geteuid;

use super::Engine;
use crate::paging::areas::Holder;
use crate::runtime::address_space::AddressSpace;
use crate::runtime::connected_peers::{MOST_CONNECTED, Peers};
use crate::sys::fds;
use crate::sys::guarded::Fd;
use crate::tenancy::control::listener;
use crate::tenancy::peer::{self, Access, Request};

/// Other holders are addresses, and none is so low.
fn holder(connection: usize) -> Holder {
    Holder(connection + 1)
}

impl Engine {
    /// Without it, peers find only what is resident.
    pub(super) fn listen_for_peers(&mut self) {
        let host = self.shared().host;
        let address = peer::address(self.outside.run_key(), std::process::id() as i32);
        let open = || Ok::<Fd, Errno>(host.keep(listener(&address?)?));
        let socket = host.is_gate().then(|| host.with_spare_descriptors(open).ok());
        self.peers.listener = socket.flatten().filter(|it| self.outside.watch_peer(it).is_ok());
    }

    /// For a pager that will never answer again.
    pub(in crate::runtime) fn stop_listening(&mut self) {
        self.peers = Peers::default();
    }

    fn accept_peer(&mut self) {
        let (host, Some(listener)) = (self.shared().host, &self.peers.listener) else { return };
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let accept = || match accept4(listener, flags) {
            Err(Errno::EMFILE | Errno::ENFILE) => Err(()),
            outcome => Ok(outcome.ok().map(|socket| host.keep(socket))),
        };
        let Ok(socket) = host.with_spare_descriptors(accept) else {
            // That ends the connections which wait.
            self.peers.listener.take().inspect(|listener| self.outside.unwatch(listener));
            return self.listen_for_peers();
        };
        let is_trusted = |socket: &Fd| {
            let peer = getsockopt(socket, PeerCredentials);
            peer.is_ok_and(|peer| [0, geteuid().as_raw()].contains(&peer.uid()))
        };
        let Some(socket) = socket.filter(is_trusted) else { return };
        match self.peers.connected.iter_mut().find(|place| place.is_none()) {
            Some(place) => *place = self.outside.watch_peer(&socket).ok().map(|()| socket),
            None => {
                let _ = fds::send(&socket, None, &0usize.to_ne_bytes(), &[]);
                // Closing with a request unread would lose the answer.
                let _ = shutdown(socket.as_raw_fd(), Shutdown::Read);
                let _ = fds::receive(&socket, &mut [0; Request::BYTES]);
            }
        }
    }

    /// Returns how many of the bytes it holds.
    fn hold_for_peer(&mut self, Request { at, len, access }: Request, holder: Holder) -> usize {
        let shared = self.shared().clone();
        let len = len.min(shared.piece_to_hold());
        let pages = self.driver.vm().pages_over(&(at..at + len));
        if access == Access::Write {
            shared.host.before_foreign_write(at..at + len);
        } else if access.is_forced() {
            AddressSpace::of(self).unpage_protected(pages, access == Access::ForcedWrite);
        }
        let paged = shared.lock().paging.memory().areas.span_within(pages);
        if let Some(pages) = paged {
            shared.lock().paging.hold(pages, holder);
            self.driver.fetch(pages);
        }
        len
    }

    pub(super) fn serve_peers(&mut self) {
        self.accept_peer();
        for index in 0..MOST_CONNECTED {
            let Some(socket) = self.peers.connected[index].take() else { continue };
            let mut bytes = [0; Request::BYTES];
            let request = match fds::receive(&socket, &mut bytes) {
                Err(Errno::EAGAIN | Errno::EINTR) => {
                    self.peers.connected[index] = Some(socket);
                    continue;
                }
                Ok((Request::BYTES, _)) => Request::decode(bytes),
                _ => None,
            };
            self.shared().release(holder(index));
            if let Some(request) = request {
                let len = self.hold_for_peer(request, holder(index));
                let _ = fds::send(&socket, None, &len.to_ne_bytes(), &[]);
                self.peers.connected[index] = Some(socket);
            } else {
                self.outside.unwatch(&socket);
                drop(socket);
                self.shared().host.stock_descriptors();
            }
        }
    }
}
