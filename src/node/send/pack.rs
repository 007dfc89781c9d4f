//! Chooses which Node States share a datagram.

use heapless::Vec;

/// The most candidates that [`choose`] looks at.
pub(super) const CANDIDATES: usize = u128::BITS as usize;

/// The room that is filled by search rather than in order: at least two of the longest states.
const SEARCHED: usize = 511;

/// The items to put in `room` bytes: how many of the first, and which of the rest as a bit set.
///
/// The oldest go first, so that none waits for ever. If not all fit, the last few hundred bytes
/// are filled by the subset of the others that comes closest.
pub(super) fn choose(sizes: &[u8], room: usize) -> (usize, u128) {
    let (mut left, mut oldest, mut searched) = (room, 0, room);
    for (item, &size) in sizes.iter().enumerate() {
        let Some(after) = left.checked_sub(size.into()) else {
            // Nothing fills better than the oldest when all are alike.
            if left == 0 || are_all(sizes, size) {
                return (item, 0);
            }
            return (oldest, closest_subset(sizes.get(oldest..).unwrap_or_default(), searched));
        };
        if left > SEARCHED {
            (oldest, searched) = (item + 1, after);
        }
        left = after;
    }
    (sizes.len(), 0)
}

/// Comparing two slices would call the C library, and that of a static program goes byte by byte.
fn are_all(sizes: &[u8], size: u8) -> bool {
    let (words, rest) = sizes.as_chunks();
    words.iter().all(|word| *word == [size; 8]) && rest.iter().all(|&other| other == size)
}

/// Subset sum, by listing the totals that can be reached. Earlier items are preferred.
#[inline(never)] // Its tables would otherwise be on the stack under all that a transmit calls.
fn closest_subset(sizes: &[u8], room: usize) -> u128 {
    const UNREACHED: u8 = u8::MAX;
    // For each total, the item that first reached it.
    let mut last_item = [UNREACHED; SEARCHED + 1];
    let mut totals = Vec::<u16, { SEARCHED + 1 }>::from_array([0]);
    let mut best = 0;
    // A size that reaches nothing new never will, which makes equal sizes cheap.
    let mut spent = None;
    for (item, &size) in sizes.iter().enumerate().take(CANDIDATES) {
        if spent == Some(size) {
            continue;
        }
        let known = totals.len();
        for from in 0..known {
            let total = totals.get(from).map_or(0, |&from| usize::from(from)) + usize::from(size);
            if total <= room
                && let Some(last @ &mut UNREACHED) = last_item.get_mut(total)
            {
                *last = item as u8;
                best = best.max(total);
                let _ = totals.push(total as u16); // Each total is listed once.
            }
        }
        if best == room {
            break;
        }
        if totals.len() == known {
            spent = Some(size);
        }
    }
    let mut chosen = 0;
    while let Some(&item) = last_item.get(best)
        && let Some(&size) = sizes.get(usize::from(item)).filter(|_| best > 0)
    {
        chosen |= 1 << item;
        best -= usize::from(size);
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::random::Random;

    fn choose(sizes: &[u8], room: usize) -> u128 {
        let (oldest, others) = super::choose(sizes, room);
        others << oldest | ((1 << oldest) - 1)
    }

    fn total(sizes: &[u8], chosen: u128) -> usize {
        (0..sizes.len())
            .filter(|item| chosen >> item & 1 == 1)
            .map(|item| usize::from(sizes[item]))
            .sum()
    }

    #[test]
    fn a_later_state_fills_what_the_next_would_not() {
        assert_eq!(choose(&[220, 220, 220, 220, 220, 100, 139], 1019), 0b100_1111);
        assert_eq!(choose(&[28; 3], 1019), 0b111);
        assert_eq!(choose(&[44; 128], 1019).count_ones(), 23);
        assert_eq!(choose(&[28], 27), 0);
        assert_eq!(choose(&[], 1019), 0);
    }

    #[test]
    fn the_search_finds_the_best_subset() {
        let mut random = Random::for_tests(1);
        for _ in 0..200 {
            let sizes = [(); 8].map(|()| 28 + random.below(193) as u8);
            let room = random.below(SEARCHED as u64 + 1) as usize;
            let best =
                (0..256).map(|chosen| total(&sizes, chosen)).filter(|&sum| sum <= room).max();
            assert_eq!(Some(total(&sizes, choose(&sizes, room))), best, "{sizes:?} in {room}");
        }
    }
}
