//! Which of an agent's rules bind a tool.
//!
//! Every rule whose pattern matches does, so adding a pattern for a tool that has one can only close it
//! further, and their order means nothing.

use crate::config::Access;
use crate::text::{self, matches};

#[derive(PartialEq)]
pub(crate) struct Rule {
    /// As it was written. `None` for the rule of the other tools.
    pub(crate) pattern: Option<String>,
    folded: String,
    pub(crate) access: Access,
}

pub(crate) struct ToolRules(Vec<Rule>);

impl ToolRules {
    pub(super) fn new<'a>(
        patterns: impl Iterator<Item = (&'a str, Access)>,
        others: Option<Access>,
    ) -> Self {
        let named = patterns.map(|(pattern, access)| Rule {
            pattern: Some(pattern.trim().to_owned()),
            folded: text::folded(pattern).into_owned(),
            access,
        });
        Self(
            named
                .chain(others.map(|access| Rule { pattern: None, folded: String::new(), access }))
                .collect(),
        )
    }

    pub(crate) fn all(&self) -> &[Rule] {
        &self.0
    }

    /// A pattern closes a tool however either is spelled. It takes one out of the others only as written.
    pub(crate) fn binding<'a>(&'a self, tool: &str) -> impl Iterator<Item = &'a Rule> {
        let (folded, mut is_named) = (text::folded(tool), false);
        self.0.iter().filter(move |rule| match &rule.pattern {
            Some(pattern) => {
                let (exactly, loosely) = (matches(pattern, tool), matches(&rule.folded, &folded));
                is_named |= exactly && loosely;
                exactly || loosely
            }
            // It is the last.
            None => !is_named,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The definition, at any cost.
    fn slowly(pattern: &[u8], name: &[u8]) -> bool {
        match pattern {
            [] => name.is_empty(),
            [b'*', rest @ ..] => (0..=name.len()).any(|taken| slowly(rest, &name[taken..])),
            [first, rest @ ..] => name.first() == Some(first) && slowly(rest, &name[1..]),
        }
    }

    fn words(letters: &str, longest: u32) -> Vec<String> {
        let mut words = vec![String::new()];
        for _ in 0..longest {
            let longer = words
                .iter()
                .flat_map(|word| letters.chars().map(move |letter| format!("{word}{letter}")));
            words = longer.chain([String::new()]).collect();
        }
        words
    }

    #[test]
    fn every_short_pattern_matches_what_its_definition_says() {
        for pattern in words("ab*", 5) {
            for name in words("ab", 5) {
                assert_eq!(
                    matches(&pattern, &name),
                    slowly(pattern.as_bytes(), name.as_bytes()),
                    "{pattern} {name}"
                );
            }
        }
    }

    #[test]
    fn a_spelling_can_only_add_rules() {
        let patterns = [("Read_*", Access::Everyone), ("*_all", Access::Owner)];
        let rules = ToolRules::new(patterns.into_iter(), Some(Access::Nobody));
        for (tool, expected) in [
            ("Read_one", "Read_*"),
            ("Read_all", "Read_* *_all"),
            ("read_one", "Read_* others"),
            ("Read_ALL ", "Read_* *_all"),
            ("shell\0_all", "*_all others"),
            ("shell_a\u{200b}l\u{ad}l", "*_all others"),
            ("shell", "others"),
        ] {
            let found = rules.binding(tool).map(|rule| rule.pattern.as_deref().unwrap_or("others"));
            assert_eq!(Vec::from_iter(found).join(" "), expected, "{tool:?}");
        }
    }
}
