//! The pager's options as flags, made from the one options table.

use clap::{Arg, ArgAction, ArgMatches, Command, FromArgMatches};

use crate::error::Result;
use crate::options::{Options, TABLE};
use crate::policy;

/// The pager's flags, to flatten into a command. A flag that the command declares itself before
/// this, under the same id, is left to the command.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// The flags that were given, by name.
    pub given: Vec<(&'static str, String)>,
}

impl Settings {
    /// The defaults, changed by the environment and then by the flags.
    pub fn options(&self) -> Result<Options> {
        let mut options = Options::from_env()?;
        for (name, text) in &self.given {
            options.set(name, text)?;
        }
        Ok(options)
    }
}

fn id(name: &str) -> String {
    format!("setting-{name}")
}

impl clap::Args for Settings {
    fn augment_args(command: Command) -> Command {
        TABLE.iter().fold(command, |command, setting| {
            if command.get_arguments().any(|arg| arg.get_id() == setting.name) {
                return command;
            }
            let arg = Arg::new(id(setting.name))
                .long(setting.name)
                .value_name(setting.value)
                .help(setting.help)
                .help_heading("Pager options (also read from PAGECAP_*, such as PAGECAP_SWAP_DIR)");
            command.arg(match setting.name {
                "swap-dir" => arg.action(ArgAction::Append),
                "load-control" => arg.num_args(0..=1).default_missing_value("on"),
                "policy" => {
                    let names: Vec<&str> = policy::catalogue::live_names().collect();
                    arg.help(format!(
                        "{}: {} [default: {}]",
                        setting.help,
                        names.join(", "),
                        policy::catalogue::DEFAULT
                    ))
                }
                _ => arg,
            })
        })
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Settings {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = TABLE.iter().filter_map(|setting| {
            let values = matches.try_get_many::<String>(&id(setting.name)).ok()??;
            Some((setting.name, values.cloned().collect::<Vec<String>>().join(":")))
        });
        Ok(Self { given: given.collect() })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|settings| *self = settings)
    }
}
