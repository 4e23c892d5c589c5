//! The working set: the distinct pages in a window of references.

use rustc_hash::FxHashMap;

use crate::tools::trace::Reference;

/// For each reference, the distinct pages among it and the `window - 1` before it.
fn sizes<'a>(trace: impl Iterator<Item = &'a Reference> + Clone, window: usize) -> Vec<u32> {
    let (mut uses, mut leaving) = (FxHashMap::<u64, usize>::default(), trace.clone());
    let size = |(now, reference): (usize, &Reference)| {
        *uses.entry(reference.page).or_default() += 1;
        if now >= window
            && let Some(old) = leaving.next()
            && let Some(count) = uses.remove(&old.page).filter(|count| *count > 1)
        {
            uses.insert(old.page, count - 1);
        }
        uses.len() as u32
    };
    trace.enumerate().map(size).collect()
}

/// Its size at each reference, looking back.
pub fn backward(trace: &[Reference], window: usize) -> Vec<u32> {
    sizes(trace.iter(), window)
}

/// Its size at each reference, looking forward: what a policy that knew the future would keep.
pub fn forward(trace: &[Reference], window: usize) -> Vec<u32> {
    let mut sizes = sizes(trace.iter().rev(), window);
    sizes.reverse();
    sizes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_textbook_string_has_five_pages_in_its_last_five_references() {
        let trace = [1, 2, 3, 1, 2, 1, 3, 4, 5, 2].map(|page| Reference { page, write: false });
        assert_eq!(backward(&trace, 5), [1, 2, 3, 3, 3, 3, 3, 4, 5, 5]);
        assert_eq!(forward(&trace, 5), [3, 3, 3, 4, 5, 5, 4, 3, 2, 1]);
    }
}
