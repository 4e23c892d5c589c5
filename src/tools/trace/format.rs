//! What a trace holds, and the forms that it comes in.

/// The most references that one line may stand for.
pub const LONGEST_RUN: u64 = 1 << 20;

/// One touch of a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reference {
    pub page: u64,
    pub write: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// Page numbers or letters; `w` marks a write
    Pages,
    /// Hex addresses, with R/W or L/S before or after
    Addresses,
    /// The same, in decimal
    DecimalAddresses,
    /// The output of `valgrind --tool=lackey --trace-mem=yes`
    Lackey,
    /// ARC's `first-block count ignored request`
    Lis,
    /// Columns under a header
    Csv,
    /// `l` or `s`, a hex address, and the instructions since the previous access
    LoadStore,
    /// CSV of disk requests, each with an lbn or an offset, and a size
    Block,
    /// libCacheSim's binary form
    #[value(alias = "oracleGeneral")]
    OracleGeneral,
}

/// What the user has said about a trace.
#[derive(Clone, Copy)]
pub struct Hints<'a> {
    pub format: Option<Format>,
    pub column: Option<&'a str>,
    /// Divides addresses.
    pub page_size: u64,
}
