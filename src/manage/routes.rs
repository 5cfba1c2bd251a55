//! `show routes`, and the changes of `route`.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use hopline_config::{Route, Selector};
use hopline_control::{Listener, RouteEntry, Routes, Source};
use ipnet::IpNet;

use super::{
    Answer, Manager, Names,
    report::{self, ChangedRoute, ListedRoute},
    words::{self, Words},
};

impl Manager {
    pub(super) fn list_routes(&self, words: &[String], answer: &mut Answer) -> Result<()> {
        let wanted = selection(&self.names(), words)?;
        self.each_route(|entry| {
            if !wanted(&entry) {
                return Ok(());
            }
            let RouteEntry { route, source, active, usable, shadowed, .. } = entry;
            let (route, source) = (report::Route::from(&route), source.name().into());
            answer.admit(route.has_ipv6())?;
            answer.send(ListedRoute { route, source, active, usable, shadowed })
        })
    }

    /// Visits every route. The table is not held during a visit, and may change between two.
    pub(super) fn each_route(
        &self,
        mut visit: impl FnMut(RouteEntry<IpNet>) -> Result<()>,
    ) -> Result<()> {
        let vrfs = self.router.routes().topology().vrfs().to_vec();
        let mut place = None;
        loop {
            let routes = self.router.routes();
            ensure!(routes.topology().vrfs() == vrfs, "a reload has changed the VRFs; ask again");
            let chunk = routes.next_chunk(&mut place);
            drop(routes);

            if chunk.is_empty() {
                return Ok(());
            }
            chunk.into_iter().try_for_each(&mut visit)?;
        }
    }

    pub(super) fn add_route(
        &self,
        words: &[String],
        replace: bool,
        answer: &mut Answer,
    ) -> Result<()> {
        let line = words.join(" ");
        let changed = self.router.change_routes(|routes, listener| {
            let (route, warnings) = routes.topology().config().ip_route(&line)?;
            let report = report::Route::from(&route);
            answer.admit(report.has_ipv6())?;
            self.add(routes, &route, replace, listener)?;
            tracing::info!("route {route} added by command");
            anyhow::Ok(ChangedRoute { route: report, warnings })
        })?;
        answer.send(changed)
    }

    pub(super) fn delete_route(&self, words: &[String], answer: &mut Answer) -> Result<()> {
        let line = words.join(" ");
        let route = self.router.change_routes(|routes, listener| {
            let selector = routes.topology().config().ip_route_selector(&line)?;
            answer.admit(selector.prefix.addr().is_ipv6())?;
            let route = self.delete(routes, &selector, listener);
            let route = route.with_context(|| format!("cannot delete {line}"))?;
            tracing::info!("route {route} removed by command");
            anyhow::Ok(report::Route::from(&route))
        })?;
        answer.admit(route.has_ipv6()).context("the route has been deleted")?;
        answer.send(ChangedRoute { route, warnings: Vec::new() })
    }

    pub(super) fn add(
        &self,
        routes: &mut Routes,
        route: &Route<IpNet>,
        replace: bool,
        listener: Listener<'_>,
    ) -> Result<()> {
        let configured = routes.count(Source::Config);
        let added = match replace && !is_connected(routes, route) {
            true => routes.replace_ip(Source::Manual, route, listener),
            false => routes.add_ip(route, listener),
        };
        added.map_err(|error| match error.existing() {
            Some(old) if is_connected(routes, route) => {
                anyhow!("the connected route {old} would win; use longer prefixes, or a metric")
            }
            Some(_) => anyhow!("{error}; use `route replace`, or another metric"),
            None => error.into(),
        })?;
        self.note_edit(routes, configured, route);
        Ok(())
    }

    pub(super) fn delete(
        &self,
        routes: &mut Routes,
        selector: &Selector<IpNet>,
        listener: Listener<'_>,
    ) -> Result<Route<IpNet>> {
        let configured = routes.count(Source::Config);
        let route = routes.delete_ip(selector, listener)?;
        self.note_edit(routes, configured, &route);
        Ok(route)
    }

    /// Remembers for `show config` if the change to `route` has cost a route file one of its own.
    fn note_edit(&self, routes: &Routes, configured_before: usize, route: &Route<IpNet>) {
        let config = routes.topology().config();
        if routes.count(Source::Config) < configured_before
            && !config.all_routes().any(|inline| place(&inline) == place(route))
        {
            *self.files_edited.lock() = Arc::downgrade(config);
        }
    }
}

/// What no two routes of one configuration may share.
pub(super) fn place(route: &Route<IpNet>) -> (&str, IpNet, u32) {
    (&route.target.vrf, route.prefix, route.metric)
}

fn is_connected(routes: &Routes, route: &Route<IpNet>) -> bool {
    let interfaces = routes.topology().config().interfaces.iter();
    let mut subnets = interfaces
        .filter(|each| each.vrf == route.target.vrf)
        .flat_map(|each| each.all_addresses());
    route.metric == 0 && subnets.any(|subnet| subnet.trunc() == route.prefix)
}

/// The routes that the words of `show routes` pick.
fn selection(
    names: &Names,
    words: &[String],
) -> Result<impl Fn(&RouteEntry<IpNet>) -> bool + use<>> {
    let words = Words::parse(words, &["vrf", "dev", "via", "source", "family"])?;
    let prefixes = words.prefixes()?;
    let is_prefix = words.subject.is_none_or(|word| word.contains('/'));
    let vrf = words.read("vrf", |name| names.vrf(name))?;
    let interface = names.named_interface(&words)?.map(|interface| interface.name.clone());
    let via = words.read("via", words::address)?;
    let source = words.read("source", source)?;

    Ok(move |entry: &RouteEntry<IpNet>| {
        let own = entry.route.prefix;
        let on_path = entry.route.target.paths().iter().any(|path| {
            via.is_none_or(|via| path.gateway() == Some(via))
                && interface.as_ref().is_none_or(|name| path.interface == *name)
        });
        prefixes.iter().any(|it| if is_prefix { it.contains(&own) } else { own.contains(it) })
            && vrf.is_none_or(|vrf| entry.vrf == vrf)
            && source.is_none_or(|source| entry.source == source)
            && (on_path || via.is_none() && interface.is_none())
    })
}

fn source(word: &str) -> Result<Source> {
    let found = Source::LISTED.into_iter().find(|source| source.name().eq_ignore_ascii_case(word));
    let known = || Source::LISTED.map(Source::name).join(", ");
    found.with_context(|| format!("`{word}` is not a source; there are: {}", known()))
}
