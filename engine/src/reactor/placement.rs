//! Which cores the reactors take, and which reactor each volume runs on.

use std::io;

use crate::Error;

/// A logical CPU that this process may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cpu {
    pub id: usize,
    pub numa_node: Option<u32>,
    /// A further hardware thread of a core that has a lower one.
    pub is_sibling: bool,
}

pub fn allowed_cpus() -> Vec<Cpu> {
    let ids = core_affinity::get_core_ids().unwrap_or_default();
    #[cfg_attr(not(feature = "numa"), expect(unused_mut))]
    let mut cpus: Vec<Cpu> =
        ids.iter().map(|core| Cpu { id: core.id, numa_node: None, is_sibling: false }).collect();
    #[cfg(feature = "numa")]
    describe(&mut cpus);
    cpus
}

#[cfg(feature = "numa")]
fn describe(cpus: &mut [Cpu]) {
    use hwlocality::Topology;
    use hwlocality::object::types::ObjectType;

    let topology = match Topology::new() {
        Ok(topology) => topology,
        Err(error) => {
            return tracing::warn!(%error, "the machine's topology is unknown; taking cores in order");
        }
    };
    let allowed: Vec<usize> = cpus.iter().map(|cpu| cpu.id).collect();
    for cpu in cpus {
        let holding = |kind| {
            topology
                .objects_with_type(kind)
                .find(|object| object.cpuset().is_some_and(|set| set.is_set(cpu.id)))
        };
        let threads = holding(ObjectType::Core).and_then(|core| core.cpuset());
        let numa_node = holding(ObjectType::NUMANode).and_then(|node| node.os_index());
        cpu.is_sibling =
            threads.is_some_and(|set| allowed.iter().any(|&other| other < cpu.id && set.is_set(other)));
        cpu.numa_node = numa_node.map(|node| node as u32);
    }
}

/// A reactor makes all its memory after this, so the kernel takes that from the core's own NUMA node.
pub(super) fn pin(core: usize) -> io::Result<()> {
    let pinned = core_affinity::set_for_current(core_affinity::CoreId { id: core });
    if pinned { Ok(()) } else { Err(io::Error::other(format!("a thread cannot be pinned to core {core}"))) }
}

/// The position among `cpus` for one more volume, whose device is on a NUMA node: a CPU of its own while
/// they last, near its device, and a whole core before a sibling. `load` counts each CPU's volumes.
pub fn choose(cpus: &[Cpu], load: &[usize], device: Option<u32>) -> usize {
    let is_far = |cpu: &Cpu| device.zip(cpu.numa_node).is_some_and(|(device, cpu)| device != cpu);
    (0..cpus.len())
        .min_by_key(|&index| (load[index], is_far(&cpus[index]), cpus[index].is_sibling))
        .unwrap_or(0)
}

fn place(cpus: &[Cpu], volumes: &[Option<u32>]) -> Vec<usize> {
    let mut load = vec![0; cpus.len()];
    let place = |&device: &Option<u32>| {
        let best = choose(cpus, &load, device);
        load[best] += 1;
        best
    };
    volumes.iter().map(place).collect()
}

/// The CPUs of the reactors: the `wanted` ones, or else those that `volumes` would be given.
pub fn reactor_cpus(
    wanted: Option<&[usize]>,
    allowed: &[Cpu],
    volumes: &[Option<u32>],
) -> Result<Vec<Cpu>, Error> {
    let find = |&core: &usize| {
        allowed.iter().find(|cpu| cpu.id == core).copied().ok_or_else(|| {
            let ids: Vec<_> = allowed.iter().map(|cpu| cpu.id).collect();
            Error::Invalid(format!(
                "core {core} is not one that this process may use; choose `cores` from {ids:?}"
            ))
        })
    };
    if let Some(wanted) = wanted {
        return wanted.iter().map(find).collect();
    }
    let places = place(allowed, if volumes.is_empty() { &[None] } else { volumes });
    Ok((0..allowed.len()).filter(|index| places.contains(index)).map(|index| allowed[index]).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn volumes_get_near_whole_cores_first_and_share_last() {
        let cpu = |id, node, is_sibling| Cpu { id, numa_node: Some(node), is_sibling };
        let cpus = [cpu(0, 0, false), cpu(1, 0, true), cpu(2, 1, false), cpu(3, 1, true)];
        assert_eq!(place(&cpus, &[None, None]), [0, 2]);
        assert_eq!(place(&cpus, &[Some(1); 6]), [2, 3, 0, 1, 2, 3]);
    }
}
