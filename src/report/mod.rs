//! Tables, JSON, CSV and plots.
