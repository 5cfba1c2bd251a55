//! Gateways that are on no subnet, but that a route without a gateway puts on a link.
//!
//! Linux takes these without `onlink`. It lists `default via 172.31.1.1 dev eth0` before the
//! `172.31.1.1 dev eth0` that allows it, so the proof has to wait for the end of the file.

use std::net::IpAddr;

use hopline_base::wire::is_link_local;
use indexmap::IndexMap;

use super::store::Store;
use crate::{
    Config, Error, Interface, Target,
    error::{Fault, Source},
    syntax::Draft,
    word::Word,
};

/// How many gateways may wait for their route.
const UNPROVEN: usize = 4096;

#[derive(Default)]
pub(super) struct Gateways<'a> {
    /// By gateway and the name of its interface.
    unproven: IndexMap<(IpAddr, &'a str), Refusal<'a>>,
}

/// The error for a gateway whose route never comes.
struct Refusal<'a> {
    vrf: &'a str,
    fault: Fault,
    text: String,
    first_line: usize,
}

/// A target, and whether the same words would always give it.
pub(super) struct Resolved {
    pub(super) target: Target,
    pub(super) is_cacheable: bool,
}

impl<'a> Gateways<'a> {
    /// Resolves `draft`, with `onlink` for such gateways. `help` is for one that stays unproven.
    pub(super) fn resolve<'t>(
        &mut self,
        config: &'a Config,
        draft: &mut Draft<'t>,
        help: Option<&str>,
        source: Source,
        store: &mut Store,
    ) -> Result<Resolved, Fault>
    where
        'a: 't,
    {
        if let Ok(target) = config.resolve(draft) {
            return Ok(Resolved { target, is_cacheable: true });
        }
        let (vrf, mut is_cacheable) = (config.vrf_of(draft)?, true);
        for path in draft.paths.iter_mut().filter(|path| !path.onlink) {
            let Some((via, Ok(gateway))) = path.via.map(|via| (via, via.host())) else { continue };
            let named = path.interface.map(|name| config.find_interface(name)).transpose()?;
            let is_on = |link: &Interface| link.all_addresses().any(|net| net.contains(&gateway));
            let is_on_subnet = match named {
                Some(link) => is_on(link),
                None => config.interfaces.iter().any(|link| link.vrf == vrf && is_on(link)),
            };
            if is_on_subnet || is_link_local(gateway) {
                continue;
            }
            let found = store.table()?.link_to(gateway, vrf, named.map(|link| &*link.name))?;
            let link = match (named, found.and_then(|name| config.interface_named(name))) {
                (Some(link), None) => {
                    if let Err(fault) = config.check_gateway(gateway, link, false, via) {
                        let fault = help.into_iter().fold(fault, Fault::better_help);
                        self.expect_route(gateway, link, fault, source)?;
                    }
                    link
                }
                (_, Some(link)) => link,
                (None, None) => continue,
            };
            is_cacheable &= named.is_some();
            path.interface.get_or_insert(Word { text: &link.name, ..via });
            path.onlink = true;
        }
        Ok(Resolved { target: config.resolve(draft)?, is_cacheable })
    }

    fn expect_route(
        &mut self,
        gateway: IpAddr,
        link: &'a Interface,
        fault: Fault,
        Source { text, first_line, .. }: Source,
    ) -> Result<(), Fault> {
        let refusal = || Refusal { vrf: &link.vrf, fault, text: text.to_owned(), first_line };
        self.unproven.entry((gateway, &link.name)).or_insert_with(refusal);
        if self.unproven.len() > UNPROVEN {
            let fault = Fault::past_limit(UNPROVEN, "gateways that are on no subnet");
            return Err(fault.help("give them `onlink`, or put the routes to their links first"));
        }
        Ok(())
    }

    pub(super) fn finish(self, file: &str, store: &mut Store) -> Result<(), Error> {
        for ((gateway, link), Refusal { vrf, fault, text, first_line }) in self.unproven {
            let found = store.table().and_then(|table| table.link_to(gateway, vrf, Some(link)));
            let source = Source { name: Some(file), text: &text, first_line };
            found.and_then(|link| link.ok_or(fault)).map_err(|fault| source.error(&fault))?;
        }
        Ok(())
    }
}
