//! Many hosts' names on one line, in Slurm's notation: `login,node[001-128]`.

/// So few names are easier to read and to search for in full.
const SPELT_OUT: usize = 4;

/// A name as what comes before its last digits, and those.
fn split(name: &str) -> (&str, &str) {
    name.split_at(name.trim_end_matches(|c: char| c.is_ascii_digit()).len())
}

fn follows(before: &str, name: &str) -> bool {
    let (stem, digits) = split(before);
    let next = digits.parse::<u64>().ok().and_then(|number| number.checked_add(1));
    next.is_some_and(|next| name == format!("{stem}{next:0width$}", width = digits.len()))
}

pub fn show(names: &[impl AsRef<str>]) -> String {
    let mut names: Vec<&str> = names.iter().map(AsRef::as_ref).collect();
    names.sort_by_key(|name| (split(name).0, name.len(), *name));
    if names.len() <= SPELT_OUT {
        return names.join(",");
    }
    let run = |run: &[&str]| match run {
        [first, .., last] => format!("{}[{}-{}]", split(first).0, split(first).1, split(last).1),
        one => one.concat(),
    };
    names.chunk_by(|before, name| follows(before, name)).map(run).collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbered_hosts_become_ranges_unless_they_are_few() {
        assert_eq!(show(&["n2", "n1", "n3"]), "n1,n2,n3");
        assert_eq!(show(&["n10", "n9", "login", "n8", "n12", "m11"]), "login,m11,n[8-10],n12");
        let many: Vec<_> = (1..=500).filter(|&n| n != 77).map(|n| format!("c{n:03}")).collect();
        assert_eq!(show(&many), "c[001-076],c[078-500]");
    }
}
