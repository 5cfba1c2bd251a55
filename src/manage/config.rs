//! `show config`: the configuration in force, with what commands have changed since.

use std::{collections::HashSet, sync::Arc};

use anyhow::Result;
use hopline_config::Config;
use hopline_control::{RouteEntry, Source};

use super::{Manager, report::RunningConfig, routes::place};

/// The most routes that are written in place of their route files. More might not load again,
/// since a configuration file has a limit on its size.
const INLINED_ROUTES: usize = 10_000;

const TOO_MANY: &str = "commands have changed routes of the route files, which are too large to \
                        show here; save `hopline show routes` as the only route file instead";

impl Manager {
    pub(super) fn running_config(&self) -> Result<RunningConfig> {
        let loaded = self.router.routes().topology().config().clone();
        let inline: HashSet<_> = loaded.routes.iter().map(place).collect();
        let mut files_edited = self.files_edited.lock().ptr_eq(&Arc::downgrade(&loaded));
        let (mut routes, mut from_files) = (Vec::new(), 0);

        self.each_route(|RouteEntry { route, source, .. }| {
            let in_file = source == Source::Config && !inline.contains(&place(&route));
            if source == Source::Config
                && routes.last().is_some_and(|(manual, _)| place(manual) == place(&route))
            {
                // A command's route has won over this one, and the two cannot load together.
                files_edited |= in_file;
            } else if matches!(source, Source::Config | Source::Manual) {
                from_files += usize::from(in_file);
                if !in_file || from_files <= INLINED_ROUTES {
                    routes.push((route, in_file));
                }
            }
            Ok(())
        })?;

        // A file cannot say "this route file, but for one route".
        let inline_all = files_edited && from_files <= INLINED_ROUTES;
        routes.retain(|(_, in_file)| inline_all || !in_file);
        let config = Config {
            route_files: if inline_all { Vec::new() } else { loaded.route_files.clone() },
            routes: routes.into_iter().map(|(route, _)| route).collect(),
            neighbors: self.static_neighbors(),
            ..Config::clone(&loaded)
        };
        let warnings = (files_edited && !inline_all).then(|| TOO_MANY.into());
        Ok(RunningConfig { toml: config.to_toml(), warnings: warnings.into_iter().collect() })
    }
}
