//! Builds new tables while commands, links and the kernel go on changing those in force.
//!
//! The routes that stay are copied a chunk at a time, and what changes meanwhile is replayed from a
//! journal. A change of more than routes and carriers, such as a new MAC, starts the build over.

use std::sync::Arc;

use anyhow::Result;
use hopline_config::{Loaded, Route};
use hopline_control::{JournalEntry, RouteChange, Routes, RoutesBuilder, Source, Topology};
use hopline_dataplane::NeighborWriter;
use ipnet::IpNet;
use parking_lot::MutexGuard;

use super::manual;

/// After this many outdated builds, the next holds the lock throughout.
const ATTEMPTS: usize = 3;
/// A journal this short is replayed under the lock, which ends the build...
const SHORT_JOURNAL: usize = 1024;
/// ...and so is any other after this many rounds.
const ROUNDS: usize = 16;
/// How many changed routes a report lists.
const LISTED_ROUTES: usize = 100;

/// New tables that lack nothing for as long as the lock on the old ones is kept.
pub(super) struct Rebuilt {
    pub(super) tables: (Routes, NeighborWriter),
    pub(super) changes: RouteChanges,
}

/// How the configured routes differ.
#[derive(Debug, Default)]
pub(crate) struct RouteChanges {
    /// The first of them.
    pub(crate) listed: Vec<RouteChange<IpNet>>,
    pub(crate) added: usize,
    pub(crate) removed: usize,
}

/// Builds the tables for what `change` makes of the topology, with the routes of `loaded` in place
/// of the configured ones if it is given. Only one rebuild may run at a time.
pub(super) fn rebuild(
    old: &mut MutexGuard<'_, Routes>,
    loaded: Option<&Loaded>,
    change: impl Fn(&Topology) -> Result<Topology>,
) -> Result<Rebuilt> {
    let mut attempts = 0;
    loop {
        let (topology, generation) = (change(old.topology())?, old.tables().generation());
        old.keep_journal(true);
        let built =
            Build { old, loaded, generation, shares_lock: attempts < ATTEMPTS }.run(topology);
        old.keep_journal(false);
        match built? {
            Some(rebuilt) => return Ok(rebuilt),
            None => attempts += 1,
        }
    }
}

/// One attempt.
struct Build<'a, 'r> {
    old: &'a mut MutexGuard<'r, Routes>,
    loaded: Option<&'a Loaded>,
    /// Of the old tables, when it began.
    generation: u64,
    shares_lock: bool,
}

impl Build<'_, '_> {
    /// `None` if the old tables have been replaced meanwhile.
    fn run(mut self, topology: Topology) -> Result<Option<Rebuilt>> {
        let (loaded, tables) = (self.loaded, Arc::clone(self.old.tables()));
        let mut builder = self.unlocked(|| {
            let mut builder = RoutesBuilder::new(topology, tables.workers(), tables.epochs())?;
            let mut routes = loaded.into_iter().flat_map(Loaded::all_routes);
            routes.try_for_each(|route| builder.add(Source::Config, &route)).map(|()| builder)
        })?;
        let mut changes = RouteChanges::default();
        let unchanged = self.copy_routes(&mut builder, &mut changes)?;
        if self.is_outdated() {
            return Ok(None);
        }
        let (mut new, writer) = self.unlocked(|| builder.finish())?;
        if loaded.is_some() {
            changes.added = new.count(Source::Config).saturating_sub(unchanged);
            self.list_added(&new, &mut changes);
        }
        self.catch_up(&mut new)?;
        Ok((!self.is_outdated()).then_some(Rebuilt { tables: (new, writer), changes }))
    }

    /// Also notes the configured routes that go, and returns how many of them stay.
    fn copy_routes(
        &mut self,
        new: &mut RoutesBuilder,
        changes: &mut RouteChanges,
    ) -> Result<usize> {
        let (loaded, mut place, mut unchanged) = (self.loaded, None, 0);
        while !self.is_outdated()
            && let chunk = self.old.next_chunk(&mut place)
            && !chunk.is_empty()
        {
            self.unlocked(|| {
                for entry in chunk {
                    if is_kept(entry.source, loaded) {
                        check(entry.source, &entry.route, loaded)?;
                        new.add(entry.source, &entry.route)?;
                    } else if entry.source == Source::Config {
                        match new.holds(Source::Config, &entry.route) {
                            true => unchanged += 1,
                            false => changes.note_removed(entry.route),
                        }
                    }
                }
                anyhow::Ok(())
            })?;
        }
        Ok(unchanged)
    }

    fn list_added(&mut self, new: &Routes, changes: &mut RouteChanges) {
        let wanted = LISTED_ROUTES.min(changes.listed.len() + changes.added);
        let mut place = None;
        while changes.listed.len() < wanted
            && let chunk = self.unlocked(|| new.next_chunk(&mut place))
            && !chunk.is_empty()
        {
            let configured = chunk.into_iter().filter(|entry| entry.source == Source::Config);
            let added = configured.filter(|entry| !self.old.holds(Source::Config, &entry.route));
            let room = wanted - changes.listed.len();
            changes.listed.extend(added.take(room).map(|entry| RouteChange::Added(entry.route)));
        }
    }

    /// Gives `new` the routes and carriers that have changed since the build began.
    fn catch_up(&mut self, new: &mut Routes) -> Result<()> {
        let loaded = self.loaded;
        for round in 1..=ROUNDS {
            let (journal, old) = (self.old.take_journal(), self.old.topology().clone());
            let links = old.links().iter().zip(new.topology().links()).enumerate();
            let links = links.filter(|(_, (old, new))| old.up != new.up);
            let carriers: Vec<_> = links.map(|(port, (old, _))| (port, old.up)).collect();
            let is_last = round == ROUNDS || journal.len() <= SHORT_JOURNAL && carriers.is_empty();
            let mut replay = || {
                carriers.iter().for_each(|&(port, up)| new.set_link(port, up));
                let mut kept = journal.iter().filter(|entry| is_kept(entry.source, loaded));
                kept.try_for_each(|entry @ JournalEntry { source, route, is_added }| {
                    if *is_added {
                        check(*source, route, loaded)?;
                    }
                    anyhow::Ok(new.replay(entry)?)
                })
            };
            if is_last {
                return replay();
            }
            self.unlocked(replay)?;
        }
        Ok(())
    }

    fn is_outdated(&self) -> bool {
        self.old.tables().generation() != self.generation
    }

    fn unlocked<T>(&mut self, work: impl FnOnce() -> T) -> T {
        if self.shares_lock { MutexGuard::unlocked_fair(self.old, work) } else { work() }
    }
}

/// True for a source whose routes pass from the old tables to the new.
fn is_kept(source: Source, loaded: Option<&Loaded>) -> bool {
    match source {
        Source::Builtin | Source::Connected => false,
        Source::Config => loaded.is_none(),
        Source::Manual | Source::Kernel => true,
    }
}

/// A new file must have a place for the routes of commands.
fn check(source: Source, route: &Route<IpNet>, loaded: Option<&Loaded>) -> Result<()> {
    let loaded = loaded.filter(|_| source == Source::Manual);
    loaded.map_or(Ok(()), |loaded| manual::check_route(route, &loaded.config))
}

impl RouteChanges {
    fn note_removed(&mut self, route: Route<IpNet>) {
        self.removed += 1;
        if self.listed.len() < LISTED_ROUTES {
            self.listed.push(RouteChange::Removed(route));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{
        sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
        thread,
    };

    use hopline_control::Link;
    use hopline_dataplane::{Mac, VrfId};
    use parking_lot::Mutex;

    use super::*;

    const CONFIG: &str =
        "[[interface]]\nname = 'lan'\ndevice = 'net_null0'\naddresses = ['192.0.2.1/24']";

    fn route(loaded: &Loaded, number: u32, gateway: u8) -> Route<IpNet> {
        let network = std::net::Ipv4Addr::from(0x0a00_0000 + (number << 8));
        loaded.config.ip_route(&format!("{network}/24 via 192.0.2.{gateway}")).expect("a route").0
    }

    /// Rebuilds 10,000 routes while another thread calls `disturb`, and holds the new tables to the
    /// old ones. Returns how many attempts it took, and how many disturbances there were meanwhile.
    fn rebuild_during(mut disturb: impl FnMut(&mut Routes, &Loaded) + Send) -> (usize, usize) {
        let loaded = hopline_config::parse(CONFIG).expect("a configuration");
        let link = Link { mac: Mac([2; 6]), mtu: 1500, up: true };
        let topology = Topology::new(loaded.config.clone(), vec![link]);
        let configured = (0..10_000).map(|number| route(&loaded, number, 2));
        let routes = Mutex::new(Routes::build_ip(topology, configured, 1).expect("routes").0);
        let (is_done, attempts, disturbances) =
            (AtomicBool::new(false), AtomicUsize::new(0), AtomicUsize::new(0));

        let mut old = routes.lock();
        thread::scope(|scope| {
            scope.spawn(|| {
                while let mut routes = routes.lock()
                    && !is_done.load(Relaxed)
                {
                    disturb(&mut routes, &loaded);
                    disturbances.fetch_add(1, Relaxed);
                }
            });
            let rebuilt = rebuild(&mut old, None, |topology| {
                attempts.fetch_add(1, Relaxed);
                Ok(topology.clone())
            });
            is_done.store(true, Relaxed);
            let state = |routes: &Routes| {
                let addresses =
                    (0..12_000).map(|it| std::net::Ipv4Addr::from(0x0a00_0000 + (it << 8)));
                let next_hops = addresses.map(|address| routes.tables().lookup(VrfId(0), address));
                (routes.iter_ip().collect::<Vec<_>>(), next_hops.collect::<Vec<_>>())
            };
            let is_same = state(&rebuilt.expect("new tables").tables.0) == state(&old);
            drop(old);
            assert!(is_same);
        });
        (attempts.into_inner(), disturbances.into_inner())
    }

    #[test]
    fn routes_and_carriers_change_during_a_rebuild_and_the_new_tables_have_it_all() {
        let mut rng = fastrand::Rng::with_seed(15);
        let (attempts, disturbances) = rebuild_during(|routes, loaded| {
            let route = route(loaded, rng.u32(..12_000), rng.u8(2..5));
            let source = [Source::Manual, Source::Kernel, Source::Config][rng.usize(..3)];
            match rng.u32(..1000) {
                0 => routes.set_link(0, rng.bool()),
                1..400 => _ = routes.remove_ip(source, VrfId(0), (route.prefix, 0), &mut drop),
                _ => routes.replace_ip(source, &route, &mut drop).expect("room"),
            }
        });
        assert!(attempts == 1 && disturbances > 0, "{attempts} {disturbances}");
    }

    #[test]
    fn a_rebuild_ends_even_if_the_addresses_never_rest() {
        let (attempts, _) = rebuild_during(|routes, _| {
            routes.follow(Topology::clone(routes.topology())).expect("new tables");
        });
        assert!((2..=ATTEMPTS + 1).contains(&attempts), "{attempts}");
    }
}
