//! The words of `ip nexthop add` and `ip nexthop show`.

use hopline_base::limits;

use super::{Draft, DraftPath, Kind, ip_route::gateway, keywords::IGNORED_FLAGS};
use crate::{
    error::Fault,
    resolve::too_many_paths,
    word::{Word, Words},
};

/// These take a value that does not change where packets go.
const IGNORED: &[&str] =
    &["scope", "type", "buckets", "idle_timer", "unbalanced_timer", "unbalanced_time", "hw_stats"];

/// A next-hop object as it was written.
pub(crate) struct DraftNextHop<'a> {
    pub(crate) id: u32,
    /// The members of a group. A single next hop has none.
    pub(crate) members: Vec<Member>,
    /// The default route that would do the same as an object that is no group.
    pub(crate) route: Draft<'a>,
}

#[derive(Clone, Copy)]
pub(crate) struct Member {
    pub(crate) id: u32,
    pub(crate) weight: u16,
}

impl<'a> DraftNextHop<'a> {
    pub(crate) fn parse(mut words: Words<'a>) -> Result<Self, Fault> {
        let first = words.peek().ok_or_else(|| words.fault_at_end("expected `id`"))?;
        let mut route = Draft::new(Word { text: "default", ..first }, None);
        let (mut id, mut members, mut path) = (None, Vec::new(), DraftPath::new(first));
        while let Some(word) = words.next() {
            match word.text.to_ascii_lowercase().as_str() {
                "id" => id = Some(words.value_of(word)?.number("an id", 1..=u32::MAX)?),
                "via" => path.via = Some(gateway(&mut words, word)?),
                "dev" => path.interface = Some(words.value_of(word)?),
                "onlink" => path.onlink = true,
                "blackhole" => route.kind = Some(Kind::Blackhole),
                "group" => members = group(words.value_of(word)?)?,
                "encap" | "fdb" => {
                    return Err(word.fault(format!("next hops with {word} are not supported")));
                }
                _ if word.is_any(IGNORED) || word.abbreviates("protocol") => {
                    words.value_of(word)?;
                }
                _ if word.is_any(IGNORED_FLAGS) => {}
                _ => {
                    let known = ["id", "via", "dev", "onlink", "blackhole", "group"];
                    return Err(word
                        .fault(format!("unknown word {word}"))
                        .suggest(word.text, known));
                }
            }
        }
        if path.via.is_some() || path.interface.is_some() {
            route.paths.push(path);
        }
        let id = id.ok_or_else(|| first.fault("this next hop needs an `id`"))?;
        Ok(Self { id, members, route })
    }
}

/// Reads `1/2,3`, where next hop 2 has the weight 3.
fn group(word: Word) -> Result<Vec<Member>, Fault> {
    let member = |text: &str| {
        let (id, weight) = text.split_once(',').unwrap_or((text, "1"));
        Ok(Member {
            id: Word { text: id, ..word }.number("an id", 1..=u32::MAX)?,
            weight: Word { text: weight, ..word }.number("a weight", DraftPath::WEIGHTS)?,
        })
    };
    if word.text.split('/').count() > limits::PATHS {
        return Err(too_many_paths(word));
    }
    word.text.split('/').map(member).collect()
}
