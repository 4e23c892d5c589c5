//! Tables, JSON, CSV and plots.

pub mod html;
pub mod output;
pub mod steps;
