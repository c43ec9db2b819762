//! The refresh state machine, as pure functions.
//!
//! A grant has one current generation. Presenting it retires it. A retired generation is answered
//! with the current one for two reasons:
//!
//! - It was retired less than `grace` ago. Processes that share a token refresh together.
//! - Nothing that its rotation issued has been used. The answer may have been lost, however long ago.
//!
//! Any other means that the token was copied.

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
    /// Give the current token again, in place of an answer that was lost, and store these
    /// retirements. The grace starts anew, for the other processes that come back with this one.
    Resend(Vec<u8>),
    /// Revoke the grant.
    Reuse,
}

/// What a grant remembers of its rotations.
#[derive(Clone, Copy)]
pub(super) struct History<'a> {
    pub(super) current: i64,
    pub(super) retirements: &'a [u8],
    /// No access token of the current generation has been presented.
    pub(super) is_unused: bool,
}

pub(super) fn judge(history: History<'_>, presented: i64, now: Millis, grace: Millis) -> Verdict {
    let History { current, retirements, is_unused } = history;
    let mut marks = decode(retirements);
    let expired = marks.iter().rposition(|mark| now.saturating_sub(mark.at) >= grace);
    marks.drain(..expired.map_or(0, |last| last + 1));

    if presented < current {
        if marks.first().is_some_and(|oldest| oldest.first <= presented) {
            return Verdict::Repeat;
        }
        // The successor of any earlier generation was used, to make the one after it.
        if is_unused && presented == current - 1 {
            return Verdict::Resend(encode(&[Mark { first: presented, at: now }]));
        }
        return Verdict::Reuse;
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
    Verdict::Rotate(encode(&marks))
}

fn encode(marks: &[Mark]) -> Vec<u8> {
    marks.iter().flat_map(|mark| [mark.first, mark.at]).flat_map(i64::to_be_bytes).collect()
}

fn decode(bytes: &[u8]) -> Vec<Mark> {
    let (pairs, _) = bytes.as_chunks::<8>().0.as_chunks::<2>();
    pairs
        .iter()
        .map(|[first, at]| Mark { first: i64::from_be_bytes(*first), at: i64::from_be_bytes(*at) })
        .collect()
}
