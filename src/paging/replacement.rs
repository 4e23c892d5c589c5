//! The replacement policy, as paging sees it: one for all tenants, or one for each.

use std::collections::VecDeque;
use std::sync::Arc;

use super::table::FrameId;
use super::tenants::TenantId;
use crate::policy::bits::{Arrival, Bits};
use crate::policy::frame::{self, Frame};
use crate::policy::interface::{Policy, Watch};
use crate::vm::page::Page;

pub type PolicyMaker = Arc<dyn Fn() -> Box<dyn Policy> + Send + Sync>;

/// One instance of a policy. It numbers its frames densely, in a way of its own.
struct Instance {
    policy: Box<dyn Policy>,
    bits: Bits,
    ids: Vec<FrameId>,
    vacant: VecDeque<Frame>,
}

impl Instance {
    fn new(policy: Box<dyn Policy>) -> Self {
        Self { policy, bits: Bits::default(), ids: Vec::new(), vacant: VecDeque::new() }
    }

    fn len(&self) -> usize {
        self.ids.len() - self.vacant.len()
    }
}

pub struct Replacement {
    instances: Vec<Instance>,
    /// Makes more of the policy. Without it, tenants cannot be kept apart.
    maker: Option<PolicyMaker>,
    per_tenant: bool,
    watch: Watch,
    /// For each frame that a policy holds: which instance, and its number there.
    places: Vec<Option<(u16, Frame)>>,
}

impl Replacement {
    pub fn new(policy: Box<dyn Policy>, maker: Option<PolicyMaker>) -> Self {
        let (watch, instances) = (policy.watch(), vec![Instance::new(policy)]);
        Self { instances, maker, per_tenant: false, watch, places: Vec::new() }
    }

    pub fn watch(&self) -> Watch {
        self.watch
    }

    pub fn is_per_tenant(&self) -> bool {
        self.per_tenant
    }

    fn instance_of(&self, tenant: TenantId) -> usize {
        if self.per_tenant { tenant.index() } else { 0 }
    }

    /// The frames among which a victim for this tenant is chosen.
    pub fn len_for(&self, tenant: TenantId) -> usize {
        self.instances.get(self.instance_of(tenant)).map_or(0, Instance::len)
    }

    pub fn len(&self) -> usize {
        self.instances.iter().map(Instance::len).sum()
    }

    pub fn resize(&mut self, tenant: TenantId, frames: usize) {
        let index = self.instance_of(tenant);
        self.instances[index].policy.resize(frames);
    }

    pub fn can_split(&self) -> bool {
        self.maker.is_some()
    }

    /// One policy cannot be told whose page to take, so from now on every tenant up to `last` has its
    /// own. The first time, no policy may hold a frame.
    pub fn split(&mut self, last: TenantId, frames: usize) {
        let maker = self.maker.as_ref().expect("the policy can be made again");
        if !std::mem::replace(&mut self.per_tenant, true) {
            self.instances.clear();
        }
        while self.instances.len() <= last.index() {
            let mut policy = maker();
            policy.resize(frames);
            self.instances.push(Instance::new(policy));
        }
    }

    pub fn insert(
        &mut self,
        id: FrameId,
        page: Page,
        tenant: TenantId,
        (dirty, arrival): (bool, Arrival),
    ) {
        let index = self.instance_of(tenant);
        let instance = &mut self.instances[index];
        let frame = instance.vacant.pop_front().unwrap_or_else(|| {
            instance.ids.push(id);
            Frame(instance.ids.len() as u32 - 1)
        });
        instance.ids[frame.index()] = id;
        instance.bits.load(frame, dirty);
        instance.bits.set_arrival(frame, arrival);
        instance.policy.insert(frame, frame::Page(page.0), &mut instance.bits);
        self.places.resize(self.places.len().max(id.index() + 1), None);
        self.places[id.index()] = Some((index as u16, frame));
    }

    /// `was_closed` is false if only M was being watched.
    pub fn touch(&mut self, id: FrameId, write: bool, was_closed: bool) {
        let (index, frame) = self.places[id.index()].expect("a policy holds what is touched");
        let instance = &mut self.instances[usize::from(index)];
        let changed = instance.bits.touch(frame, write);
        let wanted = match self.watch {
            Watch::Nothing => false,
            Watch::Bits => changed,
            Watch::Switches | Watch::Every => was_closed,
        };
        if wanted {
            instance.policy.hit(frame, &mut instance.bits);
        }
    }

    pub fn remove(&mut self, id: FrameId) {
        let (index, frame) =
            self.places[id.index()].take().expect("a policy holds what is removed");
        let instance = &mut self.instances[usize::from(index)];
        instance.policy.remove(frame);
        instance.vacant.push_back(frame);
    }

    /// Asks a tenant's policy, which must hold a frame, for a victim.
    pub fn pick_victim(&mut self, tenant: TenantId, incoming: Option<Page>) -> FrameId {
        let index = self.instance_of(tenant);
        let instance = &mut self.instances[index];
        let frame =
            instance.policy.evict(incoming.map(|page| frame::Page(page.0)), &mut instance.bits);
        let id = instance.ids.get(frame.index()).copied();
        let id = id.filter(|id| self.places[id.index()] == Some((index as u16, frame)));
        let id = id.unwrap_or_else(|| panic!("the policy chose {frame:?}, which it does not hold"));
        instance.vacant.push_back(frame);
        self.places[id.index()] = None;
        id
    }

    /// Whether a policy holds the frame with R=0.
    pub fn is_unreferenced(&self, id: FrameId) -> bool {
        self.places[id.index()].is_some_and(|(index, frame)| {
            !self.instances[usize::from(index)].bits.referenced(frame)
        })
    }

    /// The frames whose R has been cleared since the last call, if the policy needs their next touch.
    pub fn drain_cleared(&mut self) -> impl Iterator<Item = FrameId> {
        let wanted = self.watch == Watch::Bits;
        self.instances.iter_mut().flat_map(move |Instance { bits, ids, .. }| {
            bits.drain_cleared().filter(move |_| wanted).map(|frame| ids[frame.index()])
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::catalogue::live;

    fn replacement(name: &str) -> Replacement {
        let make = live(name).unwrap().1;
        Replacement::new(make(), Some(Arc::new(make)))
    }

    #[test]
    fn the_clock_clears_what_it_passes_and_spares_what_is_touched_again() {
        let mut clock = replacement("clock");
        [7, 3, 9].into_iter().for_each(|id| {
            clock.insert(FrameId(id), Page(id.into()), TenantId(0), (false, Arrival::Demanded))
        });
        assert_eq!(clock.pick_victim(TenantId(0), None), FrameId(7));
        assert!(clock.drain_cleared().eq([7, 3, 9].map(FrameId)));
        clock.touch(FrameId(3), false, true);
        assert_eq!([7, 3, 9].map(|id| clock.is_unreferenced(FrameId(id))), [false, false, true]);
        assert_eq!(clock.pick_victim(TenantId(0), None), FrameId(9));
    }

    #[test]
    fn once_split_a_tenant_gives_up_only_its_own_pages() {
        let mut fifo = replacement("fifo");
        fifo.split(TenantId(1), 10);
        (0..4).for_each(|id| {
            fifo.insert(
                FrameId(id),
                Page(id.into()),
                TenantId(id as u16 % 2),
                (false, Arrival::Demanded),
            )
        });
        assert_eq!(fifo.pick_victim(TenantId(1), None), FrameId(1));
        assert_eq!((fifo.len_for(TenantId(0)), fifo.len_for(TenantId(1)), fifo.len()), (2, 1, 3));
    }
}
