//! Decides on which links a neighbor is asked for, and paces that where the links are many.

use std::{collections::VecDeque, net::IpAddr};

use hashbrown::HashSet;
use hopline_dataplane::{Adjacency, Interface, IpNeighbor, Mac};

use super::table::Table;
use crate::{
    context::Context,
    egress::{Class, Egress},
};

/// A neighbor that may be on more links than this is searched for, some links at a time.
const FEW_LINKS: usize = 4;
/// How many searches wait for a port. A further neighbor waits for its next timer.
const SEARCHES: usize = 1024;
/// How many links a port's searches look at in one round.
const LINKS_PER_ROUND: usize = 1024;

/// One ARP request or Neighbor Solicitation to send.
pub(crate) struct Request<'a> {
    pub(crate) link: &'a Interface,
    pub(crate) target: IpAddr,
    /// The MAC that the neighbor had, if only that is to be asked.
    pub(crate) mac: Option<Mac>,
    pub(crate) class: Class,
}

/// The neighbors that one port is still to be searched for.
#[derive(Default)]
struct Searches {
    /// Each neighbor with the place of the next link to ask.
    queue: VecDeque<(IpNeighbor, usize)>,
    queued: HashSet<IpNeighbor>,
}

pub(super) struct Requests {
    direct: Vec<(IpNeighbor, Option<Adjacency>)>,
    ports: Vec<Searches>,
}

impl Requests {
    pub(super) fn new(cx: &Context<'_>) -> Self {
        let ports = cx.topology.links().iter().map(|_| Searches::default()).collect();
        Self { direct: Vec::new(), ports }
    }

    /// Starts the searches over, because a reload may have changed their links.
    pub(super) fn restart(&mut self) {
        let searches = self.ports.iter_mut().flat_map(|port| &mut port.queue);
        searches.for_each(|(_, next)| *next = 0);
    }

    /// Asks for a neighbor: where it was, or on every link that it may be on.
    pub(super) fn push(
        &mut self,
        cx: &Context<'_>,
        key: IpNeighbor,
        unicast: Option<Adjacency>,
        is_gateway: bool,
    ) {
        if unicast.is_some() || cx.interfaces().links(&key).len() <= FEW_LINKS {
            return self.direct.push((key, unicast));
        }
        for port in &mut self.ports {
            if is_gateway && port.queued.insert(key) {
                port.queue.push_front((key, 0));
            } else if port.queue.len() < SEARCHES && port.queued.insert(key) {
                port.queue.push_back((key, 0));
            }
        }
    }

    pub(super) fn can_search(&self, egress: &Egress) -> bool {
        let mut ports = self.ports.iter().enumerate();
        ports.any(|(port, searches)| {
            !searches.queue.is_empty() && egress.room(port, Class::Search) > 0
        })
    }

    /// The requests for few links, and as many of the searches' as each port has room for.
    pub(super) fn take<'a>(
        &mut self,
        cx: &Context<'a>,
        table: &Table,
        egress: &Egress,
    ) -> Vec<Request<'a>> {
        let mut taken = Vec::new();
        for (key, unicast) in self.direct.drain(..).filter(|(key, _)| table.is_asked_for(*key)) {
            let links = match &unicast {
                Some(known) => std::slice::from_ref(&known.interface),
                None => cx.interfaces().links(&key),
            };
            let (target, mac, class) = (key.address, unicast.map(|to| to.mac), Class::Neighbor);
            let links = links.iter().filter_map(|id| cx.interface(*id));
            taken.extend(links.map(|link| Request { link, target, mac, class }));
        }
        for (port, searches) in self.ports.iter_mut().enumerate() {
            let steps = (0..LINKS_PER_ROUND).map_while(|_| searches.step(cx, table)).flatten();
            let on_port = steps.filter(|request| request.link.port == port);
            taken.extend(on_port.take(egress.room(port, Class::Search)));
        }
        taken
    }
}

impl Searches {
    /// Goes on to the next link of the first search, or ends that search. `None` if none is left.
    fn step<'a>(&mut self, cx: &Context<'a>, table: &Table) -> Option<Option<Request<'a>>> {
        let (key, next) = self.queue.front_mut()?;
        let link = cx.interfaces().links(key).get(*next).and_then(|id| cx.interface(*id));
        let Some(link) = link.filter(|_| table.is_asked_for(*key)) else {
            self.queued.remove(key);
            self.queue.pop_front();
            return Some(None);
        };
        *next += 1;
        Some(Some(Request { link, target: key.address, mac: None, class: Class::Search }))
    }
}
