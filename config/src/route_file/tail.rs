//! Makes sense of all that an entry says apart from its destination.

use std::sync::Arc;

use hopline_base::AddressFamily;
use ipnet::IpNet;

use super::{
    cache::{Cache, Destination, Key},
    gateways::{Gateways, Resolved},
    other_tables::OtherTables,
    store::{Order, Store, Tail},
    table::NextHop,
};
use crate::{
    Action, Config, Error, Target,
    error::{Fault, Source},
    route::IPV6_METRIC,
    syntax::{
        Attributes, Columns, Details, Draft, DraftNextHop, DraftPath, Head, Kind, Layout, Protocol,
        Row, Scope,
    },
    word::Words,
};

/// How an entry is written.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    /// In the words of `ip route`, for this family.
    Words(AddressFamily),
    /// In IPv4's columns, with a mask of this length.
    Columns(u8),
    /// In the columns of `route -6n`.
    Columns6,
}

/// An entry in any form.
struct Written<'t> {
    draft: Draft<'t>,
    details: Details<'t>,
    form: Form,
    order: Order,
}

pub(super) struct Tails<'a> {
    config: &'a Config,
    /// From the latest header line.
    layout: Option<Layout>,
    cache: Cache<(Form, Tail)>,
    gateways: Gateways<'a>,
    other_tables: OtherTables,
    has_ipv6: bool,
    /// The warning for the first `default` that nothing gave a family.
    family_warning: Option<String>,
}

impl<'a> Tails<'a> {
    pub(super) fn new(config: &'a Config) -> Self {
        let (cache, gateways, other_tables) = (Cache::new(), <_>::default(), <_>::default());
        Self {
            config,
            layout: None,
            cache,
            gateways,
            other_tables,
            has_ipv6: false,
            family_warning: None,
        }
    }

    pub(super) fn set_layout(&mut self, layout: Option<Layout>) {
        self.layout = layout;
        self.cache.clear();
    }

    /// The prefix, with any host bits, and the tail of the route in `whole`. Gives nothing for an
    /// entry that is skipped.
    #[inline]
    pub(super) fn read(
        &mut self,
        head: &Head,
        whole: &Words,
        source: Source,
        store: &mut Store,
    ) -> Result<Option<(IpNet, Tail)>, Fault> {
        let word = head.destination;
        let destination = Destination::of(word)?;
        self.has_ipv6 |= matches!(destination, Destination::Ipv6(_));
        let key = Key::new(whole.before(word).as_str(), destination, head.rest.as_str());
        let (form, tail) = match self.cache.get(key) {
            Some(known) => known.clone(),
            None => match self.parse(head, key, source, store)? {
                Some(new) => new,
                None => return Ok(None),
            },
        };
        let prefix = match (destination, form) {
            (Destination::Ipv6(prefix), _) => prefix,
            (_, Form::Words(family)) => word.prefix(family)?,
            (_, Form::Columns(length)) => Layout::prefix(word, length)?.into(),
            (_, Form::Columns6) => Row::prefix(word)?,
        };
        Ok(Some((prefix, tail)))
    }

    pub(super) fn next_hop(
        &mut self,
        draft: DraftNextHop,
        source: Source,
        store: &mut Store,
    ) -> Result<(u32, NextHop), Fault> {
        let DraftNextHop { id, members, mut route } = draft;
        if !members.is_empty() {
            return Ok((id, NextHop::Group(members)));
        }
        let target = self.gateways.resolve(self.config, &mut route, None, source, store)?.target;
        Ok((id, NextHop::Single(store.list.targets.share(target)?)))
    }

    pub(super) fn finish(self, file: &str, store: &mut Store) -> Result<(), Error> {
        if let Some(warning) = self.family_warning.filter(|_| self.has_ipv6) {
            store.list.warnings.push(|| warning);
        }
        self.other_tables.finish(file, &mut store.list.warnings)?;
        self.gateways.finish(file, store)
    }

    fn parse(
        &mut self,
        head: &Head,
        key: Key<&str>,
        source: Source,
        store: &mut Store,
    ) -> Result<Option<(Form, Tail)>, Fault> {
        if self.other_tables.skips(head, source)? {
            return Ok(None);
        }
        let mut warnings = Vec::new();
        let Some(mut written) = self.written(head, &mut warnings)? else { return Ok(None) };
        let is_kept = self.is_kept(&mut written, &mut warnings);
        warnings.iter().for_each(|fault| store.warn(source, fault));
        if !is_kept {
            return Ok(None);
        }
        if written.draft.family.is_none() && self.family_warning.is_none() {
            let fault = head.destination.fault("this `default` is taken as 0.0.0.0/0");
            self.family_warning = Some(source.warning(&fault.help("for IPv6, write ::/0")));
        }
        let Resolved { target, is_cacheable } = self.resolve(&mut written, source, store)?;
        let tail = (written.form, written.tail(head, target, store)?);
        if is_cacheable {
            self.cache.insert(key, tail.clone());
        }
        Ok(Some(tail))
    }

    fn written<'t>(
        &self,
        head: &Head<'t>,
        warnings: &mut Vec<Fault>,
    ) -> Result<Option<Written<'t>>, Fault> {
        if let Some(row) = Row::of(head) {
            let (details, form) = (row.attributes().into(), Form::Columns6);
            let draft = row.draft(head.destination)?;
            return Ok(draft.map(|draft| Written { draft, details, form, order: Order::Rows6 }));
        }
        if head.has_columns(self.layout) {
            let Columns { draft, length, has_flags } = head.columns(self.config, self.layout)?;
            let (form, order) = (Form::Columns(length), Order::of_listing(has_flags));
            return Ok(Some(Written { draft, details: Details::default(), form, order }));
        }
        let (draft, details) = head.detailed_ip_route(warnings)?;
        // A person rarely names the interface of a gateway, and `ip` always does.
        let order = Order::of_listing(draft.paths.iter().all(|path| path.interface.is_some()));
        Ok(Some(Written { form: Form::Words(draft.family()), draft, details, order }))
    }

    /// Leaves out the routes that Linux has for its own addresses, and makes one to `lo` drop.
    fn is_kept(&self, written: &mut Written, warnings: &mut Vec<Fault>) -> bool {
        let Written { draft, details, form, .. } = written;
        let [path @ DraftPath { via: None, .. }] = &draft.paths[..] else { return true };
        if draft.is_unroutable() {
            // Linux lists `fe80::/64` and `ff00::/8` for every link, and `::1` for `lo`.
            return false;
        } else if let (None, &mut Form::Columns(length)) = (path.interface, &mut *form) {
            let prefix = Layout::prefix(draft.destination, length).ok().map(IpNet::from);
            return !self.config.subnets().any(|(_, subnet)| Some(subnet.trunc()) == prefix);
        } else if !path.is_loopback() || self.config.interface("lo").is_ok() {
            return true;
        } else if details.attributes.protocol == Protocol::KERNEL {
            warnings.push(path.place.fault("this line is skipped: it is an address of `lo`"));
            return false;
        }
        // `route` shows a blackhole next hop in this way. IPv6 rejects what is routed to `lo`.
        let rejects = *form == Form::Words(AddressFamily::Ipv6);
        let name = if rejects { "unreachable" } else { "a blackhole" };
        warnings.push(path.place.fault(format!("a route to `lo` is taken as {name}")));
        draft.kind = Some(if rejects { Kind::Unreachable } else { Kind::Blackhole });
        draft.paths.clear();
        true
    }

    fn resolve<'t>(
        &mut self,
        Written { draft, details, form, order }: &mut Written<'t>,
        source: Source,
        store: &mut Store,
    ) -> Result<Resolved, Fault>
    where
        'a: 't,
    {
        let has_no_path = draft.paths.is_empty() && !draft.drops();
        if has_no_path && details.attributes.object != 0 && !draft.is_unroutable() {
            if let Some(words) = details.object.take() {
                let (id, object) = self.next_hop(DraftNextHop::parse(words)?, source, store)?;
                store.table()?.objects.insert(id, object)?;
            }
            // The object may yet change, so its paths are filled in at the end.
            let vrf = self.config.vrf_of(draft)?.to_owned();
            let target = Target { vrf, action: Action::Forward(Vec::new()) };
            return Ok(Resolved { target, is_cacheable: true });
        }
        if has_no_path && details.attributes.scope == Scope::LINK {
            let fault = draft.destination.fault("this route needs an interface");
            return Err(fault.help("`ip route show dev NAME` leaves it out; `ip route` does not"));
        }
        let is_row = matches!((form, order), (Form::Columns(_), Order::Linux));
        let help = is_row.then_some("`route -n` leaves out `onlink`; `ip route` prints it");
        self.gateways.resolve(self.config, draft, help, source, store)
    }
}

impl Written<'_> {
    fn tail(&self, head: &Head, mut target: Target, store: &mut Store) -> Result<Tail, Fault> {
        let (family, is_command) = (self.draft.family(), head.command.verb.is_some());
        let attributes: Attributes =
            self.details.attributes.complete(family, target.paths(), is_command);
        // The weight of a sole path counts once others join it.
        if let (Action::Forward(paths), [only]) = (&mut target.action, &self.draft.paths[..])
            && attributes.joins
        {
            paths[0].weight = only.weight.unwrap_or(1);
        }
        let metric = self.draft.metric.unwrap_or(0);
        let target: Arc<Target> = store.list.targets.share(target)?;
        Ok(Tail {
            may_be_connected: matches!(target.paths(), [only] if only.gateway().is_none())
                && (metric == 0
                    || !matches!(self.form, Form::Words(_))
                    || attributes.protocol == Protocol::KERNEL),
            is_final: match &target.action {
                Action::Forward(paths) => paths.len() > 1 || paths.iter().any(|it| it.weight == 1),
                _ => true,
            },
            target,
            metric: if metric == 0 && is_command && family == AddressFamily::Ipv6 {
                IPV6_METRIC
            } else {
                metric
            },
            attributes,
            order: self.order,
        })
    }
}
