//! Two messages, line by line.

/// Beyond this many pairs of lines, all of one is shown as replaced by all of the other.
const MOST_PAIRS: usize = 4_000_000;

/// Each line with `-`, `+` or a space, by their longest common subsequence.
pub(super) fn lines<'a>(old: &[&'a [u8]], new: &[&'a [u8]]) -> Vec<(char, &'a [u8])> {
    if old.len() * new.len() > MOST_PAIRS {
        let old = old.iter().map(|&line| ('-', line));
        return old.chain(new.iter().map(|&line| ('+', line))).collect();
    }
    // How many lines `old[i..]` and `new[j..]` have in common.
    let mut common = vec![vec![0_u16; new.len() + 1]; old.len() + 1];
    for i in (0..old.len()).rev() {
        for j in (0..new.len()).rev() {
            common[i][j] = match old[i] == new[j] {
                true => common[i + 1][j + 1] + 1,
                false => common[i + 1][j].max(common[i][j + 1]),
            };
        }
    }
    let (mut i, mut j, mut marked) = (0, 0, Vec::new());
    while i < old.len() || j < new.len() {
        if old.get(i) == new.get(j) {
            marked.push((' ', old[i]));
            (i, j) = (i + 1, j + 1);
        } else if j == new.len() || (i < old.len() && common[i + 1][j] >= common[i][j + 1]) {
            marked.push(('-', old[i]));
            i += 1;
        } else {
            marked.push(('+', new[j]));
            j += 1;
        }
    }
    marked
}
