//! What a trace holds, and the forms that it comes in.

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
}

/// What the user has said about a text trace.
#[derive(Clone, Copy)]
pub struct Hints<'a> {
    pub format: Option<Format>,
    pub column: Option<&'a str>,
    /// Divides addresses.
    pub page_size: u64,
}
