//! The thread that keeps the imported routes equal to the kernel's.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    mem,
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use hopline_config::{Route, Target};
use hopline_control::{Listener, RouteError, Routes, Source};
use hopline_linux::table::{self as kernel, Change, Follower, Key};
use ipnet::IpNet;

use super::Router;
use crate::{
    doorbell::NO_DEADLINE,
    host::{ConnectedRoutes, Omissions, Translation, Translator},
};

/// The time between tries after a failure, and between log lines about the same trouble.
const RETRY: Duration = Duration::from_secs(2);
/// So many changes hold the route table for a few milliseconds.
const CHUNK: usize = 2048;
/// How many translations are remembered.
const CACHED: usize = 1 << 16;

/// Follows whichever tables the configuration names, for as long as the process runs.
pub(super) fn run(router: &Router) {
    loop {
        let translator = router.host.translator();
        if translator.tables().is_empty() {
            clear(router);
            router.has_imported.store(true, Relaxed);
            router.host.import_bell.wait([], NO_DEADLINE);
        } else if let Err(error) = follow(router, translator) {
            tracing::error!("{error}; the imported routes stay as they are");
            thread::sleep(RETRY);
        }
    }
}

fn clear(router: &Router) {
    router.change_routes(|routes, listener| {
        if routes.count(Source::Kernel) > 0 {
            routes.replace_all_ip::<IpNet>(Source::Kernel, &[], listener);
        }
    });
}

/// Returns when a reload names other tables.
fn follow(router: &Router, translator: Arc<Translator>) -> Result<(), hopline_linux::Error> {
    let tables = translator.tables();
    let mut follower = Follower::open(&translator.watched_tables())?;
    let mut connected = ConnectedRoutes::default();
    let mut import = Import::start(router, Translations::new(translator), &follower);
    router.has_imported.store(true, Relaxed);
    for &table in &tables {
        let count =
            follower.routes().filter(|(own, _, it)| *own == table && !it.is_connected()).count();
        tracing::info!("following kernel table {table}: {count} routes");
    }
    loop {
        connected.review(&follower, &import.translations.translator);
        let deadlines = [follower.deadline(), import.review_at, connected.deadline()];
        let deadline = deadlines.into_iter().flatten().min();
        let limit = deadline.map_or(NO_DEADLINE, |it| it.saturating_duration_since(Instant::now()));
        router.host.import_bell.wait(follower.descriptor(), limit);
        import.apply(&follower.changes()?);
        let translator = router.host.translator();
        if !Arc::ptr_eq(&translator, &import.translations.translator) {
            if translator.tables() != tables {
                return Ok(());
            }
            import = import.adopt(Translations::new(translator), &follower);
        }
        import.review();
    }
}

/// A translator with a memory, since a million routes have only a few translations.
struct Translations {
    translator: Arc<Translator>,
    /// By the address of the shared route. An entry keeps its route alive, so no other has that.
    known: HashMap<usize, (Arc<kernel::Route>, Translation)>,
}

impl Translations {
    fn new(translator: Arc<Translator>) -> Self {
        Self { translator, known: HashMap::new() }
    }

    fn get(&mut self, table: u32, key: Key, route: &Arc<kernel::Route>) -> Translation {
        if let Some(translation) = self.translator.by_key(table, key, route) {
            return translation;
        }
        if self.known.len() >= CACHED {
            self.known.clear();
        }
        let translate = || (route.clone(), self.translator.translate(table, route));
        self.known.entry(Arc::as_ptr(route).addr()).or_insert_with(translate).1.clone()
    }
}

/// The imported routes, and those that are missing among them.
struct Import<'a> {
    router: &'a Router,
    translations: Translations,
    omissions: Omissions,
    /// Routes that found no room, by table and key, and why.
    refused: BTreeMap<(u32, Key), (Route<IpNet>, RouteError)>,
    /// The number of refused routes that the log has.
    logged: usize,
    /// When to try those again, and to log what is missing.
    review_at: Option<Instant>,
    /// How many routes the route table has from here, unless new tables have left some behind.
    imported: Option<usize>,
}

impl<'a> Import<'a> {
    /// Replaces all imported routes with those of `follower`.
    fn start(router: &'a Router, translations: Translations, follower: &Follower) -> Self {
        let (omissions, refused) = <_>::default();
        let mut import = Self {
            router,
            translations,
            omissions,
            refused,
            logged: 0,
            review_at: None,
            imported: None,
        };
        let all = follower.routes().filter_map(|(table, key, route)| {
            let translation = import.translations.get(table, key, route);
            import.enter(table, key, translation)
        });
        let all: Vec<_> = all.collect();
        let refused = router.change_routes(|routes, listener| {
            let refused = routes.replace_all_ip(Source::Kernel, &all, listener);
            import.imported = Some(routes.count(Source::Kernel));
            refused
        });
        for (route, error) in refused {
            let table = import.translations.translator.table_of(&route.target.vrf);
            import.refuse(table, route.clone(), error);
        }
        import.review();
        import
    }

    /// Moves over to the translator of new tables, and changes the routes that it translates
    /// otherwise. Most often there are none.
    fn adopt(mut self, new: Translations, follower: &Follower) -> Self {
        self.change(|_, _, _| {});
        if self.imported.is_none() {
            return Self::start(self.router, new, follower);
        }
        let mut old = mem::replace(&mut self.translations, new);
        let [before, now] = [&old, &self.translations].map(|each| &each.translator);
        let has_same_subnets = before.has_subnets_of(now);
        let may_differ = |(table, route): &(u32, &Arc<kernel::Route>)| {
            route.is_connected() && !has_same_subnets
                || before.translate(*table, route) != now.translate(*table, route)
        };
        let differing = follower.distinct_routes().filter(may_differ);
        let differing: HashSet<_> = differing.map(|(_, route)| Arc::as_ptr(route)).collect();
        if differing.is_empty() {
            return self;
        }
        let routes =
            follower.routes().filter(|(.., route)| differing.contains(&Arc::as_ptr(route)));
        for chunk in Vec::from_iter(routes).chunks(CHUNK) {
            self.change(|this, routes, listener| {
                for &(table, key, route) in chunk {
                    let pair =
                        [old.get(table, key, route), this.translations.get(table, key, route)];
                    this.replace((table, key), pair, routes, listener);
                }
            });
        }
        self
    }

    fn change(&mut self, change: impl FnOnce(&mut Self, &mut Routes, Listener<'_>)) {
        self.router.change_routes(|routes, listener| {
            let is_whole = self.imported == Some(routes.count(Source::Kernel));
            change(self, routes, listener);
            self.imported = is_whole.then(|| routes.count(Source::Kernel));
        });
    }

    fn apply(&mut self, changes: &[Change]) {
        for chunk in changes.chunks(CHUNK) {
            self.change(|this, routes, listener| {
                for &Change { table, key, ref old, ref new } in chunk {
                    let translate = |route: &Option<_>| {
                        route
                            .as_ref()
                            .map(|it| this.translations.get(table, key, it))
                            .unwrap_or_default()
                    };
                    let pair = [old, new].map(translate);
                    this.replace((table, key), pair, routes, listener);
                }
            });
        }
    }

    fn replace(
        &mut self,
        (table, key): (u32, Key),
        [old, new]: [Translation; 2],
        routes: &mut Routes,
        listener: Listener<'_>,
    ) {
        if old == new {
            return;
        }
        old.omissions.into_iter().flatten().for_each(|it| self.omissions.remove(it, (table, key)));
        self.refused.remove(&(table, key));
        let added =
            self.enter(table, key, new).and_then(|it| self.add(table, it, routes, listener));
        // Unless the new route has taken its place the old one must go, even with no successor.
        if let Some(old) = old.target.filter(|old| added.is_none_or(|new| new.vrf != old.vrf))
            && let Some(vrf) = routes.topology().vrf(&old.vrf)
        {
            routes.remove_ip(Source::Kernel, vrf, (key.prefix, key.metric), listener);
        }
    }

    /// Takes note of what a route of the kernel lacks, and gives the router's route for it.
    fn enter(&mut self, table: u32, key: Key, translation: Translation) -> Option<Route<IpNet>> {
        let Translation { target, omissions } = translation;
        omissions.into_iter().flatten().for_each(|it| self.omissions.add(it, (table, key)));
        Some(Route { prefix: key.prefix, metric: key.metric, target: target? })
    }

    fn add(
        &mut self,
        table: u32,
        route: Route<IpNet>,
        routes: &mut Routes,
        listener: Listener<'_>,
    ) -> Option<Arc<Target>> {
        match routes.replace_ip(Source::Kernel, &route, listener) {
            Ok(()) => return Some(route.target),
            Err(error) => self.refuse(table, route, error),
        }
        None
    }

    fn refuse(&mut self, table: u32, route: Route<IpNet>, error: RouteError) {
        let key = Key::plain(route.prefix, route.metric);
        self.refused.insert((table, key), (route, error));
    }

    /// A while after something has gone missing, tries the refused routes again and logs the rest.
    fn review(&mut self) {
        if self.review_at.take_if(|due| *due <= Instant::now()).is_some() {
            let mut waiting = mem::take(&mut self.refused).into_iter().peekable();
            while waiting.peek().is_some() {
                self.change(|this, routes, listener| {
                    for ((table, _), (route, _)) in waiting.by_ref().take(CHUNK) {
                        this.add(table, route, routes, listener);
                    }
                });
            }
            self.omissions.log();
            self.log_refused();
        }
        if self.omissions.has_news() || !self.refused.is_empty() || self.logged > 0 {
            self.review_at.get_or_insert_with(|| Instant::now() + RETRY);
        }
    }

    fn log_refused(&mut self) {
        let refused = self.refused.len();
        if refused == self.logged {
            return;
        }
        self.logged = refused;
        match self.refused.values().next() {
            Some((route, error)) => {
                tracing::error!(
                    "{refused} of the kernel's routes are waiting for room, first {}: {error}",
                    route.prefix
                );
            }
            None => tracing::info!("none of the kernel's routes is waiting for room any more"),
        }
    }
}
