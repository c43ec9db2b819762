//! The refresh state machine, as pure functions.
//!
//! A grant has one current generation. Presenting it retires it. A generation retired less than
//! `grace` ago is answered with the current one; any older one means that the token was copied.

use crate::clock::Millis;

/// Up to this many retirements within the grace period are remembered exactly.
const EXACT: usize = 8;
/// Beyond that, retirements in the same such slice of the grace period share one mark. This
/// bounds storage, and lengthens a token's grace by less than one slice.
const SLICES: Millis = 32;

/// Generations from `first` up to the next mark were retired no later than `at`.
#[derive(Clone, Copy)]
struct Mark {
    first: i64,
    at: Millis,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// Retire the presented token, and store these retirements with the next generation.
    Rotate(Vec<u8>),
    /// Give the current token again.
    Repeat,
    /// Revoke the grant.
    Reuse,
}

pub(super) fn judge(
    current: i64,
    retirements: &[u8],
    presented: i64,
    now: Millis,
    grace: Millis,
) -> Verdict {
    let mut marks = decode(retirements);
    let expired = marks.iter().rposition(|mark| now.saturating_sub(mark.at) >= grace);
    marks.drain(..expired.map_or(0, |last| last + 1));
    if presented < current {
        let in_grace = marks.first().is_some_and(|oldest| oldest.first <= presented);
        return if in_grace { Verdict::Repeat } else { Verdict::Reuse };
    }
    // Only we can make a token, so one from the future means that a backup was restored. The
    // generations in between were retired at unknown times, and get no grace.
    if presented > current {
        marks.clear();
    }
    let slice = |at: Millis| at / (grace / SLICES + 1);
    match marks.as_mut_slice() {
        [earlier @ .., last] if earlier.len() + 1 >= EXACT && slice(now) <= slice(last.at) => {
            last.at = last.at.max(now)
        }
        _ => marks.push(Mark { first: presented, at: now }),
    }
    Verdict::Rotate(
        marks.iter().flat_map(|mark| [mark.first, mark.at]).flat_map(i64::to_be_bytes).collect(),
    )
}

fn decode(bytes: &[u8]) -> Vec<Mark> {
    let (pairs, _) = bytes.as_chunks::<8>().0.as_chunks::<2>();
    pairs
        .iter()
        .map(|[first, at]| Mark { first: i64::from_be_bytes(*first), at: i64::from_be_bytes(*at) })
        .collect()
}
