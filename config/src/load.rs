//! The ways in: a configuration with its route files, a route file alone, or one route.

use std::{
    io::{self, Read},
    path::{self, Path},
};

use crate::{
    Config, Error, Route,
    error::{Fault, Source, Warnings},
    file, input, route_file,
    route_list::RouteList,
    syntax::Head,
    word::host_bits,
};

/// A configuration with all its routes.
#[derive(Clone, Debug)]
pub struct Loaded {
    /// The configuration file itself.
    pub config: Config,
    /// The routes of `[[route]]` and of the route files, in that order and each once.
    pub routes: Vec<Route>,
    /// One line each, and few: a last one counts those left out.
    pub warnings: Vec<String>,
}

/// Reads and checks a configuration file and the route files that it names.
pub fn load(path: &Path) -> Result<Loaded, Error> {
    let name = path.display().to_string();
    let unreadable = |error| Error(format!("cannot read {name}: {error}"));
    let text = read_text(path).map_err(unreadable)?;
    let absolute = path::absolute(path).map_err(unreadable)?;
    load_text(Source { name: Some(&name), text: &text, first_line: 1 }, absolute.parent())
}

/// Like [`load`], for a text that is in no file. It touches no disk, and so refuses `route_files`.
pub fn parse(text: &str) -> Result<Loaded, Error> {
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    load_text(Source { name: Some("configuration"), text, first_line: 1 }, None)
}

fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    let file = input::open(path, input::CONFIG_BYTES)?;
    input::decode(file, input::CONFIG_BYTES)?.read_to_end(&mut bytes)?;
    // A comment in a legacy code page does no harm. A value in one is refused where it is read.
    let text = String::from_utf8_lossy(&bytes);
    Ok(text.trim_end_matches('\u{1a}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn load_text(source: Source, folder: Option<&Path>) -> Result<Loaded, Error> {
    let mut list = RouteList::default();
    let (config, file_spans) =
        file::read(source, folder, &mut list).map_err(|fault| source.error(&fault))?;
    for (path, span) in config.route_files.iter().zip(file_spans) {
        let name = path.display().to_string();
        let file = input::open(path, input::ROUTE_FILE_BYTES).map_err(|error| {
            source.error(&Fault::new(span, format!("cannot read {name}: {error}")))
        })?;
        route_file::read(&config, &name, file, &mut list)?;
    }
    let (routes, warnings) = list.finish(&config)?;
    Ok(Loaded { config, routes, warnings })
}

impl Config {
    /// The routes in the content of a route file.
    pub fn parse_routes(&self, bytes: &[u8]) -> Result<Vec<Route>, Error> {
        let mut list = RouteList::default();
        route_file::read(self, "routes", bytes, &mut list)?;
        Ok(list.finish(self)?.0)
    }

    /// The route that `ip route add` would make of `words`, and any warnings about it.
    pub fn route(&self, words: &str) -> Result<(Route, Vec<String>), Error> {
        let source = Source { name: None, text: words, first_line: 1 };
        let mut faults = Vec::new();
        let route = self.parse_route(words, &mut faults).map_err(|fault| source.error(&fault))?;
        let mut warnings = Warnings::default();
        faults.iter().for_each(|fault| warnings.push(|| source.warning(fault)));
        Ok((route, warnings.finish()))
    }

    fn parse_route(&self, words: &str, warnings: &mut Vec<Fault>) -> Result<Route, Fault> {
        let head = Head::parse(words)?;
        let prefix = head.destination.prefix()?;
        if prefix != prefix.trunc() {
            warnings.push(host_bits(head.destination, prefix));
        }
        let draft = head.ip_route(warnings)?;
        let (target, metric) = (self.resolve(&draft)?.into(), draft.metric.unwrap_or(0));
        let route = Route { prefix: prefix.trunc(), metric, target };
        if route.metric == 0 && self.is_connected(route.prefix, &route.target) {
            let cause = format!("{} is a subnet of that interface already", route.prefix);
            return Err(head.destination.fault(cause));
        }
        Ok(route)
    }
}
