//! `LCS`.

use crate::handler::prelude::*;

/// Bytes that both strings have in a row: where they start in each, and how many they are.
struct Run {
    starts: [usize; 2],
    len: usize,
}

pub(crate) fn lcs(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let entries = call.db.entries(&args[1..3]);
    let text = |index: usize| entries[index].map_or(Ok(&[][..]), |entry| entry.text());
    let (Ok(a), Ok(b)) = (text(0), text(1)) else {
        return Err(Error::new("The specified keys must contain string values"));
    };
    let (mut wants_len, mut wants_runs, mut with_len, mut min_len) = (false, false, false, 0);
    let mut options = Options(&args[3..]);
    while let Some(option) = options.keyword() {
        match &*option {
            "len" => wants_len = true,
            "idx" => wants_runs = true,
            "withmatchlen" => with_len = true,
            "minmatchlen" => min_len = options.value()?.int()?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    if wants_len && wants_runs {
        return Err(Error::new("If you want both the length and indexes, please just use IDX."));
    }
    if (a.len() + 1).saturating_mul(b.len() + 1) > call.settings.proto_max_bulk_len.min(1 << 32) / 4
    {
        return Err(Error::new(
            "Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    let (mut runs, reply) = (common_runs(a, b), &mut *call.reply);
    let total: usize = runs.iter().map(|run| run.len).sum();
    if wants_len {
        reply.int(total);
    } else if wants_runs {
        runs.retain(|run| run.len >= min_len);
        reply.map(2);
        reply.field("matches").array(runs.len());
        for run in runs {
            reply.array(2 + usize::from(with_len));
            for start in run.starts {
                reply.array(2);
                reply.int(start);
                reply.int(start + run.len - 1);
            }
            if with_len {
                reply.int(run.len);
            }
        }
        reply.field("len").int(total);
    } else {
        reply.bulk(
            runs.iter()
                .rev()
                .map(|run| &a[run.starts[0]..][..run.len])
                .collect::<Vec<_>>()
                .concat(),
        );
    }
    Ok(())
}

/// The runs of a longest common subsequence, last first.
fn common_runs(a: &[u8], b: &[u8]) -> Vec<Run> {
    // The length of the answer for each pair of prefixes.
    let width = b.len() + 1;
    let mut longest = vec![0_u32; (a.len() + 1) * width];
    for (i, x) in a.iter().enumerate() {
        let (above, row) = longest[i * width..].split_at_mut(width);
        for (j, y) in b.iter().enumerate() {
            row[j + 1] = if x == y { above[j] + 1 } else { above[j + 1].max(row[j]) };
        }
    }
    let (mut runs, mut i, mut j) = (Vec::<Run>::new(), a.len(), b.len());
    while i > 0 && j > 0 {
        if a[i - 1] == b[j - 1] {
            let len = runs.pop_if(|run| run.starts == [i, j]).map_or(0, |run| run.len);
            (i, j) = (i - 1, j - 1);
            runs.push(Run { starts: [i, j], len: len + 1 });
        } else if longest[(i - 1) * width + j] > longest[i * width + j - 1] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}
