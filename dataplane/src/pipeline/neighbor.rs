//! Neighbor: which MAC on which interface, and may the packet leave there?

use super::{Arrival, Entry, Exit, Forward, Note, route::Way};
use crate::{DropReason, Punt, Refusal, Tables};

#[inline]
pub(super) fn resolve<'t>(
    tables: &'t Tables,
    Arrival { ingress, link, ip }: Arrival<'_>,
    Way { neighbor, gateway }: Way,
    note: &mut impl FnMut(Note<'_>),
) -> Result<Forward<'t>, Exit> {
    let found = match gateway {
        Some(id) => Some((Entry::Gateway(id), tables.next_hops.adjacency(id))),
        None => tables.arp_cache.lookup(neighbor).map(|(slot, found)| (Entry::Host(slot), found)),
    };
    let found = found.and_then(|(entry, packed)| Some((entry, packed.unpack()?)));
    note(Note::Resolved(neighbor, found.map(|(_, adjacency)| adjacency)));

    let egress = match (found, tables.interfaces().links(&neighbor)) {
        (Some((_, adjacency)), _) => tables.interfaces().get(adjacency.interface),
        (None, [only]) => tables.interfaces().get(*only),
        // On a shared subnet only ARP can tell. The control core then makes the checks below.
        (None, _) => None,
    };
    let egress = egress.ok_or(Punt::Unresolved(neighbor))?;
    if egress.id == ingress.id && !ingress.hairpin {
        return Err(DropReason::Hairpin.into());
    }
    // RFC 1812, 5.2.6; RFC 1191, 4
    if ip.bytes().len() > usize::from(egress.mtu) {
        let too_big = Punt::Refused(Refusal::TooBig { mtu: egress.mtu });
        return Err(if ip.dont_fragment() { too_big } else { Punt::Oversize(neighbor) }.into());
    }
    let (entry, adjacency) = found.ok_or(Punt::Unresolved(neighbor))?;
    Ok(Forward { egress, adjacency, entry, lengths: (link.size(), ip.bytes().len()) })
}
