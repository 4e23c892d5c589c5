//! Tables, JSON, CSV and plots.

pub mod analysis;
pub mod html;
pub mod output;
pub mod plot;
pub mod run;
pub mod steps;
pub mod sweep;
