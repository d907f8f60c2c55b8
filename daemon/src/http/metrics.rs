//! Prometheus's text format. Values are read when they are scraped, so there is no registry.

use std::fmt::Write as _;

use super::{Response, Status};

/// The body of `/metrics`. A metric is a counter if its name ends in `_total`, and else a gauge.
#[derive(Debug, Default)]
pub struct Metrics {
    text: String,
    family: &'static str,
}

impl Metrics {
    /// Begins a metric, whose [samples](Self::sample) follow.
    pub fn family(&mut self, name: &'static str, help: &'static str) -> &mut Self {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        _ = write!(self.text, "# HELP {name} {help}\n# TYPE {name} {kind}\n");
        self.family = name;
        self
    }

    /// Adds a value to the metric that was begun last.
    pub fn sample(&mut self, labels: &[(&str, &str)], value: impl Into<f64>) -> &mut Self {
        self.text += self.family;
        for (at, (name, value)) in labels.iter().enumerate() {
            let value = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            _ = write!(self.text, "{}{name}=\"{value}\"", if at == 0 { '{' } else { ',' });
        }
        _ = writeln!(self.text, "{} {}", if labels.is_empty() { "" } else { "}" }, value.into());
        self
    }
}

impl From<Metrics> for Response {
    fn from(metrics: Metrics) -> Self {
        Self { status: Status::Ok, media_type: "text/plain; version=0.0.4", body: metrics.text }
    }
}
