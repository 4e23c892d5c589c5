//! Joins the run that the environment names.

use super::exec;
use crate::entry::preload::environment::{Strings, each};
use crate::entry::preload::inherit::Run;
use crate::error::Result;
use crate::gate::{Mapped, Settings};
use crate::tenancy::link::RunKey;

/// For tests of the table of calls: every page is taken away before each.
const EVICTS_ALWAYS: &str = "PAGECAP_TEST_EVICT";

/// `None` if it names none.
///
/// # Safety
///
/// `environment` must be a list of C strings.
pub unsafe fn join(environment: Strings) -> Result<Option<(RunKey, Settings)>> {
    let variable = |name: &str| {
        // SAFETY: as required.
        let mut entries = unsafe { each(environment) };
        entries.find_map(|entry| entry.to_bytes().strip_prefix(name.as_bytes())?.strip_prefix(b"="))
    };
    let Some(text) = variable(RunKey::VARIABLE).map(String::from_utf8_lossy) else {
        return Ok(None);
    };
    let (run_key, options) = Run::join(&text)?;
    let settings = Settings {
        options: options.for_heap()?,
        mapped: Mapped::default(),
        run_key: Some(run_key),
        helper: Some(run_key),
        on_exec: Some(exec::amend),
        is_loaded: false,
        apparent_limit: RunKey::values(&text, RunKey::APPARENT_LIMIT)
            .find_map(|it| it.parse().ok()),
        evicts_always: variable(EVICTS_ALWAYS).is_some(),
        this: None,
    };
    Ok(Some((run_key, settings)))
}
