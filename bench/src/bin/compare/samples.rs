//! Taking turns, and summing up what was measured.

use std::fmt;

use anyhow::Result;

/// One figure from each round. Shown as its median and range.
#[derive(Clone, Debug, Default)]
pub(crate) struct Samples(pub(crate) Vec<f64>);

impl Samples {
    /// The smallest sample that `percent` of them do not exceed.
    pub(crate) fn percentile(&self, percent: usize) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[(sorted.len() * percent).div_ceil(100).max(1) - 1]
    }

    pub(crate) fn median(&self) -> f64 {
        self.percentile(50)
    }

    /// The ratio in each round.
    pub(crate) fn over(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(ours, theirs)| ours / theirs).collect())
    }
}

impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [least, median, most] = [0, 50, 100].map(|percent| self.percentile(percent));
        let digits = f.precision().unwrap_or(2);
        write!(f, "{median:.digits$} ({least:.digits$} to {most:.digits$})")
    }
}

/// Measures every contender once in each round, and returns each one's `N` kinds of figures.
/// Every other round goes backwards, so that none always follows the same one.
pub(crate) fn take_turns<C, const N: usize>(
    label: &str,
    rounds: u16,
    contenders: &mut [C],
    mut measure: impl FnMut(&mut C) -> Result<[f64; N]>,
) -> Result<Vec<[Samples; N]>> {
    let mut results = vec![[const { Samples(Vec::new()) }; N]; contenders.len()];
    eprint!("{label} (a dot for each round, {rounds} in all) ");
    for round in 0..rounds {
        let mut order: Vec<_> = contenders.iter_mut().zip(&mut results).collect();
        if round % 2 == 1 {
            order.reverse();
        }
        for (contender, result) in order {
            let figures = measure(contender).inspect_err(|_| eprintln!())?;
            result.iter_mut().zip(figures).for_each(|(samples, figure)| samples.0.push(figure));
        }
        eprint!(".");
    }
    eprintln!();
    Ok(results)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_is_taken_round_by_round() {
        let (ours, theirs) = (Samples(vec![2.0, 30.0, 4.0]), Samples(vec![1.0, 10.0, 8.0]));
        assert_eq!(format!("{:.1}", ours.over(&theirs)), "2.0 (0.5 to 3.0)");
    }

    #[test]
    fn the_order_alternates_and_figures_stay_with_their_contender() {
        let mut clock = 0.0;
        let results = take_turns("test", 2, &mut [(), ()], |()| {
            clock += 1.0;
            Ok([clock])
        });
        let figures: Vec<_> = results.unwrap().into_iter().map(|[samples]| samples.0).collect();
        assert_eq!(figures, [[1.0, 4.0], [2.0, 3.0]]);
    }
}
