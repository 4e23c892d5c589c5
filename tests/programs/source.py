"""source.py c++|rust COUNT: prints a program with that many types, each used in the standard containers."""

import sys

LANGUAGES = {
    "c++": (
        "#include <map>\n#include <regex>\n#include <string>\n#include <vector>",
        """struct T@ { std::string name; int rank = @; };
int f@(std::vector<T@> &all) { std::map<int, T@> m; for (auto &t : all) m[t.rank] = t; return m.size(); }""",
        'int main(int, char **words) { return std::regex_match(words[0], std::regex("a+b")); }',
    ),
    "rust": (
        "#![allow(dead_code)]",
        """#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct T@ { name: String, ranks: Vec<u32> }
pub fn f@(all: &[T@]) -> usize { all.iter().filter(|t| t.ranks.contains(&@)).map(|t| t.name.len()).sum() }""",
        'fn main() { println!("{}", f0(&[T0::default()])); }',
    ),
}

head, item, tail = LANGUAGES[sys.argv[1]]
print(head, *(item.replace("@", str(i)) for i in range(int(sys.argv[2]))), tail, sep="\n")
