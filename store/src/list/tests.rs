use proptest::prelude::*;

use super::*;

fn elements(list: &List, range: Range<usize>, from: End) -> Vec<Vec<u8>> {
    let mut found = Vec::new();
    list.for_each(range, from, |text| found.push(text.to_vec()));
    found
}

#[test]
fn only_inner_chunks_are_compressed_and_a_short_list_is_packed_again() {
    let (mut list, tuning) = (List::default(), Tuning::tiny());
    (0..13).for_each(|_| list.push(End::Front, &[b'x'; 99], &tuning));
    let Encoding::Chunks(chunks) = &list.0 else { panic!("{list:?}") };
    assert_eq!(chunks.compressed(), [false, true, true, true, false]);
    list.remove(0..11, &tuning);
    assert_eq!(list.encoding(), "quicklist");
    list.remove(0..1, &tuning);
    assert_eq!(list.encoding(), "listpack");
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(100))]

    #[test]
    fn it_matches_a_plain_vector(
        steps in prop::collection::vec((0..11, any::<prop::sample::Index>(), 0..9_usize, prop::sample::select(&[1, 1, 5, 40, 40, 9000]), any::<bool>()), 0..50),
    ) {
        let (mut list, mut model, tuning) = (List::default(), Vec::<Vec<u8>>::new(), Tuning::tiny());
        for (action, index, count, text, is_back) in steps {
            let (index, text) = (index.index(model.len() + 1), vec![b'7'; text]);
            let (range, end) = (index..model.len().min(index + count), if is_back { End::Back } else { End::Front });
            let before = (list.clone(), model.clone());
            match action {
                0 => {
                    list.remove(range.clone(), &tuning);
                    model.drain(range);
                }
                1 if index < model.len() => {
                    list.set(index, &text, &tuning);
                    model[index] = text;
                }
                2 => {
                    let equal: Vec<_> = (0..model.len()).filter(|&at| model[at] == text).collect();
                    let doomed = &equal[end.nearest(count, equal.len())];
                    prop_assert_eq!(list.remove_equal(&text, end, count, &tuning), doomed.len());
                    doomed.iter().rev().for_each(|&at| _ = model.remove(at));
                }
                3 => {
                    let mut expected = model[range.clone()].to_vec();
                    expected = if is_back { expected.into_iter().rev().collect() } else { expected };
                    prop_assert!(elements(&list, range, end) == expected);
                }
                4..7 => {
                    for _ in 0..count {
                        list.push(end, &text, &tuning);
                        model.insert(end.index(model.len()), text.clone());
                    }
                }
                _ => {
                    list.insert(index, &text, &tuning);
                    model.insert(index, text);
                }
            }
            for (list, model) in [(&list, &model), (&before.0, &before.1)] {
                prop_assert!(elements(list, 0..list.len(), End::Front) == *model);
            }
        }
    }
}
